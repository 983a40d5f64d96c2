"""Many features of a set or series, pooled over its records. They assume nothing but its symmetry.

Quantiles and moments come first. Means of random functions of a record, or of a few steps of a series, then
hold what those miss: with enough of them, they determine the distribution.
"""

from dataclasses import dataclass

import numpy as np

from hpcabc.raw_data import Records
from hpcabc.rows import Array
from hpcabc.summaries.describing import (
    autocorrelation,
    mean_of,
    moments_of,
    pairs_of,
    quantiles_of,
    scores_of,
)
from hpcabc.summaries.scaling import InputScaling

_LEVELS = np.array([0, 0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.98, 1])
_UNITS_PER_INPUT, _MOST_UNITS = 8, 48
_WINDOW, _LAGS, _STRETCHES = 3, (1, 2, 3, 4, 5, 6, 8, 12), 12  # of a series
_FITTED_RECORDS = 20_000


def some_records(records: Records, rng: np.random.Generator) -> Array:
    """Records by values, from all the rows."""
    rows, places = np.nonzero(records.present)
    chosen = rng.choice(len(rows), min(len(rows), _FITTED_RECORDS), replace=False)
    return records.values[rows[chosen], places[chosen]]


def _random_units(inputs: int, rng: np.random.Generator) -> Array:
    """Inputs and a bias, by units."""
    weights = rng.standard_normal((inputs + 1, min(_MOST_UNITS, _UNITS_PER_INPUT * inputs)))
    weights[:-1] *= 1.5 / inputs**0.5
    return weights.astype(np.float32)


def _pooled_units(inputs: Array, units: Array, records: Records, skipped: int = 0) -> Array:
    return mean_of(np.tanh(inputs @ units[:-1] + units[-1]), records, skipped)


def _by_stretch(values: Array, records: Records) -> Array:
    """The means over equal stretches of each row's own length."""
    ends = np.linspace(0, records.lengths, _STRETCHES + 1).T.round().astype(int)[:, :, None]
    sums = np.take_along_axis(np.pad(values.cumsum(axis=1), [(0, 0), (1, 0), (0, 0)]), ends, axis=1)
    return np.diff(sums, axis=1) / np.maximum(np.diff(ends, axis=1), 1)


@dataclass(frozen=True)
class Pooling:
    scaling: InputScaling  # of a record's values
    record_units: Array
    window_units: Array | None  # of a series
    has_gaps: bool = False

    @staticmethod
    def fit(records: Records, kind: str, rng: np.random.Generator) -> "Pooling":
        width = records.values.shape[2]
        windows = _random_units(_WINDOW * width, rng) if kind == "series" else None
        scaling = InputScaling.fit(some_records(records.as_set(), rng))
        return Pooling(scaling, _random_units(width, rng), windows, bool(np.isnan(records.values).any()))

    def _of_order(self, records: Records, scores: Array, units: Array) -> list[Array]:
        steps = np.pad(np.abs(np.diff(records.values, axis=1)), [(0, 0), (1, 0), (0, 0)])
        padded, count = np.pad(scores, [(0, 0), (_WINDOW - 1, 0), (0, 0)]), scores.shape[1]
        windows = np.concatenate([padded[:, at : at + count] for at in range(_WINDOW)], axis=2)
        sizes = np.abs(scores) - mean_of(np.abs(scores), records)[:, None]
        return [
            *(autocorrelation(scores, records, lag) for lag in _LAGS),
            *(autocorrelation(sizes, records, lag) for lag in _LAGS[::2]),
            _by_stretch(records.values, records),
            _by_stretch(steps, records),
            np.log(mean_of(steps, records) + 1e-3),
            _pooled_units(windows, units, records),
        ]

    def __call__(self, records: Records) -> Array:
        """Rows by features. Each is taken as it is, or measured by the row's own mean and spread."""
        shape, gaps = records.values.shape, np.isnan(records.values).astype(np.float32)
        scaled = self.scaling(records.values.reshape(-1, shape[2])).reshape(shape).astype(np.float32)
        scaled, _ = records = (in_order := records._replace(values=scaled)).as_set()
        mean, sd = moments_of(records)
        scores = scores_of(records, mean, sd)
        quantiles, pairs = quantiles_of(records, _LEVELS), np.array(pairs_of(shape[2]), int).reshape(-1, 2)
        parts = [
            quantiles,
            np.log(np.diff(quantiles[:, 1::2], axis=1) + 0.02 * sd[:, None] + 1e-4),
            mean,
            np.log(sd + 1e-3),
            mean_of(scores[:, :, pairs[:, 0]] * scores[:, :, pairs[:, 1]], records),
            _pooled_units(scaled, self.record_units, records),
            _pooled_units(scores, self.record_units, records),
        ]
        if self.window_units is not None:
            parts += self._of_order(in_order.bridged(), scores_of(in_order, mean, sd), self.window_units)
        if self.has_gaps:
            parts.append(
                mean_of(gaps, in_order) if self.window_units is None else _by_stretch(gaps, in_order)
            )
        return np.hstack([part.reshape(shape[0], -1) for part in parts], dtype=float)
