"""The paper's adjustment made general: φ* = T⁻¹(T(φ | s) | s_obs), with T a conditional normalising flow."""

import copy
import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor, nn
from zuko.distributions import DiagNormal
from zuko.flows import Flow, MaskedAutoregressiveTransform, UnconditionalDistribution
from zuko.transforms import MonotonicRQSTransform

from hpcabc import stopping, weighted
from hpcabc.inference.inputs import InputScaling
from hpcabc.inference.linear import LinearFit, fit_linear
from hpcabc.inference.torch_setup import checked_device, one_thread
from hpcabc.job.options import InferenceOptions
from hpcabc.rows import Array

_WIDTH = 64
_DEPTH = 5
_CONTEXT = 48
_HIDDEN = 64
_SPLINES = 2
_BINS = 8
_BATCH = 256
_LEARNING_RATE = 1e-2
_WEIGHT_DECAY = 0.03
_STEPS = 4500  # at an effort of 1
_MOST_EPOCHS, _MOST_REFINING_EPOCHS = 60, 10
_REFINING_RATE = 0.25  # of the learning rate
_CHECKS = 30
_PATIENCE = 7
_EVALUATED_ROWS = 4096


class _Summary(nn.Module):
    """Statistics to context. Gated units form products, from which variances and covariances are built."""

    def __init__(self, statistics: int) -> None:
        super().__init__()
        self.first = nn.Linear(statistics, _WIDTH)
        self.gates = nn.ModuleList(nn.Linear(_WIDTH, 2 * _WIDTH) for _ in range(_DEPTH))
        self.last = nn.Linear(_WIDTH, _CONTEXT)

    def forward(self, inputs: Tensor) -> Tensor:
        state = self.first(inputs)
        for gate in self.gates:
            value, opening = gate(state).chunk(2, dim=1)
            state = torch.addcmul(state, value, nn.functional.silu(opening))
        return self.last(nn.functional.rms_norm(state, (_WIDTH,)))


class _Network(nn.Module):
    """Starts as the identity, so training begins from the linear fit that comes before it."""

    def __init__(self, parameters: int, statistics: int) -> None:
        super().__init__()
        order = torch.arange(parameters)
        shared = {"context": _CONTEXT, "hidden_features": (_HIDDEN, _HIDDEN), "activation": nn.SiLU}
        spline = {"univariate": MonotonicRQSTransform, "shapes": [(_BINS,), (_BINS,), (_BINS - 1,)]}
        layers = [MaskedAutoregressiveTransform(parameters, order=order, **shared)]
        for layer in range(_SPLINES):
            turn = order.flip(0) if layer % 2 else order
            layers.append(MaskedAutoregressiveTransform(parameters, order=turn, **shared, **spline))
        for transform in layers:
            nn.init.zeros_(transform.hyper[-1].weight)
            nn.init.zeros_(transform.hyper[-1].bias)
        base = UnconditionalDistribution(
            DiagNormal, torch.zeros(parameters), torch.ones(parameters), buffer=True
        )
        self.summary, self.flow = _Summary(statistics), Flow(layers, base)

    def forward(self, values: Tensor, inputs: Tensor) -> tuple[Tensor, Tensor]:
        return self.flow.transform(self.summary(inputs)).call_and_ladj(values)

    def inverse(self, latent: Tensor, inputs: Tensor) -> Tensor:
        return self.flow.transform(self.summary(inputs)).inv(latent)

    def losses(self, values: Tensor, inputs: Tensor) -> Tensor:
        latent, log_determinant = self(values, inputs)
        return latent.square().sum(dim=1) / 2 - log_determinant


@dataclass(frozen=True)
class FlowMap:
    scaling: InputScaling
    linear: LinearFit
    root: Array  # of the linear residuals' covariance
    network: _Network
    device: str
    residuals: Array

    def _tensors(self, *arrays: Array) -> list[Tensor]:
        return [torch.tensor(array, dtype=torch.float32, device=self.device) for array in arrays]

    def _data(self, parameters: Array, statistics: Array) -> list[Tensor]:
        inputs = self.scaling(statistics)
        return self._tensors(np.linalg.solve(self.root, (parameters - self.linear(inputs)).T).T, inputs)

    def standardise(self, parameters: Array, statistics: Array) -> tuple[Array, Array]:
        batches = zip(
            *(tensor.split(_EVALUATED_ROWS) for tensor in self._data(parameters, statistics)), strict=True
        )
        with one_thread(), torch.no_grad():
            parts = zip(*(self.network(*batch) for batch in batches), strict=True)
            latent, log_determinant = (torch.cat(part).cpu().numpy().astype(float) for part in parts)
        return latent, log_determinant - np.log(np.diag(self.root)).sum()

    def place(self, residuals: Array, statistics: Array) -> Array:
        inputs = np.broadcast_to(self.scaling(statistics), (len(residuals), statistics.shape[1]))
        batches = zip(
            *(tensor.split(_EVALUATED_ROWS) for tensor in self._tensors(residuals, inputs)), strict=True
        )
        with one_thread(), torch.no_grad():
            values = torch.cat([self.network.inverse(*batch) for batch in batches]).cpu().numpy()
        return self.linear(inputs) + values @ self.root.T

    def at_rows(self, parameters: Array, statistics: Array) -> "FlowMap":
        """The same map, with the residuals of these rows."""
        return replace(self, residuals=self.standardise(parameters, statistics)[0])

    def trained(
        self,
        parameters: Array,
        statistics: Array,
        weights: Array,
        held_out: Array,
        effort: float,
        rng: np.random.Generator,
        *,
        refining: bool = False,
    ) -> "FlowMap":
        """A copy after more training. The rows that the mask `held_out` marks only decide when to stop."""
        data = self._data(parameters, statistics)
        network = copy.deepcopy(self.network)
        with one_thread():
            _train(network, data, weights, held_out, effort, refining, rng)
        return replace(self, network=network)


