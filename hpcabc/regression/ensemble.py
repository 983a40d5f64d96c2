"""Bagged networks: who trains on which rows, where training starts, and the average (equation 7)."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from hpcabc import weighted
from hpcabc.regression.batched import Loss, Networks
from hpcabc.regression.linear import fit_linear
from hpcabc.regression.network_options import NetworkOptions
from hpcabc.regression.quasi_newton import minimise
from hpcabc.rows import Array
from hpcabc.torch_setup import one_thread

_FOLDS = 5  # each network leaves out one of these, so every row is out of some bags
_MOST_TRAINING_ROWS = 20_000
_LEAST_UNITS_PER_TARGET = 1.5


@dataclass(frozen=True)
class Ensemble:
    networks: Networks
    weights: Tensor
    bags: Array  # networks by training rows: whether the network saw the row
    centre: Array
    spread: Array
    softmax: bool

    def layers(self) -> list[Array]:
        """The parts of `networks.Layers`, as plain arrays."""
        return [layer.cpu().numpy().astype(float) for layer in self.networks.layers(self.weights)]

    def _average(self, inputs: Array, shares: Array) -> Array:
        """Ripley's averaging: of the networks' predictions, never of their weights."""
        first, second = self.networks.program(self.weights)
        parts = []
        with one_thread():
            for design, share in zip(self.networks.design(inputs), self.networks.tiles(shares), strict=True):
                outputs = self.networks.forward(first, second, design)[2]
                parts.append(
                    ((outputs.softmax(dim=1) if self.softmax else outputs) * share[:, None]).sum(dim=0)
                )
        return self.centre + self.spread * torch.cat(parts, dim=1).T.cpu().numpy()

    def __call__(self, inputs: Array) -> Array:
        return self._average(inputs, np.full((self.networks.size, len(inputs)), 1 / self.networks.size))

    def each(self, inputs: Array) -> Array:
        """Networks by outputs, at one row of inputs."""
        return self._average(inputs.repeat(self.networks.size, axis=0), np.eye(self.networks.size))

    def out_of_bag(self, training_inputs: Array) -> Array:
        """Each row's prediction from the networks that never saw it. In-sample residuals are too small."""
        return self._average(training_inputs, ~self.bags / (~self.bags).sum(axis=0))


def _draw_bags(rows: int, networks: int, rng: np.random.Generator) -> Array:
    folds = min(_FOLDS, networks)
    partitions = [rng.permutation(rows) % folds for _ in range(-(-networks // folds))]
    return np.array([partitions[network // folds] != network % folds for network in range(networks)])


def _training_rows(weights: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """All rows with weight, or if they are many a sample that favours the heavy ones, reweighted."""
    if np.count_nonzero(weights) <= _MOST_TRAINING_ROWS:
        return np.flatnonzero(weights), weights[weights > 0]
    chance = np.minimum(1, weights * _MOST_TRAINING_ROWS / weights.sum())
    chosen = np.flatnonzero(rng.random(len(weights)) < chance)
    inflated = weights[chosen] / chance[chosen]
    return chosen, inflated / inflated.max()


def _ridge_start(inputs: Array, targets: Array, bag_weights: Array, penalty: float) -> Array:
    """Each network's own linear fit: networks by outputs by (inputs + 1)."""
    design = np.column_stack([inputs, np.ones(len(inputs))])
    ridge = np.diag([*[penalty] * inputs.shape[1], 1e-9])
    weighted_designs = (design.T * weights for weights in bag_weights)
    return np.array([np.linalg.solve(left @ design + ridge, left @ targets).T for left in weighted_designs])


def train_ensemble(
    inputs: Array,
    targets: Array,
    weights: Array,
    options: NetworkOptions,
    rng: np.random.Generator,
    *,
    softmax: bool = False,
) -> Ensemble:
    """Minimise Σ K (target − g(s))² + λ|w|² in each network; with `softmax`, the deviance of one-hot targets.

    `inputs` are rows by scaled statistics. Each network stops where its out-of-bag loss is least.
    """
    networks = Networks(inputs.shape[1], targets.shape[1], options)
    all_bags = _draw_bags(len(inputs), networks.size, rng)
    rows, weights = _training_rows(weights, rng)
    all_bags[:, np.setdiff1d(np.arange(len(inputs)), rows)] = False
    inputs, targets, bags = inputs[rows], targets[rows], all_bags[:, rows]

    linear = np.zeros((networks.size, networks.outputs, networks.inputs))
    centre, spread, linear_decay = np.zeros(networks.outputs), np.ones(networks.outputs), options.weight_decay
    if softmax:
        linear[:, :, -1] = np.log(weighted.mean(targets, weights) + 1e-6)
    elif options.linear_term:
        # Start from the linear fit, and weigh each output by what that leaves to explain.
        fit = fit_linear(inputs, targets, weights, ridge=True)
        centre, linear_decay = fit.intercept, fit.penalty
        spread = np.maximum(
            weighted.sd(targets - fit.held_out, weights), 1e-3 * weighted.sd(targets, weights)
        )
    else:
        centre, spread = weighted.mean(targets, weights), weighted.sd(targets, weights)
    spread = np.where(spread > 0, spread, 1)
    targets = (targets - centre) / spread
    if options.linear_term and not softmax:
        linear = _ridge_start(inputs, targets, bags * weights, linear_decay)

    hidden = rng.standard_normal((networks.size, networks.hidden, networks.inputs)) / np.sqrt(inputs.shape[1])
    hidden[:, :, -1] = rng.standard_normal(hidden.shape[:2])
    second = 0.01 * rng.standard_normal((networks.size, networks.outputs, networks.hidden))
    is_slope = np.broadcast_to(np.arange(networks.inputs) < inputs.shape[1], linear.shape)
    decay = options.weight_decay
    with one_thread(), torch.inference_mode():
        loss = Loss(networks, inputs, targets, bags, weights, softmax=softmax)
        loss.decay = networks.pack(
            np.full_like(hidden, decay), is_slope * linear_decay, np.full_like(second, decay)
        )
        if not options.linear_term:
            loss.trainable = networks.pack(np.ones_like(hidden), ~is_slope, np.ones_like(second))
        with loss.helpers:
            trained = minimise(loss, networks.pack(hidden, linear, second), options.iterations)
    return Ensemble(networks, trained.clone(), all_bags, centre, spread, softmax)


@dataclass(frozen=True)
class Regression:
    """Ensembles side by side, each for some of the targets."""

    parts: list[Ensemble]

    def __call__(self, inputs: Array) -> Array:
        return np.hstack([part(inputs) for part in self.parts])

    def each(self, inputs: Array) -> Array:
        return np.hstack([part.each(inputs) for part in self.parts])

    def out_of_bag(self, training_inputs: Array) -> Array:
        return np.hstack([part.out_of_bag(training_inputs) for part in self.parts])


def train_regression(
    inputs: Array, targets: Array, weights: Array, options: NetworkOptions, rng: np.random.Generator
) -> Regression:
    """Where all must pass through too few hidden units, each target gets its own, as in the paper."""
    crowded = not options.linear_term and options.hidden_units < _LEAST_UNITS_PER_TARGET * targets.shape[1]
    shares = np.hsplit(targets, targets.shape[1] if crowded else 1)
    return Regression([train_ensemble(inputs, own, weights, options, rng) for own in shares])
