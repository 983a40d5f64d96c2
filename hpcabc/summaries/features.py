"""What a mixture network sees of the statistics: each as it is, and its logarithm if it spans decades."""

from dataclasses import dataclass

import numpy as np

from hpcabc.rows import Array
from hpcabc.summaries.scaling import InputScaling
from hpcabc.summaries.screening import critical_value, rank_features

_FITTED_ROWS = 20_000
_TESTED_ROWS = 5000
_MOST_COMPARED = 100
_LINEAR_WITHIN, _BEYOND = 2.5, 1.5  # standard deviations; a view levels off, or outliers would drown all else
_WIDE_RATIO = 10


def find_replicates(statistics: Array, parameters: Array) -> list[list[int]]:
    """Groups of statistics that look like repeated measurements: which is larger depends on nothing."""
    statistics, hints = statistics[:_TESTED_ROWS], rank_features(parameters[:_TESTED_ROWS])
    hints = np.column_stack([hints, np.ones(len(hints))])
    limit = critical_value(2 * hints.shape[1], 1e-3)

    def alike(first: int, second: int) -> bool:
        pair = statistics[:, [first, second]]
        signs = np.sign([pair[:, 0] - pair[:, 1], np.subtract(*np.abs(pair - np.median(pair)).T)])
        return bool(
            (np.abs(signs @ hints) <= limit * np.sqrt(np.abs(signs) @ hints**2)).all() and signs.any()
        )

    groups: list[list[int]] = []
    for column in range(statistics.shape[1] if statistics.shape[1] <= _MOST_COMPARED else 0):
        if group := next((group for group in groups if alike(group[0], column)), None):
            group.append(column)
        else:
            groups.append([column])
    return [group for group in groups if len(group) > 1]


def _with_sorted(statistics: Array, groups: list[list[int]]) -> Array:
    return np.hstack([statistics, *(np.sort(statistics[:, group], axis=1) for group in groups)]).astype(float)


@dataclass(frozen=True)
class Features:
    replicates: list[list[int]]  # these are also seen in order of size, which a network is slow to work out
    columns: Array  # of each view: first the straight ones, then the logarithms
    scaling: InputScaling

    @staticmethod
    def fit(statistics: Array, replicates: list[list[int]]) -> "Features":
        values = _with_sorted(statistics[:: -(-len(statistics) // _FITTED_ROWS)], replicates)
        low, lower, upper, high = np.quantile(values, [0.002, 0.25, 0.75, 0.998], axis=0)
        straight = np.flatnonzero(np.ptp(values, axis=0))
        wide = np.flatnonzero((values.min(axis=0) >= 0) & (high > _WIDE_RATIO * low) & (upper > lower))
        least = np.maximum(low, np.where(values > 0, values, np.inf).min(axis=0))
        columns, knees = np.r_[straight, wide], np.r_[np.full(len(straight), np.inf), least[wide]]
        return Features(
            replicates, columns, InputScaling.bent_at(values[:, columns], np.zeros(len(knees)), knees)
        )

    def linear_sets(self) -> list[Array]:
        """Positions of views for a linear fit: each statistic straight; and the logarithms, if there are any.

        A fit to both views of a statistic would play them against each other, and go wild where rows are few.
        """
        views = list(zip(self.columns.tolist(), range(len(self.columns)), strict=True))
        return [
            np.array(one, int)
            for one in sorted({tuple(sorted(dict(pairs).values())) for pairs in (views, views[::-1])})
        ]

    def __call__(self, statistics: Array) -> Array:
        standard = self.scaling.unbounded(_with_sorted(statistics, self.replicates)[:, self.columns])
        within = standard.clip(-_LINEAR_WITHIN, _LINEAR_WITHIN)
        return within + _BEYOND * np.tanh((standard - within) / _BEYOND)
