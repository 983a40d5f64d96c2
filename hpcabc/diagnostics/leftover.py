"""What the statistics still say of the parameters, once a method has done with them.

Residuals should not depend on the statistics. Where a plain regression on the nearest rows can predict them,
the posterior is too wide or off centre, and every table of this size would give it the same fault.
"""

import numpy as np

from hpcabc import weighted
from hpcabc.regression.linear import fit_linear
from hpcabc.rows import Array

MOST_ROWS, _FEWEST_ROWS, _ROWS_PER_STATISTIC, _NARROWING = 1000, 50, 3, 4
_SURENESS = 2  # standard errors that are taken off a gain


def _gain(scores: Array, statistics: Array, observed: Array) -> Array:
    """By how much a linear fit to these rows beats the standard normal at the observation, in each column."""
    rows = len(scores)
    fit = fit_linear(statistics, scores, np.ones(rows), ridge=True)
    variance = np.mean((scores - fit.held_out) ** 2, axis=0) + 1e-12
    shift = fit(observed.clip(statistics.min(axis=0), statistics.max(axis=0))[None])[0]
    gain = float((gains := (variance - 1 - np.log(variance) + shift**2) / 2).sum())
    return gains / (gain + 1e-300) * (gain - scores.shape[1] / rows - _SURENESS * (2 * gain / rows) ** 0.5)


def information_left(
    residuals: Array, statistics: Array, weights: Array, distances: Array, observed: Array
) -> Array:
    """In nats, for each column of the residuals. All but `observed` belong to the kept rows."""
    if not residuals.size or not np.ptp(statistics, axis=0).any():
        return np.zeros(residuals.shape[1])
    scores = weighted.normal_scores(residuals)
    scores = (scores - weighted.mean(scores, weights)) / (weighted.sd(scores, weights) + 1e-12)
    order, size, found = (
        np.argsort(distances, kind="stable"),
        min(len(scores), MOST_ROWS),
        np.zeros(scores.shape[1]),
    )
    while size >= max(_FEWEST_ROWS, _ROWS_PER_STATISTIC * statistics.shape[1]):
        found = max(
            found, _gain(scores[order[:size]], statistics[order[:size]].astype(float), observed), key=np.sum
        )
        size //= _NARROWING
    return found
