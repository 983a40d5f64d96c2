"""What a mixture network sees of the statistics: several views of each, so that no outlier hides the rest."""

from dataclasses import dataclass, replace

import numpy as np

from hpcabc.rows import Array
from hpcabc.summaries.scaling import skewness
from hpcabc.summaries.screening import critical_value, rank_features

_FITTED_ROWS = 20_000
_TESTED_ROWS = 5000
_MOST_COMPARED = 100
_POINT_MASS = 0.05  # the share of the rows, and five times that of the next commonest value
_TOLERATED_SKEW = 1.0
_LINEAR_WITHIN = 2.5  # standard deviations
_CROWDED = 20  # that ratio is 13 for a normal
_HEAVY_TAIL = 8
_WIDE_RATIO = 10
_KNEES = 4.0 ** np.arange(1, -9, -1)  # in interquartile ranges


@dataclass(frozen=True)
class _View:
    column: int
    atom: float  # a value that a large share of the rows have, or NaN
    origin: float = 0.0
    knee: float = np.inf  # linear within this of the origin, and logarithmic beyond
    centre: float = 0.0
    spread: float = 0.0  # 0 where the view only says whether the value is the atom
    reach: tuple[float, float] = (0.0, 0.0)  # beyond these standard values it levels off

    def bent(self, values: Array) -> Array:
        return np.arcsinh((values - self.origin) / self.knee) if np.isfinite(self.knee) else values

    def __call__(self, statistics: Array) -> Array:
        values = statistics[:, self.column].astype(float)
        if not self.spread:
            return np.where(values == self.atom, 1.0, -1.0)
        standard = np.where(values == self.atom, 0, (self.bent(values) - self.centre) / self.spread)
        within = standard.clip(*self.reach)
        return within + 1.5 * np.tanh((standard - within) / 1.5)


def _scaled(view: _View, values: Array) -> _View:
    bent = view.bent(values)
    low, lower, centre, upper, high = np.quantile(bent, [0.0005, 0.1, 0.5, 0.9, 0.9995])
    spread = (upper - lower) / 2.563 if upper > lower else np.ptp(bent) / 2
    # A light tail is followed to its end. A heavy one is cut short, or its outliers would drown all else.
    ends = [(centre - low) / spread, (high - centre) / spread]
    below, above = (max(end, _LINEAR_WITHIN) if end < _HEAVY_TAIL else _LINEAR_WITHIN for end in ends)
    return replace(view, centre=centre, spread=spread, reach=(-below, above))


def point_mass(values: Array) -> float:
    """A value that a large share of the rows have, far more than any other; or NaN."""
    distinct, counts = np.unique(values, return_counts=True)
    found = len(distinct) > 2 and counts.max() > max(_POINT_MASS * len(values), 5 * np.sort(counts)[-2])
    return float(distinct[counts.argmax()]) if found else np.nan


def _views(column: int, values: Array) -> list[_View]:
    if not np.ptp(values):
        return []
    has_atom = not np.isnan(atom := point_mass(values))
    values = values[values != atom]
    views = [_View(column, atom)] * has_atom + [_scaled(_View(column, atom), values)]
    low, lower, middle, upper, high = np.quantile(values, [0.002, 0.25, 0.5, 0.75, 0.998])
    core = values.clip(low, high)
    if values.min() >= 0 and high > _WIDE_RATIO * low and upper > lower:  # its noise may grow with it
        views.append(_scaled(_View(column, atom, 0, max(low, values[values > 0].min())), values))
    elif upper > lower and abs(skew := skewness((core - middle) / (high - low))) > _TOLERATED_SKEW:
        # Measured from its short end, a skewed statistic is close to its own logarithm.
        trials = [_View(column, atom, low if skew > 0 else high, share * (upper - lower)) for share in _KNEES]
        if (middle - low if skew > 0 else high - middle) < (high - low) / 4:
            views.append(_scaled(min(trials, key=lambda view: abs(skewness(view.bent(core)))), values))
    # Values that crowd around their middle, as those of an unknown scale do, tell by their logarithm.
    nearest, farthest = np.quantile(np.abs(values - middle), [0.1, 0.9])
    if len(views) == 1 + has_atom and farthest > _CROWDED * nearest > 0:
        views.append(_scaled(_View(column, atom, middle, nearest), values))
    return views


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
    views: list[_View]

    @staticmethod
    def fit(statistics: Array, groups: list[list[int]]) -> "Features":
        columns = _with_sorted(statistics[:: -(-len(statistics) // _FITTED_ROWS)], groups).T
        return Features(
            groups, [view for place, values in enumerate(columns) for view in _views(place, values)]
        )

    def linear_sets(self) -> list[Array]:
        """Positions of views for a linear fit: each statistic straight; and each bent, if any has two views.

        A fit to both views of a statistic would play them against each other, and go wild where rows are few.
        """
        atoms = [place for place, view in enumerate(self.views) if not view.spread]
        scaled = [(view.column, place) for place, view in enumerate(self.views) if view.spread]
        sets = {tuple(sorted([*atoms, *dict(pairs).values()])) for pairs in (scaled, scaled[::-1])}
        return [np.array(one, int) for one in sorted(sets)]

    def __call__(self, statistics: Array) -> Array:
        columns = _with_sorted(statistics, self.replicates)
        return np.column_stack([columns[:, :0], *(view(columns) for view in self.views)])
