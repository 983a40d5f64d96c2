"""The parameters as a mixture network sees them: one axis for each, on a scale that suits its prior."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from hpcabc.inference.inputs import skewness
from hpcabc.priors.transforms import ParameterSpace
from hpcabc.rows import Array

_MOST_LEVELS = 40
_HEAVY_TAILS = 30  # a range of so many interquartile ranges
_EDGE_ROWS = 30


class Sample(NamedTuple):
    rows: Array  # their numbers in the table
    parameters: Array
    statistics: Array


@dataclass(frozen=True)
class Axis:
    name: str
    whole: bool = False
    levels: Array | None = None  # the values, if they are few; with no `whole`, they are categories
    logarithmic: bool = False
    knee: tuple[float, float] | None = None  # a centre, and how far from it the scale turns logarithmic
    edges: tuple[float, float] = (-np.inf, np.inf)  # where the table's values end abruptly
    bounded: bool = False

    @property
    def level_count(self) -> int:
        return 0 if self.levels is None else len(self.levels)

    @property
    def input_count(self) -> int:
        return 1 + self.level_count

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

    def log_slope(self, values: Array) -> Any:
        if self.knee:
            return -np.log(np.hypot(values - self.knee[0], self.knee[1]))
        return -np.log(values) if self.logarithmic else 0.0

    def limits(self, space: ParameterSpace, columns: Mapping[str, Array]) -> tuple[Array, Array]:
        """On the warped scale, one for each row."""
        if self.levels is not None and not self.whole:
            low, high = np.array([[-0.5], [len(self.levels) - 0.5]])
        else:
            known, margin = space.limits(self.name, columns), 0.5 * self.whole
            low = self.warp(np.maximum(known[0], self.edges[0]) - margin)
            high = self.warp(np.minimum(known[1], self.edges[1]) + margin)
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


def _axis_for(name: str, space: ParameterSpace, columns: Mapping[str, Array]) -> Axis:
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
    return replace(axis, bounded=bool(np.isfinite(axis.limits(space, columns)).any()))


def axes_for(space: ParameterSpace, parameters: Array, without: Collection[str] = ()) -> list[Axis]:
    """From a random sample of the table. A parameter comes after those on which its bounds depend."""
    columns = space.columns(parameters)
    names = [
        name for name in space.order if name in (*space.free, *space.categorical) and name not in without
    ]
    return [_axis_for(name, space, columns) for name in names]
