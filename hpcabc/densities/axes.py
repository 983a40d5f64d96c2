"""The parameters as a density sees them: one axis for each, on a scale that suits its prior."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hpcabc import weighted
from hpcabc.priors.transforms import ParameterSpace
from hpcabc.rows import Array, Sample
from hpcabc.summaries.scaling import skewness

_MOST_LEVELS = 40
_HEAVY_TAILS = 30  # a range of so many interquartile ranges
_EDGE_ROWS, _LEAST_ROWS_FOR_EDGE = 30, 500
_ABRUPT = 0.1  # the gap that 1% of the rows leave to an edge, over the usual gap


@dataclass(frozen=True)
class Axis:
    name: str
    whole: bool = False
    levels: Array | None = None  # the values, if they are few; with no `whole`, they are categories
    logarithmic: bool = False
    knee: tuple[float, float] | None = None  # a centre, and how far from it the scale turns logarithmic
    edges: tuple[float, float] = (-np.inf, np.inf)  # where the table's values end abruptly
    moving_edges: tuple[int | None, int | None] = (None, None)  # statistics that it is never below, and above
    bounded: bool = False
    centre: float = 0.0  # of the warped values
    spread: float = 1.0

    @property
    def level_count(self) -> int:
        return 0 if self.levels is None else len(self.levels)

    @property
    def input_count(self) -> int:
        return 1 + self.level_count

    @property
    def has_moving_edge(self) -> bool:
        return self.moving_edges != (None, None)

    @property
    def discrete(self) -> bool:
        return self.whole or self.levels is not None

    def positions(self, values: Array) -> Array:
        """Among the levels. The nearest, since a float32 table rounds them."""
        if self.levels is None:
            return np.zeros(len(values), int)
        return np.searchsorted((self.levels[1:] + self.levels[:-1]) / 2, values)

    @np.errstate(divide="ignore")
    def warp(self, values: Any) -> Array:
        if self.logarithmic:
            return np.log(np.maximum(values, 0))
        if self.levels is not None and not self.whole:
            return self.positions(values).astype(float)
        return np.arcsinh((values - self.knee[0]) / self.knee[1]) if self.knee else values

    def unwarp(self, warped: Array) -> Array:
        if self.levels is not None and not self.whole:
            return self.levels[np.rint(warped).astype(int).clip(0, len(self.levels) - 1)]
        if self.logarithmic:
            return np.exp(warped.clip(-700, 700))
        if self.knee:
            return self.knee[0] + self.knee[1] * np.sinh(warped.clip(-700, 700))
        return np.rint(warped) if self.whole else warped

    def scaled_to(self, values: Array, weights: Array) -> "Axis":
        centre, spread = (float(of(self.warp(values), weights)) for of in (weighted.mean, weighted.sd))
        return replace(self, centre=centre, spread=spread or 1.0)

    def as_input(self, values: Array) -> Array:
        """The standardised value, then an indicator for each level."""
        indicators = self.positions(values)[:, None] == np.arange(self.level_count)
        return np.column_stack([((self.warp(values) - self.centre) / self.spread).clip(-8, 8), indicators])

    def log_slope(self, values: Array) -> Any:
        if self.knee:
            return -np.log(np.hypot(values - self.knee[0], self.knee[1]))
        return -np.log(values) if self.logarithmic else 0.0

    def moving_limits(self, statistics: Array) -> tuple[Any, Any]:
        below, above = self.moving_edges
        low = -np.inf if below is None else statistics[..., below]
        high = np.inf if above is None else statistics[..., above]
        return (np.ceil(low), np.floor(high)) if self.whole else (low, high)

    def limits(
        self, space: ParameterSpace, columns: Mapping[str, Array], statistics: Array
    ) -> tuple[Array, Array]:
        """On the warped scale, one for each row. The statistics are one row, or one for each."""
        if self.levels is not None and not self.whole:
            low, high = np.array([[-0.5], [len(self.levels) - 0.5]])
        else:
            known, margin = space.limits(self.name, columns), 0.5 * self.whole
            low, high = np.maximum(known[0], self.edges[0]), np.minimum(known[1], self.edges[1])
            floor, ceiling = self.moving_limits(statistics)
            # An observation that the model cannot produce may put an edge outside the prior.
            possible = np.maximum(low, floor) - margin < np.minimum(high, ceiling) + margin
            low = self.warp(np.where(possible, np.maximum(low, floor), low) - margin)
            high = self.warp(np.where(possible, np.minimum(high, ceiling), high) + margin)
        rows = len(columns[self.name])
        return np.broadcast_to(low, rows), np.broadcast_to(high, rows)


def _abrupt_edges(axis: Axis, values: Array) -> tuple[float, float]:
    """With no prior, a bound shows as rows that stay dense right up to the last one."""
    ordered = np.sort(axis.warp(values))
    count = min(_EDGE_ROWS, len(ordered) // 4)
    even = count / len(ordered) * np.ptp(ordered)
    gaps = np.array([ordered[count] - ordered[0], ordered[-1] - ordered[-1 - count]])
    low, high = axis.unwarp(ordered[[0, -1]] + np.array([-1, 1]) * gaps / count)
    return (low if gaps[0] < 4 * even else -np.inf), (high if gaps[1] < 4 * even else np.inf)


def _moving_edge(gaps: Array, values: Array) -> int | None:
    """The statistic that the parameter never passes but often nears, as the minimum of its data may be."""
    if len(values) < _LEAST_ROWS_FOR_EDGE or not len(never := np.flatnonzero(gaps.min(axis=0) >= 0)):
        return None
    lowest, middle = np.quantile(gaps[:, never], [0.01, 0.5], axis=0)
    close = (lowest <= _ABRUPT * middle) & (lowest < _ABRUPT * values.std()) & gaps[:, never].any(axis=0)
    return int(never[close][middle[close].argmin()]) if close.any() else None


def bounding_statistics(parameters: Array, statistics: Array) -> Array:
    """Those that are a moving edge of some parameter."""
    gaps = ((side * (values[:, None] - statistics), values) for values in parameters.T for side in (1, -1))
    edges = np.unique([edge for own in gaps if (edge := _moving_edge(*own)) is not None]).astype(int)
    return edges[np.ptp(statistics[:, edges], axis=0) > 0]


def _axis_for(name: str, space: ParameterSpace, columns: Mapping[str, Array], statistics: Array) -> Axis:
    values = columns[name]
    if name in space.categorical:
        return Axis(name, levels=np.sort(space.categorical[name].codes))
    if name in space.whole:
        few = np.ptp(values) < _MOST_LEVELS
        axis = Axis(name, whole=True, levels=np.arange(values.min(), values.max() + 1) if few else None)
    elif (
        values.min() > 0
        and space.transform.get(name) != "none"
        and (space.transform.get(name) == "log" or skewness(values) > max(1, abs(skewness(np.log(values)))))
    ):
        axis = Axis(name, logarithmic=True)
    else:
        lower, centre, upper = np.quantile(values, [0.25, 0.5, 0.75])
        axis = Axis(
            name,
            knee=(centre, upper - lower) if np.ptp(values) > _HEAVY_TAILS * (upper - lower) > 0 else None,
        )
    if not space.is_bounded(name):
        axis = replace(axis, edges=_abrupt_edges(axis, values))
    gaps = values[:, None] - statistics
    axis = replace(axis, moving_edges=(_moving_edge(gaps, values), _moving_edge(-gaps, values)))
    return replace(axis, bounded=bool(np.isfinite(axis.limits(space, columns, statistics)).any()))


def axes_for(space: ParameterSpace, sample: Sample, without: Collection[str] = ()) -> list[Axis]:
    """From a random sample of the table. A parameter comes after those on which its bounds depend."""
    columns = space.columns(sample.parameters)
    names = [
        name for name in space.order if name in (*space.free, *space.categorical) and name not in without
    ]
    axes = (_axis_for(name, space, columns, sample.statistics) for name in names)
    weights = np.ones(len(sample.rows))
    return [axis.scaled_to(columns[axis.name], weights) for axis in axes]


def evener(axes: list[Axis], columns: Mapping[str, Array]) -> list[Axis]:
    """For inputs alone: on the log scale wherever the values are then spread more evenly."""

    def better(axis: Axis, values: Array) -> Axis:
        is_plain = not (axis.discrete or axis.logarithmic or axis.knee) and values.min() > 0
        if is_plain and abs(skewness(np.log(values))) < skewness(values):
            return replace(axis, logarithmic=True).scaled_to(values, np.ones(len(values)))
        return axis

    return [better(axis, columns[axis.name]) for axis in axes]


def standardised(axes: list[Axis], columns: Mapping[str, Array]) -> Array:
    return np.column_stack([(axis.warp(columns[axis.name]) - axis.centre) / axis.spread for axis in axes])


def as_inputs(axes: list[Axis], columns: Mapping[str, Array]) -> Array:
    return np.hstack([axis.as_input(columns[axis.name]) for axis in axes])