def _train(
    network: _Network,
    data: list[Tensor],
    weights: Array,
    held_out: Array,
    effort: float,
    refining: bool,
    rng: np.random.Generator,
) -> None:
    """Adam with a cosine schedule. Ends at the running average that did best on the held-out rows."""
    training = weights * ~held_out
    batch = min(_BATCH, max(32, int(weighted.effective_size(training)) // 8))
    rate, epochs = (_REFINING_RATE, _MOST_REFINING_EPOCHS) if refining else (1, _MOST_EPOCHS)
    most_steps = epochs * max(1, effort) * weighted.effective_size(training) / batch
    steps = max(_CHECKS, round(min(_STEPS * effort, most_steps)))
    judges = rng.permutation(np.flatnonzero(held_out & (weights > 0)))[:_EVALUATED_ROWS]
    judged = [tensor[judges] for tensor in data]
    average = copy.deepcopy(network)
    current: list[Tensor] = list(network.parameters())
    averaged: list[Tensor] = list(average.parameters())
    optimiser = torch.optim.AdamW(current, weight_decay=_WEIGHT_DECAY, betas=(0.9, 0.99), fused=True)

    @torch.no_grad()
    def held_out_loss() -> float:
        # Capped, so that one wild row cannot decide when to stop.
        losses = average.losses(*judged).nan_to_num(1e3).cpu().numpy()
        return float(np.average(np.minimum(losses, np.median(losses) + 50), weights=weights[judges]))

    best_loss, best_state, best_check = held_out_loss(), copy.deepcopy(average.state_dict()), 0
    per_check = steps // _CHECKS
    for check in range(_CHECKS):
        stopping.check()
        order = torch.as_tensor(weighted.resample(training, per_check * batch, rng)).view(per_check, batch)
        for step, rows in enumerate(order, check * per_check):
            schedule = min(1, (step + 1) / (0.03 * steps)) * (1 + math.cos(math.pi * step / steps)) / 2
            optimiser.param_groups[0]["lr"] = _LEARNING_RATE * rate * schedule
            network.zero_grad()
            network.losses(data[0][rows], data[1][rows]).mean().backward()
            if nn.utils.clip_grad_norm_(current, 1.0, foreach=True).isfinite():
                optimiser.step()
            with torch.no_grad():
                torch._foreach_lerp_(averaged, current, min(1.0, 2 / per_check))
        if (loss := held_out_loss()) < best_loss:
            best_loss, best_state, best_check = loss, copy.deepcopy(average.state_dict()), check
        elif check - best_check >= _PATIENCE:
            break
    network.load_state_dict(best_state)


def start_flow(
    parameters: Array, statistics: Array, weights: Array, device: str, rng: np.random.Generator
) -> FlowMap:
    """An untrained flow, equal to the ridge regression."""
    scaling = InputScaling.fit(statistics)
    linear = fit_linear(scaling(statistics), parameters, weights, ridge=True)
    covariance = np.atleast_2d(np.cov((parameters - linear.held_out).T, aweights=weights))
    root = np.linalg.cholesky(covariance + 1e-10 * np.diag(parameters.var(axis=0) + 1e-200))
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(int(rng.integers(2**62)))
        network = _Network(parameters.shape[1], statistics.shape[1]).to(checked_device(device))
    return FlowMap(scaling, linear, root, network, device, np.zeros((0, parameters.shape[1])))


def fit_flow(
    parameters: Array, statistics: Array, weights: Array, options: InferenceOptions, rng: np.random.Generator
) -> FlowMap:
    held_out = rng.permutation(len(weights)) < min(_EVALUATED_ROWS, len(weights) * 0.15)
    flow = start_flow(parameters, statistics, weights, options.device, rng)
    return flow.trained(parameters, statistics, weights, held_out, options.budget, rng).at_rows(
        parameters, statistics
    )
