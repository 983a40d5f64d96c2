"""Whether a posterior presses on the edge of the support that its round drew from."""

import numpy as np

from hpcabc import weighted
from hpcabc.priors.prior import Prior
from hpcabc.priors.support import Support
from hpcabc.priors.variables import Numeric
from hpcabc.rounds.support import split_modes
from hpcabc.rows import Array

_DRAWS, _NEIGHBOURS = 2000, 0.15  # the latter as a share of the draws
# A normal that is cut two standard deviations from its centre, or nearer, gives over 2%.
PRESSING = 0.015


def _pushed(points: Array) -> Array:
    """Each draw of one mode steps away from its neighbours' mean. Only one at the rim moves far."""
    spreads, axes = np.linalg.eigh(np.atleast_2d(np.cov(points.T, bias=True)))
    white = (points - points.mean(axis=0)) @ axes / np.sqrt(spreads.clip(0) + 1e-9 * spreads.max() + 1e-300)
    gaps, count = (white**2).sum(axis=1) - 2 * white @ white.T, max(1, round(_NEIGHBOURS * len(points)))
    near = np.argpartition(gaps, count - 1, axis=1)[:, :count]
    # In many dimensions every draw is at the rim, so the steps are shorter.
    return points + (points - points[near].mean(axis=1)) / points.shape[1] ** 0.5


def share_at_edge(prior: Prior, support: Support, values: Array, weights: Array) -> float:
    """The share of the posterior that leaves the support when it is pushed outwards, within the prior."""
    values = values[weighted.resample(weights, min(_DRAWS, len(values)), np.random.default_rng(0))]
    points = prior.to_unit(values)
    smooth = np.flatnonzero(
        [isinstance(one, Numeric) and not one.discrete for one in prior.variables.values()]
    )
    pushed = points.copy()
    for mode in split_modes(points[:, smooth], np.arange(len(points))) if len(smooth) else ():
        pushed[np.ix_(mode, smooth)] = _pushed(points[np.ix_(mode, smooth)]).clip(0, 1)
    outside = ~support.contains(points) | ~support.contains(pushed)
    for place, variable in enumerate(prior.variables.values()):
        for step in (-1, 1) if isinstance(variable, Numeric) and variable.discrete else ():
            beside = values + step * (np.arange(values.shape[1]) == place)
            moved = points.copy()
            moved[:, place] = prior.to_unit(beside)[:, place]
            outside |= (moved[:, place] > 0) & (moved[:, place] < 1) & ~support.contains(moved)
    return float(outside.mean())
