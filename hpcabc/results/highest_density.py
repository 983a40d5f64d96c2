"""The mode and the highest-density region of a weighted sample.

Both are read from the sample's quantiles, which are close together where the density is high. Unlike a
kernel estimate, that needs no bandwidth, and blurs neither a bound nor a thin mode.
"""

import functools
import itertools
import math
from dataclasses import dataclass

import numpy as np

from hpcabc.results.peak import peak, shortest_run
from hpcabc.rows import Array

LEVEL = 0.95
_CELLS, _COARSE = 2000, 5  # of equal mass; so many together serve to find the valleys
_SPARE_CELLS = round(_CELLS * (1 - LEVEL))
_FEW_VALUES = 30
_HOLE_SCORE, _VALLEY_SCORE = 3.0, 3.7  # standard errors; a valley has many more places to turn up by chance
_LEAST_ROWS_IN_WINDOW = 3


@dataclass(frozen=True)
class Densest:
    mode: float
    pieces: list[list[float]]
    scale: str  # on which the density is taken: linear, log, or discrete for probabilities


def _of_few_values(values: Array, shares: Array, rows: float, *, ordered: bool) -> Densest:
    """The most probable values. A hole between whole numbers that chance could have made is filled."""
    order = np.argsort(-shares, kind="stable")
    taken = order[: np.searchsorted(np.cumsum(shares[order]), LEVEL - 1e-9) + 1]
    pieces: list[list[int]] = []
    for place in np.sort(taken):
        last = pieces[-1][1] if pieces else place
        if ordered and pieces:
            rim = min(shares[: last + 1].max(), shares[place:].max())
            hole = shares[last + 1 : place].min(initial=rim) * (place - last == values[place] - values[last])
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


def _valleys(edges: Array, rows_in_cell: float) -> list[int]:
    """The cells at which the density is clearly lower than somewhere on each side."""
    starts, sizes = _windows(len(edges) - 1, math.ceil(_LEAST_ROWS_IN_WINDOW / rows_in_cell))
    if not len(starts):
        return []
    stops, ninth = starts + sizes, 1 / (9 * sizes * rows_in_cell)
    density = sizes / (edges[stops] - edges[starts])
    # A window's length has a gamma distribution, whose cube root is normal.
    least, most = (density * (1 - ninth + sign * _VALLEY_SCORE * np.sqrt(ninth)) ** 3 for sign in (-1, 1))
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


def _pieces(hills: list[Array]) -> list[list[float]]:
    """At most one interval on each hill, chosen to hold the level in the least length."""
    if len(hills) == 1:
        start = shortest_run(hills[0], _CELLS - _SPARE_CELLS)
        return [hills[0][[start, start + _CELLS - _SPARE_CELLS]].tolist()]
    spared = np.arange(_SPARE_CELLS + 1)
    best, shares = np.where(spared, np.inf, 0), []
    for edges in hills:
        stops = np.maximum(len(edges) - 1 - spared[:, None] + spared, 0)  # by cells spared, and at the start
        lengths = edges.take(stops, mode="clip") - edges.take(spared, mode="clip")
        own = np.where(spared <= spared[:, None], lengths.clip(0), np.inf).min(axis=1)
        totals = np.where(spared <= spared[:, None], best[spared[:, None] - spared] + own, np.inf)
        best = totals.min(axis=1)
        shares.append(totals.argmin(axis=1))
    pieces: list[list[float]] = []
    left = _SPARE_CELLS
    for edges, share in zip(hills[::-1], shares[::-1], strict=True):
        cells, left = len(edges) - 1 - share[left], left - share[left]
        if cells > 0:
            start = shortest_run(edges, cells)
            joined = pieces and pieces[0][0] == edges[start + cells]
            pieces.insert(0, [edges[start], pieces.pop(0)[1] if joined else edges[start + cells]])
    return pieces


def _of_line(points: Array, levels: Array, rows: float) -> tuple[float, list[list[float]]]:
    """From the corners of a distribution function."""
    origin, span = points[0], points[-1] - points[0]
    grid = np.linspace(0, 1, _CELLS + 1)
    edges = np.interp(grid, levels, (points - origin) / span) + 1e-12 * grid  # no cell may be empty
    valleys = _COARSE * np.array(_valleys(edges[::_COARSE], _COARSE * rows / _CELLS), int)
    cuts = [0, *(cell + np.diff(edges[cell : cell + _COARSE + 1]).argmax() for cell in valleys), _CELLS]
    hills = [edges[start : stop + 1] for start, stop in itertools.pairwise(cuts)]
    # Each valley's own cell begins the next hill, and is no part of its peak.
    tops = [peak(hill[bool(place) :], rows / _CELLS) for place, hill in enumerate(hills) if len(hill) > 2]
    pieces, top = np.array(_pieces(hills)), max(tops)[1]
    inside = np.clip(top, *pieces.T)
    return origin + span * inside[np.abs(inside - top).argmin()], (origin + span * pieces).tolist()


def densest(
    values: Array,
    weights: Array,
    rows: float,
    *,
    log: bool = False,
    limits: tuple[float, float] = (-math.inf, math.inf),
    ordered: bool = True,
) -> Densest:
    """`rows` is the effective size, `limits` are the prior's, and a category is not `ordered`."""
    log = log and weights[values <= 0].sum() < 0.01 * weights.sum()  # an adjustment can leave a few strays
    used = (weights > 0) & np.isfinite(values) & ((values > 0) | (not log))
    if not used.any():
        return Densest(math.nan, [[math.nan, math.nan]], "linear")
    distinct, places = np.unique(values[used], return_inverse=True)
    shares = np.bincount(places, weights[used]) / weights[used].sum()
    whole, above = bool((distinct == np.rint(distinct)).all()), np.cumsum(shares)
    usual = np.count_nonzero((above > 0.005) & (above - shares < 0.995))
    few = usual <= _FEW_VALUES and (
        5 * len(distinct) < len(places) or (whole and np.ptp(distinct) < _FEW_VALUES)
    )
    if few or usual == 1 or not ordered:
        return _of_few_values(distinct, shares, rows, ordered=whole and ordered)
    points, levels = distinct, above - shares / 2
    if whole:
        points = np.add.outer(distinct, [-0.5, 0.5]).ravel()
        levels = np.column_stack([above - shares, above]).ravel()
    mode, pieces = _of_line(np.log(points) if log else points, levels, rows)
    found = np.r_[mode, np.ravel(pieces)]
    found = np.exp(found) if log else found
    if whole:
        found = np.r_[np.rint(found[0]), np.rint(found[1:] + np.resize([1e-6, -1e-6], len(found) - 1))]
    found = found.clip(distinct[0], distinct[-1])
    # The sample stops just short of a bound that the posterior reaches.
    inner = np.interp([0.01, 0.99], levels, points)
    for end, near, limit in zip(distinct[[0, -1]], inner, limits, strict=True):
        if abs(limit - end) <= abs(near - end):
            found[np.abs(found - end) <= 1e-6 * abs(near - end)] = limit
    return Densest(float(found[0]), found[1:].reshape(-1, 2).tolist(), "log" if log else "linear")
