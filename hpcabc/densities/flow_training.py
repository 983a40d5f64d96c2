"""Training a flow's network: Adam with a cosine schedule, and a running average of the weights."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.optim.adamw import adamw  # the optimiser classes import torch's compiler, which takes seconds

from hpcabc import stopping, weighted
from hpcabc.densities.flow_gradient import FlatFlow
from hpcabc.densities.flow_network import FlowNetwork
from hpcabc.rows import Array

MOST_JUDGES = 4096
_BATCH = 256
_LEARNING_RATE = 1e-2
_ADAM = {"beta1": 0.9, "beta2": 0.99, "weight_decay": 0.03, "eps": 1e-8, "amsgrad": False, "maximize": False}
_STEPS = 4500  # at an effort of 1
_MOST_EPOCHS = 60
_CHECKS = 30
_PATIENCE = 7


class _Adam:
    def __init__(self, weights: Tensor) -> None:
        self._weights = [weights]
        self._moments = [torch.zeros_like(weights)], [torch.zeros_like(weights)]
        self._steps = [weights.new_zeros(())]

    def step(self, gradient: Tensor, rate: float) -> None:
        """The gradient is cut to length 1, and passed over if it is not finite."""
        if math.isfinite(length := float(gradient @ gradient) ** 0.5):
            gradient /= max(1, length)
            adamw(self._weights, [gradient], *self._moments, [], self._steps, fused=True, lr=rate, **_ADAM)  # type: ignore[arg-type]


@torch.inference_mode()
def train(
    network: FlowNetwork,
    data: list[Tensor],
    weights: Array,
    held_out: Array,
    effort: float,
    rng: np.random.Generator,
) -> Tensor:
    """The average of the flat weights that did best on the held-out rows. `data` is values and inputs."""
    training = weights * ~held_out
    batch = min(_BATCH, max(32, int(weighted.effective_size(training)) // 8))
    most_steps = _MOST_EPOCHS * max(1, effort) * weighted.effective_size(training) / batch
    steps = max(_CHECKS, round(min(_STEPS * effort, most_steps)))
    judges = rng.permutation(np.flatnonzero(held_out & (weights > 0)))[:MOST_JUDGES]
    judged = [tensor[judges] for tensor in data]
    current, average = FlatFlow(network), FlatFlow(network)
    optimiser = _Adam(current.weights)

    def held_out_loss() -> float:
        latent, log_determinant = average(*judged)
        losses = (latent.square().sum(dim=1) / 2 - log_determinant).nan_to_num(1e3).cpu().numpy()
        # Capped, so that one wild row cannot decide when to stop.
        return float(np.average(np.minimum(losses, np.median(losses) + 50), weights=weights[judges]))

    best_loss, best, best_check = held_out_loss(), average.weights.clone(), 0
    per_check = steps // _CHECKS
    for check in range(_CHECKS):
        stopping.check()
        order = torch.as_tensor(weighted.resample(training, per_check * batch, rng), device=best.device)
        for step, rows in enumerate(order.view(per_check, batch), check * per_check):
            schedule = min(1, (step + 1) / (0.03 * steps)) * (1 + math.cos(math.pi * step / steps)) / 2
            gradient = current.gradient(*(tensor.index_select(0, rows) for tensor in data))
            optimiser.step(gradient, _LEARNING_RATE * schedule)
            average.weights.lerp_(current.weights, min(1.0, 2 / per_check))
        if (loss := held_out_loss()) < best_loss:
            best_loss, best, best_check = loss, average.weights.clone(), check
        elif check - best_check >= _PATIENCE:
            break
    return best
