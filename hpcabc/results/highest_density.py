"""The mode and the highest-density region of a weighted sample.

Both are read from the sample's quantiles, which are close together where the density is high. Unlike a
kernel estimate, that needs no bandwidth, and blurs neither a bound nor a thin mode.
"""

import functools
import itertools
import math
from dataclasses import dataclass, field, replace

import numpy as np

from hpcabc.priors.point_masses import shared_values
from hpcabc.results.peak import peak, shortest_run
from hpcabc.rows import Array

LEVEL = 0.95
_CELLS, _COARSE = 2000, 5  # of equal mass; so many together serve to find the valleys
_LEAST_MASS, _MASS_OF_MODE = 0.02, 0.25  # a point mass with less is not named; is not called the mode
_FEW_VALUES = 30
_GRID = np.linspace(0, 1, _CELLS + 1)
_HOLE_SCORE, _VALLEY_SCORE = 3.0, 3.7  # standard errors; a valley has many more places to turn up by chance
_LEAST_ROWS_IN_WINDOW = 3


@dataclass(frozen=True)
class Densest:
    mode: float
    pieces: list[list[float]]
    scale: str  # on which the density is taken: linear, log, or discrete for probabilities
    masses: list[list[float]] = field(default_factory=list)  # values beside the density, with probabilities


def _of_few_values(values: Array, shares: Array, rows: float, step: int) -> Densest:
    """The most probable values. A hole between neighbours that chance could have made is filled."""
    order = np.argsort(-shares, kind="stable")
    taken = order[: np.searchsorted(np.cumsum(shares[order]), LEVEL - 1e-9) + 1]
    pieces: list[list[int]] = []
    for place in np.sort(taken):
        last = pieces[-1][1] if pieces else place
        if step and pieces:
            rim = min(shares[: last + 1].max(), shares[place:].max())
            unbroken = step * (place - last) == values[place] - values[last]
            hole = shares[last + 1 : place].min(initial=rim) * unbroken
            if rim - hole <= _HOLE_SCORE * math.sqrt((rim + hole) / rows):
                pieces[-1][1] = place
                continue
        pieces.append([place, place])
    return Densest(float(values[order[0]]), values[pieces].tolist(), "discrete")


@functools.lru_cache(maxsize=64)
def _windows(cells: int, narrowest: int) -> tuple[Array, Array]:
    """The starts and sizes of runs of cells, at every scale."""
    sizes = [narrowest << power for power in range(9) if 4 * (narrowest << power) <= cells]
    starts = [np.arange(cells - size + 1) for size in sizes]
    return np.concatenate([np.zeros(0, int), *starts]), np.repeat(sizes, list(map(len, starts))).astype(int)


@functools.lru_cache(maxsize=64)
def _chance_factors(cells: int, rows_in_cell: float) -> list[Array]:
    """Of each window's density. Its length has a gamma distribution, whose cube root is normal."""
    ninth = 1 / (9 * _windows(cells, math.ceil(_LEAST_ROWS_IN_WINDOW / rows_in_cell))[1] * rows_in_cell)
    return [(1 - ninth + sign * _VALLEY_SCORE * np.sqrt(ninth)) ** 3 for sign in (-1, 1)]


def _valleys(edges: Array, rows_in_cell: float) -> list[int]:
    """The cells at which the density is clearly lower than somewhere on each side."""
    starts, sizes = _windows(len(edges) - 1, math.ceil(_LEAST_ROWS_IN_WINDOW / rows_in_cell))
    if not len(starts):
        return []
    stops = starts + sizes
    density = sizes / (edges[stops] - edges[starts])
    least, most = (density * factor for factor in _chance_factors(len(edges) - 1, rows_in_cell))
    before, after = np.zeros((2, len(edges)))
    np.maximum.at(before, stops, least)
    np.maximum.at(after, starts, least)
    rims = np.minimum(np.maximum.accumulate(before)[starts], np.maximum.accumulate(after[::-1])[::-1][stops])
    deepest = (rims / most).argmax()
    if rims[deepest] <= most[deepest]:
        return []
    cell = int(starts[deepest] + np.diff(edges[starts[deepest] : stops[deepest] + 1]).argmax())
    right = [cell + 1 + one for one in _valleys(edges[cell + 1 :], rows_in_cell)]
    return [*_valleys(edges[: cell + 1], rows_in_cell), cell, *right]


