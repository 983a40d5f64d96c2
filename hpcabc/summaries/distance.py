"""A learned distance: statistics are compared by what networks predict from them.

The networks predict the parameters' ranks, with their squares and products, so a statistic that
tells only of a spread or of mirrored modes still counts, and one that tells nothing does not.
"""

from dataclasses import dataclass, replace

import numpy as np

from hpcabc.regression.ensemble import Ensemble, train_ensemble
from hpcabc.regression.network_options import NetworkOptions
from hpcabc.rows import Array
from hpcabc.summaries.scaling import InputScaling
from hpcabc.summaries.screening import critical_value, rank_features, related_statistics

_MOST_ROWS = 20_000
_MOST_VALUES = 5_000_000
_MOST_SHUFFLED_STATISTICS = 300
_FALSE_ALARMS = 0.05


@dataclass(frozen=True)
class Projection:
    """Plain arrays, so that Dask workers apply it without torch."""

    columns: Array  # the statistics that carry information
    scaling: InputScaling
    hidden: Array  # (inputs + 1) by units
    linear: Array  # (inputs + 1) by outputs
    second: Array  # units by outputs

    def leading(self, outputs: int) -> "Projection":
        return replace(self, linear=self.linear[:, :outputs], second=self.second[:, :outputs])

    def predict(self, informative: Array) -> Array:
        """From the statistics in `columns`. The parameters' ranks come first, and then their squares."""
        inputs = self.scaling(informative)
        units = np.tanh(inputs @ self.hidden[:-1] + self.hidden[-1])
        # Rounded, because a matrix product's last digit depends on where in a chunk the row lies.
        return np.round(inputs @ self.linear[:-1] + units @ self.second, 5)


@dataclass(frozen=True)
class Metric:
    """Euclidean distance after an optional projection, each coordinate divided by its scale."""

    scale: Array  # 0 leaves a coordinate out
    projection: Projection | None = None

    @property
    def columns(self) -> Array:
        """The statistics that it looks at, which are those that a fit sees."""
        return self.projection.columns if self.projection else np.arange(len(self.scale))

    @property
    def learned(self) -> bool:
        return bool(self.projection and self.projection.hidden.size)

    @property
    def name(self) -> str:
        return "learned" if self.learned else "scaled"

    def coordinates(self, statistics: Array) -> Array:
        return self.projection.predict(statistics[:, self.columns]) if self.projection else statistics

    @property
    def divisor(self) -> Array:
        return np.where(self.scale > 0, self.scale, np.inf)

    def distances(self, statistics: Array, observed: Array) -> Array:
        offsets = (self.coordinates(statistics) - self.coordinates(observed[None])) / self.divisor
        return np.sqrt((offsets**2).sum(axis=1))


def _needed(
    ensemble: Ensemble, inputs: Array, targets: Array, doubtful: Array, rng: np.random.Generator
) -> Array:
    """Which of the doubtful inputs make the out-of-bag fit worse when they are shuffled."""

    def errors() -> Array:
        return (((targets - ensemble.out_of_bag(inputs)) / ensemble.spread) ** 2).sum(axis=1)

    baseline, scores = errors(), []
    for column in doubtful:
        original = inputs[:, column].copy()
        inputs[:, column] = rng.permutation(original)
        worsening = errors() - baseline
        inputs[:, column] = original
        scores.append(worsening.mean() / (worsening.std() + 1e-300) * np.sqrt(len(inputs)))
    return doubtful[np.array(scores) > critical_value(len(doubtful), _FALSE_ALARMS)]


def learn_metric(
    parameters: Array,
    statistics: Array,
    device: str,
    rng: np.random.Generator,
    *,
    only_to_reduce: bool = False,
    always: int = 0,
) -> Metric:
    """From a random sample of the table.

    With `only_to_reduce`, informative statistics that are few are only scaled. Networks could then only
    distort them, and they do where rows are sparse. The last so many statistics are `always` kept.
    """
    all_targets = rank_features(parameters)
    related = related_statistics(all_targets, statistics, _FALSE_ALARMS)
    related[len(related) - always :] = True
    rows = slice(min(_MOST_ROWS, _MOST_VALUES // statistics.shape[1]))
    targets, statistics = all_targets[rows], statistics[rows].astype(float)
    options = NetworkOptions(networks=2, hidden_units=24, weight_decay=0.3, iterations=120, device=device)

    def train(columns: Array) -> tuple[InputScaling, Array, Ensemble]:
        scaling = InputScaling.fit(statistics[:, columns])
        inputs = scaling(statistics[:, columns])
        return scaling, inputs, train_ensemble(inputs, targets, np.ones(len(inputs)), options, rng)

    columns, trained = np.arange(statistics.shape[1]), None
    if not related.all():
        # A statistic may matter only together with others, which the networks would have found.
        trained = scaling, inputs, ensemble = train(columns)
        first_layer = np.concatenate([ensemble.hidden, ensemble.linear], axis=1)
        doubtful = np.flatnonzero(~related)
        doubtful = doubtful[
            np.argsort(-(first_layer[..., doubtful] ** 2).sum(axis=(0, 1)))[:_MOST_SHUFFLED_STATISTICS]
        ]
        informative = np.union1d(np.flatnonzero(related), _needed(ensemble, inputs, targets, doubtful, rng))
        if 0 < len(informative) < len(columns):
            columns, trained = informative, None
    if only_to_reduce and (size := len(columns)) <= parameters.shape[1] + 1:
        no_units = np.zeros((size + 1, 0)), np.eye(size + 1, size), np.zeros((0, size))
        return Metric(np.ones(size), Projection(columns, InputScaling.fit(statistics[:, columns]), *no_units))

    scaling, inputs, ensemble = trained or train(columns)
    hidden, linear, second = (
        layer.astype(float) for layer in (ensemble.hidden, ensemble.linear, ensemble.second)
    )
    # Each output counts in units of what it leaves unexplained.
    gain = ensemble.spread / np.maximum((targets - ensemble.out_of_bag(inputs)).std(axis=0), 0.05)
    layers = (
        np.vstack(list(hidden)).T,
        linear.mean(axis=0).T * gain,
        np.hstack(list(second)).T * gain / len(second),
    )
    return Metric(np.ones(len(gain)), Projection(columns, scaling, *layers))
