"""Bagged networks: who trains on which rows, where training starts, and the average (equation 7)."""

from dataclasses import dataclass

import numpy as np

from hpcabc import weighted
from hpcabc.regression.linear import fit_linear
from hpcabc.regression.network_options import NetworkOptions
from hpcabc.rows import Array, split

_FOLDS = 5  # each network leaves out one of these, so every row is out of some bags
_MOST_TRAINING_ROWS = 20_000
_LEAST_UNITS_PER_TARGET = 1.5
_ROWS_AT_ONCE = 1000


@dataclass(frozen=True)
class Ensemble:
    """Each layer is networks by units by what feeds them. The last input is a constant."""

    hidden: Array
    linear: Array  # from the inputs straight to the outputs, with the outputs' biases
    second: Array
    logistic: bool
    softmax: bool
    centre: Array
    spread: Array
    bags: Array  # networks by training rows: whether the network saw the row

    def _outputs(self, inputs: Array) -> Array:
        """Networks by outputs by rows."""
        design = np.vstack([inputs.T, np.ones(len(inputs))], dtype=np.float32)
        sums = self.hidden @ design
        outputs = self.linear @ design + self.second @ (
            (1 + np.tanh(sums / 2)) / 2 if self.logistic else np.tanh(sums)
        )
        return (
            np.exp(outputs - np.logaddexp.reduce(outputs, axis=1, keepdims=True)) if self.softmax else outputs
        )

    def _average(self, inputs: Array, shares: Array) -> Array:
        """Ripley's averaging: of the networks' predictions, never of their weights."""
        tiles = (slice(*span) for span in split((0, len(inputs)), _ROWS_AT_ONCE))
        parts = [np.einsum("nor,nr->ro", self._outputs(inputs[rows]), shares[:, rows]) for rows in tiles]
        return self.centre + self.spread * np.vstack(parts)

    def __call__(self, inputs: Array) -> Array:
        return self._average(inputs, np.full((len(self.hidden), len(inputs)), 1 / len(self.hidden)))

    def each(self, inputs: Array) -> Array:
        """Networks by outputs, at one row of inputs."""
        return self.centre + self.spread * self._outputs(inputs)[:, :, 0]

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
    from hpcabc.regression.batched import fit_layers  # torch takes seconds to import

    size, width, outputs = options.networks, inputs.shape[1], targets.shape[1]
    all_bags = _draw_bags(len(inputs), size, rng)
    rows, weights = _training_rows(weights, rng)
    all_bags[:, np.setdiff1d(np.arange(len(inputs)), rows)] = False
    inputs, targets, bags = inputs[rows], targets[rows], all_bags[:, rows]

    linear = np.zeros((size, outputs, width + 1))
    centre, spread, linear_decay = np.zeros(outputs), np.ones(outputs), options.weight_decay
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

    hidden = rng.standard_normal((size, options.hidden_units, width + 1)) / np.sqrt(width)
    hidden[:, :, -1] = rng.standard_normal(hidden.shape[:2])
    start = hidden, linear, 0.01 * rng.standard_normal((size, outputs, options.hidden_units))
    layers = fit_layers(start, inputs, targets, bags, weights, options, linear_decay, softmax=softmax)
    return Ensemble(*layers, options.activation == "logistic", softmax, centre, spread, all_bags)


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
