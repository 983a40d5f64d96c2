"""Equally weighted draws from a weighted sample, distinct even when they outnumber it."""

import math
from collections.abc import Callable

import numpy as np

from hpcabc import weighted
from hpcabc.priors.transforms import ParameterSpace
from hpcabc.rows import Array

_NEIGHBOURS = 8
_NUDGE = 0.25  # of the spread of a row's nearest neighbours
_ATTEMPTS = 20
_MOST_CANDIDATES = 4000
_MANY_REPEATS = 0.3
_BANDWIDTHS = (0.15, 0.3, 0.5, 0.7, 0.85, 0.97)

# New values for rows of the sample. Those that smooth the sample work on the unbounded scale.
Redraw = Callable[[Array, np.random.Generator], Array]


def _local_nudge(line: Array, repeated: Array, rng: np.random.Generator) -> Redraw:
    """A small step within the cloud of a row's nearest neighbours, which keeps modes and ridges."""
    spread = line.std(axis=0)
    standard = (line - line.mean(axis=0)) / np.where(spread > 0, spread, 1)
    pool = rng.permutation(len(line))[:_MOST_CANDIDATES]
    count, norms = min(_NEIGHBOURS, len(pool)), (standard[pool] ** 2).sum(axis=1)
    near = np.zeros((len(line), count), int)
    for part in np.array_split(repeated, 1 + len(repeated) // 500):
        near[part] = pool[
            np.argpartition(norms - 2 * standard[part] @ standard[pool].T, count - 1, axis=1)[:, :count]
        ]

    def redraw(rows: Array, rng: np.random.Generator) -> Array:
        mix = rng.standard_normal((len(rows), count))
        mix -= mix.mean(axis=1, keepdims=True)
        return line[rows] + sum(mix[:, [i]] * line[near[rows, i]] for i in range(count)) * _NUDGE / np.sqrt(
            count
        )

    return redraw


def _copula_step(line: Array, weights: Array, rng: np.random.Generator) -> Redraw | None:
    """A long step that keeps marginals and rank correlations, if held-out rows find the sample that smooth.

    In many dimensions a small nudge would leave each repeat an evident twin of its row.
    """
    from scipy.special import ndtri

    levels = np.column_stack([weighted.levels_in(np.argsort(column), weights) for column in line.T])
    scores = ndtri(levels.clip(1e-12, 1 - 1e-12))
    ordered, ordered_scores = np.sort(line, axis=0), np.sort(scores, axis=0)
    root = np.linalg.cholesky(np.cov(scores.T, aweights=weights) + 1e-9 * np.eye(line.shape[1]))
    rows = rng.permutation(len(line))[:2500]
    held_out, centres = np.split(rows, [len(rows) // 5])
    white = np.linalg.solve(root, scores.T).T
    tested, placed = (white[part].astype(np.float32) for part in (held_out, centres))
    products, masses = tested @ placed.T, (weights[centres] / weights[centres].max()).astype(np.float32)

    def fit(width: float) -> float:
        """The held-out rows' log density under kernels so wide, on centres shrunk to keep the variance."""
        shrinkage = math.sqrt(1 - width**2)
        exponents = products * (shrinkage / width**2)
        exponents -= (placed**2).sum(axis=1) * (shrinkage**2 / (2 * width**2))
        highest = exponents.max(axis=1)
        exponents -= highest[:, None]
        # The floor keeps clear of subnormal numbers, which are slow.
        density = np.log(np.exp(exponents.clip(-60, out=exponents), out=exponents) @ masses + 1e-38) + highest
        density -= (tested**2).sum(axis=1) / (2 * width**2) + line.shape[1] * math.log(width)
        return float(weights[held_out] @ density)

    if (width := max(_BANDWIDTHS, key=fit)) < 0.5:
        return None

    def redraw(rows: Array, rng: np.random.Generator) -> Array:
        moved = (
            scores[rows] * np.sqrt(1 - width**2) + width * rng.standard_normal(scores[rows].shape) @ root.T
        )
        columns = zip(moved.T, ordered_scores.T, ordered.T, strict=True)
        return np.column_stack([np.interp(*column, left=np.nan, right=np.nan) for column in columns])

    return redraw


def _smoother(
    values: Array,
    weights: Array,
    repeated: Array,
    many: bool,
    space: ParameterSpace,
    rng: np.random.Generator,
) -> Redraw:
    unmoved = [name for name in space.free if name in space.whole or np.ptp(space.columns(values)[name]) == 0]
    line = space.to_line(values, rng)
    smooth = many and len(values) >= 200 and line.shape[1] > 2 and not (unmoved or space.categorical)
    step = (_copula_step(line, weights, rng) if smooth else None) or _local_nudge(
        line, np.unique(repeated), rng
    )

    def redraw(rows: Array, rng: np.random.Generator) -> Array:
        old = values[rows]
        return space.from_line(step(rows, rng), old, {name: space.columns(old)[name] for name in unmoved})

    return redraw


def equal_draws(
    values: Array,
    weights: Array,
    size: int,
    space: ParameterSpace,
    rng: np.random.Generator,
    redraw: Redraw | None = None,
) -> Array:
    """Resample, then move each repeat: by `redraw`, if the fit can make new values, or else by smoothing."""
    positive = np.flatnonzero(weights)
    values, weights = values[positive], weights[positive]
    chosen = weighted.resample(weights, size, rng)
    draws = values[chosen]
    repeats = np.setdiff1d(np.arange(size), np.unique(chosen, return_index=True)[1])
    if not len(repeats) or not space.free:
        return draws
    if redraw:
        chosen = positive[chosen]
    else:
        redraw = _smoother(values, weights, chosen[repeats], len(repeats) > _MANY_REPEATS * size, space, rng)
    for _ in range(_ATTEMPTS):
        moved = redraw(chosen[repeats], rng)
        allowed = space.allows(moved)
        draws[repeats[allowed]] = moved[allowed]
        repeats = repeats[~allowed]
        if not len(repeats):
            break
    return draws
