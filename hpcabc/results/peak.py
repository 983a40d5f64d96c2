"""The top of one hill of a density, from the edges of cells that have equal mass."""

import functools
import math
from typing import Any

import numpy as np

from hpcabc.rows import Array

_SHARES = (0.9, 0.75, 0.6, 0.4, 0.25, 0.15, 0.08)
_PARTS, _LEAST_ROWS_IN_PART = 10, 3
_POOR_FIT = 2.7  # standard deviations of χ², which it passes about once in sixty times
_KNEES, _PRICE_OF_KNEE = np.array([0.002, 0.01, 0.04, 0.16]), 3.0  # in the window's widths; in χ²
_ALL_KNEES, _FROM_END = np.c_[np.r_[1, _KNEES, _KNEES]], np.c_[np.r_[0, 0 * _KNEES, 1 + 0 * _KNEES]]
_IS_STRAIGHT = np.c_[np.arange(len(_ALL_KNEES)) == 0]
_SMALL_PARTS, _TRIALS = 0.5 ** np.arange(1, 5) / _PARTS, np.linspace(0, 1, 401)
_POWERS, _RIDGE = np.arange(3), 1e-12 * np.eye(3)


def shortest_run(edges: Array, cells: int) -> int:
    """The start of the shortest run of so many cells."""
    return int((edges[cells:] - edges[: len(edges) - cells]).argmin())


@functools.cache
def _levels(halvings: int) -> Array:
    """Even parts of a window. The outer ones are halved again and again, to show a steep side."""
    small = _SMALL_PARTS[:halvings]
    return np.sort(np.r_[np.linspace(0, 1, _PARTS + 1), small, 1 - small])


def _on_scales(places: Array, scales: Any = slice(None)) -> Array:
    """Places from 0 to 1 as they are, and then on log scales from either end, which suit a skewed hill."""
    bent = np.log1p(np.abs(_FROM_END[scales] - places) / _ALL_KNEES[scales])
    return np.where(_IS_STRAIGHT[scales], places, bent)


def _parabola(cuts: Array, rows: Array, trials: Array) -> tuple[Array, float]:
    """The log density of rows at the trials, by a parabola on the scale that fits best; and its χ²."""
    heights = np.log(rows / (cuts[1:] - cuts[:-1])) - 0.5 / np.maximum(rows, 1)  # less the bias of a few rows
    ends = _on_scales((cuts - cuts[0]) / (width := cuts[-1] - cuts[0]))
    design = ((ends[:, 1:] + ends[:, :-1]) / 2)[:, :, None] ** _POWERS
    weighed = design.swapaxes(1, 2) * rows
    parabolas = np.linalg.solve(weighed @ design + _RIDGE, weighed @ heights[:, None])
    misfits = (heights - (design @ parabolas)[:, :, 0]) ** 2 @ rows
    misfits[1:] += _PRICE_OF_KNEE
    best = misfits.argmin()
    (level, slope, bend), wanted = parabolas[best, :, 0], _on_scales((trials - cuts[0]) / width, best)
    return level + wanted * (slope + wanted * bend), float(misfits[best])


def peak(edges: Array, rows_in_cell: float) -> tuple[float, float]:
    """A hill's log height and its place, from the widest parabola that fits its log density."""
    numbers = np.arange(len(edges), dtype=float)
    for share in _SHARES:
        cells = max(1, round(share * (len(edges) - 1)))
        start, rows = shortest_run(edges, cells), cells * rows_in_cell
        levels = _levels(np.count_nonzero(_SMALL_PARTS * rows >= _LEAST_ROWS_IN_PART))
        cuts = np.interp(start + cells * levels, numbers, edges)
        trials = np.interp(start + cells * _TRIALS, numbers, edges)
        fitted, misfit = _parabola(cuts, rows * (levels[1:] - levels[:-1]), trials)
        noise, freedom = math.sqrt(_PARTS / rows), len(levels) - 4
        # Where the density is as good as level up to the sample's end, the mode is at that end.
        for end in (0, -1):
            if abs(edges[end] - cuts[end]) < 0.03 * (cuts[-1] - cuts[0]):
                trials[end], fitted[end] = edges[end], fitted[end] + noise / 2
        # A shortest run has its low ground at its cuts, so a top there means that the parabola is wrong.
        top = trials[fitted.argmax()]
        misplaced = top in (trials[0], trials[-1]) and top not in (edges[0], edges[-1])
        if (misfit < freedom + _POOR_FIT * math.sqrt(2 * freedom) and not misplaced) or rows < 5 * _PARTS:
            break
    return fitted.max() - 2 * noise, trials[fitted.argmax()]
