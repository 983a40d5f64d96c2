"""Equally weighted draws from a weighted sample, distinct even when they outnumber it."""

import numpy as np

from hpcabc import weighted
from hpcabc.priors.transforms import ParameterSpace
from hpcabc.rows import Array

_NEIGHBOURS = 8
_NUDGE = 0.25  # of the spread of a row's nearest neighbours
_ATTEMPTS = 20
_MOST_CANDIDATES = 4000


def _neighbours(points: Array, wanted: Array, rng: np.random.Generator) -> Array:
    """For each of the rows `wanted`, its nearest few among (a sample of) the others."""
    spread = points.std(axis=0)
    standard = (points - points.mean(axis=0)) / np.where(spread > 0, spread, 1)
    pool = rng.permutation(len(points))[:_MOST_CANDIDATES]
    count = min(_NEIGHBOURS, len(pool))
    norms = (standard[pool] ** 2).sum(axis=1)
    found = [
        np.argpartition(norms - 2 * standard[part] @ standard[pool].T, count - 1, axis=1)[:, :count]
        for part in np.array_split(wanted, 1 + len(wanted) // 500)
    ]
    return pool[np.concatenate(found)]


def equal_draws(
    values: Array, weights: Array, size: int, space: ParameterSpace, rng: np.random.Generator
) -> Array:
    """Resample, then nudge each repeat among its row's neighbours, which keeps modes and ridges."""
    values, weights = values[weights > 0], weights[weights > 0]
    chosen = weighted.resample(weights, size, rng)
    draws = values[chosen]
    repeats = np.setdiff1d(np.arange(size), np.unique(chosen, return_index=True)[1])
    if not len(repeats) or not space.free:
        return draws
    line = space.to_line(values, rng)
    repeated, place = np.unique(chosen[repeats], return_inverse=True)
    near = _neighbours(line, repeated, rng)[place]
    constant = {
        name for name, column in space.columns(values).items() if name in space.free and np.ptp(column) == 0
    }
    for _ in range(_ATTEMPTS):
        mix = rng.standard_normal(near.shape)
        mix -= mix.mean(axis=1, keepdims=True)
        nudge = (
            sum(mix[:, [i]] * line[near[:, i]] for i in range(near.shape[1]))
            * _NUDGE
            / np.sqrt(near.shape[1])
        )
        unmoved = {
            name: column
            for name, column in space.columns(draws[repeats]).items()
            if name in {*space.whole, *constant}
        }
        moved = space.from_line(line[chosen[repeats]] + nudge, draws[repeats], unmoved)
        allowed = space.allows(moved)
        draws[repeats[allowed]] = moved[allowed]
        repeats, near = repeats[~allowed], near[~allowed]
        if not len(repeats):
            break
    return draws