def _pieces(hills: list[Array], spare: int) -> list[list[float]]:
    """At most one interval on each hill, chosen to hold all but `spare` cells in the least length."""
    if len(hills) == 1:
        start = shortest_run(hills[0], _CELLS - spare)
        return [hills[0][[start, start + _CELLS - spare]].tolist()]
    spared = np.arange(spare + 1)
    best, shares = np.where(spared, np.inf, 0), []
    for edges in hills:
        stops = np.maximum(len(edges) - 1 - spared[:, None] + spared, 0)  # by cells spared, and at the start
        lengths = edges.take(stops, mode="clip") - edges.take(spared, mode="clip")
        own = np.where(spared <= spared[:, None], lengths.clip(0), np.inf).min(axis=1)
        totals = np.where(spared <= spared[:, None], best[spared[:, None] - spared] + own, np.inf)
        best = totals.min(axis=1)
        shares.append(totals.argmin(axis=1))
    pieces: list[list[float]] = []
    left = spare
    for edges, share in zip(hills[::-1], shares[::-1], strict=True):
        cells, left = len(edges) - 1 - share[left], left - share[left]
        if cells > 0:
            start = shortest_run(edges, cells)
            joined = pieces and pieces[0][0] == edges[start + cells]
            pieces.insert(0, [edges[start], pieces.pop(0)[1] if joined else edges[start + cells]])
    return pieces


def _of_line(points: Array, levels: Array, rows: float, level: float) -> Array:
    """The mode and then the pieces' ends, from the corners of a distribution function."""
    origin, span = points[0], points[-1] - points[0]
    edges = np.interp(_GRID, levels, (points - origin) / span) + 1e-12 * _GRID  # no cell may be empty
    valleys = _COARSE * np.array(_valleys(edges[::_COARSE], _COARSE * rows / _CELLS), int)
    cuts = [0, *(cell + np.diff(edges[cell : cell + _COARSE + 1]).argmax() for cell in valleys), _CELLS]
    hills = [edges[start : stop + 1] for start, stop in itertools.pairwise(cuts)]
    # Each valley's own cell begins the next hill, and is no part of its peak.
    tops = [peak(hill[bool(place) :], rows / _CELLS) for place, hill in enumerate(hills) if len(hill) > 2]
    pieces = np.array(_pieces(hills, min(_CELLS - 1, round(_CELLS * (1 - level)))))
    return origin + span * np.append(max(tops)[1], pieces)


@dataclass(frozen=True)
class _Scale:
    log: bool
    limits: tuple[float, float]
    step: int  # between neighbouring whole numbers; 0 for any other values

    @property
    def name(self) -> str:
        return "log" if self.log else "linear"


def _of_many_values(distinct: Array, shares: Array, rows: float, scale: _Scale, level: float) -> Densest:
    above, step = np.cumsum(shares), scale.step
    points, levels = distinct, above - shares / 2
    if step:
        starts = np.maximum(distinct - step / 2, distinct / 2 if scale.log else -np.inf)
        points = np.column_stack([starts, distinct + step / 2]).ravel()
        levels = np.column_stack([above - shares, above]).ravel()
    found = _of_line(np.log(points) if scale.log else points, levels, rows, level)
    found = np.exp(found) if scale.log else found
    if step:
        inwards = np.r_[0, np.resize([1e-6, -1e-6], len(found) - 1)]
        found = distinct[0] + step * np.rint((found - distinct[0]) / step + inwards)
    found = found.clip(distinct[0], distinct[-1])
    # The sample stops just short of a bound that the posterior reaches.
    inner = np.interp([0.01, 0.99], levels, points)
    for end, near, limit in zip(distinct[[0, -1]], inner, scale.limits, strict=True):
        if abs(limit - end) <= abs(near - end):
            found[np.abs(found - end) <= 1e-6 * abs(near - end)] = limit
    pieces = found[1:].reshape(-1, 2)
    inside = np.minimum(np.maximum(found[0], pieces[:, 0]), pieces[:, 1])
    return Densest(float(inside[np.abs(inside - found[0]).argmin()]), pieces.tolist(), scale.name)


