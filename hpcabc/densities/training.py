"""Training networks side by side, each on the rows outside its own fold."""

import copy
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hpcabc import stopping, weighted
from hpcabc.densities.axes import Sample
from hpcabc.densities.layered import Inputs, Layered
from hpcabc.densities.soap import Soap
from hpcabc.rows import Array
from hpcabc.tasks import Arrays, Runner, Stream, report_steps
from hpcabc.torch_setup import one_thread

_CHECKS = 10
_PATIENCE = 6  # checks with no gain at all on the start
_MOST_JUDGES = 5000
_PASSES = 2.5  # over a portion, before the next is read


@dataclass(frozen=True)
class Schedule:
    steps: int
    batch: int
    rate: float
    decay: float
    tasks: int = 1  # among which the members are shared. It never depends on the number of ranks.


class Portion(NamedTuple):
    data: Inputs  # rows by something
    weights: Array
    folds: Array


class TrainingData(NamedTuple):
    """What is trained on. Where there is a stream, the rows that are held serve only to judge."""

    held: Portion
    stream: Stream | None = None
    prepare: Callable[[Sample, np.random.Generator], Portion] | None = None


def by_member(members: Array, count: int) -> tuple[Array, Array]:
    """Members by places: the rows of each, filled up with row 0; and which places are real."""
    sizes = np.bincount(members, minlength=count)
    real = np.arange(sizes.max()) < sizes[:, None]
    index = np.zeros(real.shape, int)
    index[real] = np.argsort(members, kind="stable")
    return index, real


def rows_of(data: Inputs, index: Array) -> Inputs:
    """From tensors that are rows by something, each member's rows as the networks take them."""
    return _Packed(data)[index]


class _Packed:
    """Inputs side by side, so that a batch is gathered in one operation."""

    def __init__(self, data: Inputs) -> None:
        self._all, self._widths = torch.cat(data, 1), [part.shape[1] for part in data]

    def __getitem__(self, index: Array) -> Inputs:
        rows = self._all.index_select(0, torch.as_tensor(index.ravel(), device=self._all.device))
        return Inputs(*rows.unflatten(0, index.shape).mT.contiguous().split(self._widths, 1))


@dataclass(frozen=True)
class Training:
    """A task. Its result is a running average of the weights, from when they did best on their own folds.

    It also gives how much the held-out loss fell in the second half of the schedule.
    """

    networks: Layered
    start: Tensor
    members: list[int]  # the fold that each leaves out
    data: TrainingData
    schedule: Schedule
    rng: np.random.Generator

    @property
    def steps(self) -> int:
        return self.schedule.steps

    def inputs(self) -> list[object]:
        (data, weights, folds), stream = self.data.held, self.data.stream
        tensors = [tensor.cpu().numpy() for tensor in (self.start, *data)]
        settings = [vars(self.schedule), self.rng.bit_generator.state, torch.__version__]
        return [*tensors, weights, folds, self.members, stream and stream.identity, *settings]

    def _batches(self, steps: int, rng: np.random.Generator) -> Iterator[Inputs]:
        """Only one portion of a stream is in memory at a time."""
        held, stream, prepare = self.data
        rows, first = (
            (stream.rows / stream.portions, rng.integers(stream.portions)) if stream else (np.inf, 0)
        )
        turns = min(steps, max(_CHECKS, round(steps * self.schedule.batch / (_PASSES * rows))))
        for turn, own in enumerate(np.array_split(range(steps), turns)):
            sample = stream.portion(int(first) + turn) if stream else None
            if prepare and sample and len(sample.rows) >= len(held.weights) / 4:
                data, weights, folds = prepare(sample, rng)
            else:
                data, weights, folds = held
            size, packed = len(own) * self.schedule.batch, _Packed(data)
            drawn = [weighted.resample(weights * (folds != member), size, rng) for member in self.members]
            yield from (packed[rows] for rows in np.split(np.array(drawn), len(own), axis=1))

    def _judge(self, rng: np.random.Generator) -> tuple[Callable[[Tensor], Array], Array]:
        """From weights to the losses of held-out rows; and those rows' weights."""
        data, weights, folds = self.data.held
        judges = rng.permutation(np.flatnonzero(weights * np.isin(folds, self.members)))[:_MOST_JUDGES]
        index, real = by_member(np.searchsorted(self.members, folds[judges]), len(self.members))
        judged = rows_of(data, judges[index])

        @torch.no_grad()
        def losses(trial: Tensor) -> Array:
            found = -self.networks.log_density(trial, judged).sum(1).nan_to_num(-1e3).cpu().numpy()[real]
            return np.minimum(found, np.median(found) + 30)  # so that one wild row cannot decide when to stop

        return losses, weights[judges[index[real]]]

    def _averages(self, rng: np.random.Generator) -> Iterator[Tensor]:
        """The running average, at each check."""
        networks, schedule, per_check = self.networks, self.schedule, max(1, self.steps // _CHECKS)
        current, average = self.start.clone().requires_grad_(), self.start.clone()
        optimiser = Soap(self.start, networks.matrices)
        for step, batch in enumerate(self._batches(per_check * _CHECKS, rng), 1):
            progress = step / (per_check * _CHECKS)
            rate = schedule.rate * min(1, progress / 0.04) * (1 + math.cos(math.pi * progress)) / 2
            loss = networks.log_density(current, batch).sum() / -schedule.batch
            with torch.no_grad():
                gradient = torch.autograd.grad(loss, current)[0].nan_to_num_(0, 0, 0).mul_(networks.mask)
                gradient /= gradient.norm(dim=1, keepdim=True).clamp_min(1)
                current.addcmul_(current, networks.decaying, value=-rate * schedule.decay)
                current.addcmul_(optimiser.direction(gradient), networks.mask, value=-rate)
                average.lerp_(current, min(1.0, 2 / per_check))
            stopping.check()
            report_steps(1)
            if step % per_check == 0:
                yield average

    @one_thread()
    def __call__(self) -> Arrays:
        rng = copy.deepcopy(self.rng)
        held_out_losses, weights = self._judge(rng)
        first = held_out_losses(self.start)
        scores, best, best_check = [weighted.mean(first, weights)], self.start, 0
        for check, average in enumerate(self._averages(rng), 1):
            losses = held_out_losses(average)
            scores.append(weighted.mean(losses, weights))
            # With few rows, a gain by chance would trade the linear fit for noise.
            chance = weighted.sd(losses - first, weights) / math.sqrt(weighted.effective_size(weights))
            if scores[-1] < min(scores[best_check], scores[0] - chance):
                best, best_check = average.clone(), check
            elif check >= _PATIENCE and not best_check:
                break
        return {
            "weights": best.cpu().numpy(),
            "gain": np.array(min(scores[: _CHECKS // 2 + 1]) - min(scores)),
        }


def train(
    networks: Layered,
    start: Tensor,
    data: TrainingData,
    schedule: Schedule,
    rng: np.random.Generator,
    run: Runner,
) -> tuple[Tensor, float]:
    """The members' new weights, and their late gain."""
    groups = np.array_split(range(len(start)), min(len(start), schedule.tasks))
    found = run(
        [
            Training(networks, start[group], group.tolist(), data, schedule, own)
            for group, own in zip(groups, rng.spawn(len(groups)), strict=True)
        ]
    )
    weights = torch.tensor(np.vstack([one["weights"] for one in found])).to(start)
    return weights, float(np.mean([one["gain"] for one in found]))
