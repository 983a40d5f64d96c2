"""A second opinion on an adjustment: a fit to the same rows whose mean and spread may both bend.

It works on ranks, so no transform of a parameter or a statistic can mislead it.
"""

import numpy as np

from hpcabc import weighted
from hpcabc.inference.linear import fit_linear
from hpcabc.rows import Array

_MEAN_DEGREE, _SPREAD_DEGREE, _ROWS_PER_TERM = 5, 2, 12
_MOST_ROWS, _FOLDS, _STEPS = 2000, 4, 8
_ENDS, _NORMAL_ENDS = [0.025, 0.975], np.array([-1.96, 1.96])
_HARMLESS_SHIFT, _SURE = 0.2, 2.5  # a share of the interval's width, and standard errors


def _places(parameters: Array, offsets: Array) -> Array:
    """From -1 to 1: where each row lies along each parameter's linear trend, and lastly the observation.

    A row's trend comes from other rows, and has no intercept, which would give away the row's own value.
    """
    along, folds = np.zeros((len(offsets) + 1, parameters.shape[1])), np.arange(len(offsets)) % _FOLDS
    for fold in range(_FOLDS):
        others = folds != fold
        slopes = fit_linear(offsets[others], parameters[others], np.ones(others.sum()), ridge=True).slopes
        along[:-1][~others] = offsets[~others] @ slopes
    return 2 * weighted.mid_levels(along) - 1


def _terms(places: Array, own: int, degree: int) -> Array:
    """Powers of a parameter's own prediction, and as many terms in the others as the rows allow."""
    mine, others = places[:, [own]], np.delete(places, own, axis=1)
    terms = np.hstack([mine ** np.arange(degree + 1), others])
    bends = np.hstack([others**2, others * mine])
    return (
        np.hstack([terms, bends])
        if (terms.shape[1] + bends.shape[1]) * _ROWS_PER_TERM <= len(places)
        else terms
    )


def _at_observation(scores: Array, mean_terms: Array, spread_terms: Array) -> tuple[Array, float]:
    """The scores' 95% interval, under normal and under their own residuals, and its ends' standard error.

    The terms have a last row for the observation. The fit is by Fisher scoring.
    """
    (mean_terms, mean_at), (spread_terms, spread_at) = (
        (one[:-1], one[-1]) for one in (mean_terms, spread_terms)
    )
    spread_inverse, unbiased = (
        np.linalg.pinv(spread_terms.T @ spread_terms),
        1 - mean_terms.shape[1] / len(scores),
    )
    spread = np.zeros(spread_terms.shape[1])
    for _ in range(_STEPS):
        precision = np.exp(-(spread_terms @ spread).clip(-8, 4))
        mean_inverse = np.linalg.pinv((mean_terms.T * precision) @ mean_terms)
        mean = mean_inverse @ (mean_terms.T @ (precision * scores))
        residuals = (scores - mean_terms @ mean) * np.sqrt(precision / unbiased)
        spread += spread_inverse @ (spread_terms.T @ np.minimum(residuals**2 - 1, 5))
    sd = np.exp(np.clip(spread_at @ spread, -8, 4) / 2)
    variance = mean_at @ mean_inverse @ mean_at / sd**2 + 1.96**2 / 2 * spread_at @ spread_inverse @ spread_at
    ends = np.array([_NORMAL_ENDS, np.quantile(residuals, _ENDS)])
    return mean_at @ mean + sd * ends, float(np.sqrt(variance) / np.ptp(_NORMAL_ENDS))


def moved_by_curvature(parameters: Array, offsets: Array, intervals: Array) -> Array:
    """For each parameter, whether that fit puts an end of its 95% interval elsewhere.

    `offsets` are the rows' statistics less the observed ones.
    """
    rows = slice(None, None, -(-len(parameters) // _MOST_ROWS))
    parameters, offsets = parameters[rows], offsets[rows]
    moved = np.zeros(parameters.shape[1], bool)
    if len(parameters) < _ROWS_PER_TERM * (_MEAN_DEGREE + parameters.shape[1]):
        return moved
    scores = weighted.normal_scores(parameters)
    places = _places(parameters, offsets)
    for own, (values, score) in enumerate(zip(parameters.T, scores.T, strict=True)):
        ends, error = _at_observation(
            score, _terms(places, own, _MEAN_DEGREE), _terms(places, own, _SPREAD_DEGREE)
        )
        ends = np.interp(ends, np.sort(score), np.sort(values))
        shifts = np.abs(ends - intervals[:, own]).max(axis=1)
        moved[own] = (shifts > max(_HARMLESS_SHIFT, _SURE * error) * np.ptp(ends, axis=1)).all()
    return moved