def _with_masses(distinct: Array, shares: Array, rows: float, scale: _Scale, masses: Array) -> Densest:
    """A point mass outranks any density, so all of them are in the interval. The rest fills it up."""
    rest = ~np.isin(distinct, masses)
    own, left, others = shares[~rest], shares[rest].sum(), distinct[rest]
    mode, pieces = float(masses[own.argmax()]), np.column_stack([masses, masses]).tolist()
    if left > 1 - LEVEL:
        low = masses[masses < others[0]].max(initial=scale.limits[0])
        high = masses[masses > others[-1]].min(initial=scale.limits[1])
        between, level = replace(scale, limits=(low, high)), 1 - (1 - LEVEL) / left
        smooth = _of_many_values(others, shares[rest] / left, rows * left, between, level)
        mode, pieces = mode if own.max() >= _MASS_OF_MODE else smooth.mode, pieces + smooth.pieces
    joined: list[list[float]] = []
    for low, high in sorted(pieces):
        if joined and low <= joined[-1][1] + scale.step:
            joined[-1][1] = max(high, joined[-1][1])
        else:
            joined.append([low, high])
    return Densest(mode, joined, scale.name, np.column_stack([masses, own]).tolist())


def whole_step(values: Array) -> int:
    """The spacing of whole numbers, which is 2 if all are even; and 0 unless all are whole."""
    if (values != np.rint(values)).any():
        return 0
    return 1 if np.ptp(values) > 2**53 else int(np.gcd.reduce((values - values[0]).astype(np.int64))) or 1


def densest(
    values: Array,
    weights: Array,
    rows: float,
    *,
    log: bool = False,
    limits: tuple[float, float] = (-math.inf, math.inf),
    step: int = 1,
    ordered: bool = True,
) -> Densest:
    """`rows` is the effective size, `limits` and `step` are the prior's, and a category is not `ordered`."""
    log = log and weights[values <= 0].sum() < 0.01 * weights.sum()  # an adjustment can leave a few strays
    used = (weights > 0) & np.isfinite(values) & ((values > 0) | (not log))
    if not used.any():
        return Densest(math.nan, [[math.nan, math.nan]], "linear")
    values = values[used]
    distinct, places, counts = np.unique(values, return_inverse=True, return_counts=True)
    shares = np.bincount(places, weights[used]) / weights[used].sum()
    own_step, above = whole_step(distinct), np.cumsum(shares)
    scale = _Scale(log, limits, own_step and math.gcd(own_step, step or 1))
    usual = np.count_nonzero((above > 0.005) & (above - shares < 0.995))
    few = usual <= _FEW_VALUES and (
        5 * len(distinct) < len(values) or np.ptp(distinct) < _FEW_VALUES * scale.step
    )
    masses = shared_values(distinct, counts, _LEAST_MASS)
    others = counts[~np.isin(distinct, masses)] if len(masses) else counts
    mostly_single = not scale.step and 2 * len(others) > others.sum()
    if ordered and len(masses) and len(others) > 1 and (mostly_single or not few):
        return _with_masses(distinct, shares, rows, scale, masses)
    if few or usual == 1 or not ordered:
        return _of_few_values(distinct, shares, rows, scale.step * ordered)
    return _of_many_values(distinct, shares, rows, scale, LEVEL)
