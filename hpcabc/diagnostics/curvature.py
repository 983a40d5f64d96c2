"""A second opinion on an adjustment: a fit to the same rows whose mean and spread may both bend."""

import numpy as np

from hpcabc import weighted
from hpcabc.regression.linear import fit_linear
from hpcabc.rows import Array

_MEAN_DEGREE, _SPREAD_DEGREE, _ROWS_PER_TERM = 3, 2, 12
_MOST_ROWS, _FOLDS, _STEPS = 2000, 4, 6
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
    terms = np.hstack([np.vander(mine[:, 0], degree + 1), others])
    bends = np.hstack([others**2, others * mine])
    return (
        np.hstack([terms, bends])
        if (terms.shape[1] + bends.shape[1]) * _ROWS_PER_TERM <= len(places)
        else terms
    )


def _inverse(products: Array) -> Array:
    """Tied statistics can make terms equal, and a trace of a ridge keeps that solvable."""
    return np.linalg.inv(products + 1e-9 * np.trace(products) * np.eye(len(products)))


def _at_observation(response: Array, mean_terms: Array, spread_terms: Array) -> tuple[Array, float]:
    """Its 95% interval, under normal and under its own residuals, and its ends' standard error.

    The terms have a last row for the observation. The fit is by Fisher scoring.
    """
    (mean_terms, mean_at), (spread_terms, spread_at) = (
        (one[:-1], one[-1]) for one in (mean_terms, spread_terms)
    )
    spread_inverse = _inverse(spread_terms.T @ spread_terms)
    unbiased = 1 - mean_terms.shape[1] / len(response)
    spread = np.zeros(spread_terms.shape[1])
    for _ in range(_STEPS):
        precision = np.exp(-(spread_terms @ spread).clip(-8, 4))
        mean_inverse = _inverse((mean_terms.T * precision) @ mean_terms)
        mean = mean_inverse @ (mean_terms.T @ (precision * response))
        residuals = (response - mean_terms @ mean) * np.sqrt(precision / unbiased)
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
    places, spread = _places(parameters, offsets), parameters.std(axis=0)
    # Normal scores suit a skewed parameter, and its own scale suits one whose kept rows end abruptly.
    for responses, inputs in (
        (weighted.normal_scores(parameters), weighted.normal_scores(places) / 2),
        ((parameters - parameters.mean(axis=0)) / np.where(spread > 0, spread, 1), places),
    ):
        for own, (values, response) in enumerate(zip(parameters.T, responses.T, strict=True)):
            terms = _terms(inputs, own, _MEAN_DEGREE), _terms(inputs, own, _SPREAD_DEGREE)
            ends, error = _at_observation(response, *terms)
            ends = np.interp(ends, np.sort(response), np.sort(values))
            shifts = np.abs(ends - intervals[:, own]).max(axis=1)
            moved[own] |= (shifts > max(_HARMLESS_SHIFT, _SURE * error) * np.ptp(ends, axis=1)).all()
    return moved
