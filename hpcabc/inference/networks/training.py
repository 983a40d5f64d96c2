"""Training networks side by side, each on the rows outside its own fold."""

import copy
import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from hpcabc import stopping, weighted
from hpcabc.inference.networks.layered import Inputs, Layered
from hpcabc.inference.networks.soap import Soap
from hpcabc.inference.networks.torch_setup import one_thread
from hpcabc.inference.tasks import Arrays, generator_state, report_steps
from hpcabc.rows import Array

_CHECKS = 10
_PATIENCE = 6  # checks with no gain at all on the start
_MOST_JUDGES = 5000


@dataclass(frozen=True)
class Schedule:
    steps: int
    batch: int
    rate: float
    decay: float


def by_member(members: Array, count: int) -> tuple[Array, Array]:
    """Members by places: the rows of each, filled up with row 0; and which places are real."""
    sizes = np.bincount(members, minlength=count)
    real = np.arange(sizes.max()) < sizes[:, None]
    index = np.zeros(real.shape, int)
    index[real] = np.argsort(members, kind="stable")
    return index, real


def rows_of(data: Inputs, index: Array) -> Inputs:
    """From tensors that are rows by something, each member's rows as the networks take them."""
    places = torch.as_tensor(index.ravel(), device=data.values.device)
    return Inputs(*(part.index_select(0, places).unflatten(0, index.shape).mT.contiguous() for part in data))


def train(
    networks: Layered,
    start: Tensor,
    data: Inputs,
    weights: Array,
    folds: Array,
    schedule: Schedule,
    rng: np.random.Generator,
) -> tuple[Tensor, float]:
    """A running average of the weights, from the moment when the members did best on their own folds.

    Also returns how much the held-out loss fell in the second half of the schedule.
    """
    judges = rng.permutation(np.flatnonzero(weights * (folds < len(start))))[:_MOST_JUDGES]
    index, real = by_member(folds[judges], len(start))
    judged, judges_weights = rows_of(data, judges[index]), weights[judges[index[real]]]
    current, average = start.clone().requires_grad_(), start.clone()
    optimiser = Soap(start, networks.matrices)

    def held_out_losses() -> Array:
        with torch.no_grad():
            losses = -networks.log_density(average, judged).sum(1).nan_to_num(-1e3).cpu().numpy()[real]
        return np.minimum(losses, np.median(losses) + 30)  # so that one wild row cannot decide when to stop

    first = held_out_losses()
    scores, best, best_check = [weighted.mean(first, judges_weights)], start, 0
    per_check = max(1, schedule.steps // _CHECKS)
    for check in range(_CHECKS):
        stopping.check()
        size = per_check * schedule.batch
        drawn = [weighted.resample(weights * (folds != member), size, rng) for member in range(len(start))]
        for step, rows in enumerate(np.split(np.array(drawn), per_check, axis=1), check * per_check):
            progress = (step + 1) / (per_check * _CHECKS)
            rate = schedule.rate * min(1, progress / 0.04) * (1 + math.cos(math.pi * progress)) / 2
            loss = networks.log_density(current, rows_of(data, rows)).sum() / -schedule.batch
            with torch.no_grad():
                gradient = torch.autograd.grad(loss, current)[0].nan_to_num_(0, 0, 0).mul_(networks.mask)
                gradient /= gradient.norm(dim=1, keepdim=True).clamp_min(1)
                current.addcmul_(current, networks.decaying, value=-rate * schedule.decay)
                current.addcmul_(optimiser.direction(gradient), networks.mask, value=-rate)
                average.lerp_(current, min(1.0, 2 / per_check))
        losses = held_out_losses()
        report_steps(per_check)
        scores.append(weighted.mean(losses, judges_weights))
        # With few rows, a gain by chance would trade the linear fit for noise.
        chance = weighted.sd(losses - first, judges_weights) / math.sqrt(
            weighted.effective_size(judges_weights)
        )
        if scores[-1] < min(scores[best_check], scores[0] - chance):
            best, best_check = average.clone(), check + 1
        elif check + 1 - best_check >= _PATIENCE and not best_check:
            break
    return best, float(min(scores[: _CHECKS // 2 + 1]) - min(scores))


@dataclass(frozen=True)
class Training:
    """`train` as a task. It leaves `rng` as it is, and gives its later state with the result."""

    networks: Layered
    start: Tensor
    data: Inputs
    weights: Array
    folds: Array
    schedule: Schedule
    rng: np.random.Generator

    @property
    def steps(self) -> int:
        return self.schedule.steps

    def inputs(self) -> list[object]:
        tensors = [tensor.cpu().numpy() for tensor in (self.start, *self.data)]
        settings = [vars(self.schedule), self.rng.bit_generator.state, torch.__version__]
        return [*tensors, self.weights, self.folds, *settings]

    def __call__(self) -> Arrays:
        rng = copy.deepcopy(self.rng)
        with one_thread():
            best, gain = train(
                self.networks, self.start, self.data, self.weights, self.folds, self.schedule, rng
            )
        return {"weights": best.cpu().numpy(), "gain": np.array(gain), "rng": generator_state(rng)}
