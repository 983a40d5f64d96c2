"""Signs that an array is a set or a series, or that observations are replicates."""

from collections.abc import Sequence

import numpy as np

from hpcabc import weighted
from hpcabc.rows import Array
from hpcabc.summaries.screening import critical_value, rank_features, related_statistics

FEWEST_RECORDS = 30  # with fewer, plain statistics lose little
_ROWS, _LEAST_ROWS, _FALSE_ALARMS = 500, 50, 1e-4
_FEWEST_REPLICATES, _TOO_ALIKE, _TOO_UNLIKE = 5, 0.002, 0.01  # the last two are p-values


def _differs_from_zero(values: Array) -> bool:
    """Whether the mean of any column does."""
    scores = np.abs(values.sum(axis=0)) / np.sqrt((values**2).sum(axis=0) + 1e-300)
    return bool((scores > critical_value(scores.size, _FALSE_ALARMS)).any())


def _lag_correlations(centred: Array) -> Array:
    products = [(centred[:, lag:] * centred[:, :-lag]).sum(axis=1) for lag in (1, 2)]
    return np.hstack(products) / np.tile((centred**2).sum(axis=1) + 1e-300, 2)


def apparent_structure(records: Array, parameters: Array) -> tuple[str | None, bool]:
    """Of an array, as rows by records by values; and whether that is sure.

    It is sure where all records have one distribution. With a trend, it may as well be a spectrum.
    """
    records, targets = records[:_ROWS].astype(float), rank_features(parameters[:_ROWS])
    if len(records) < _LEAST_ROWS or records.shape[1] < FEWEST_RECORDS:
        return None, False
    ranks = weighted.mid_levels(records.reshape(-1, records.shape[2])).reshape(records.shape)
    centred = ranks - ranks.mean(axis=1, keepdims=True)
    shuffled = centred[:, np.random.default_rng(0).permutation(centred.shape[1])]
    ordered, unordered = _lag_correlations(centred), _lag_correlations(shuffled)
    has_order = _differs_from_zero(np.hstack([ordered - unordered, ordered**2 - unordered**2]))
    if not related_statistics(
        targets, np.hstack([ranks.mean(axis=1), ranks.std(axis=1), ordered]), _FALSE_ALARMS
    ).any():
        return None, False
    # A value that is the same in every row is a covariate, whose records differ by design.
    own = centred[:, :, np.ptp(records, axis=0).any(axis=0)].reshape(len(records), -1)
    is_even = not _differs_from_zero(
        np.hstack([own, *(own * target[:, None] for target in targets.T[: parameters.shape[1]])])
    )
    return "series" if has_order else "set" if is_even else None, is_even


def look_like_replicates(means: Sequence[Array], sds: Sequence[Array], prior_sd: Array) -> bool:
    """Whether posteriors agree with one value of the parameters, and are too alike for separate draws."""
    variance = np.mean(np.square(sds), axis=0)
    learned = variance < prior_sd**2 / 2
    if len(means) < _FEWEST_REPLICATES or not learned.any():
        return False
    from scipy.special import chdtr, chdtrc  # only now, or every quick fit would wait for the import

    squares, variance = len(means) * np.var(means, axis=0)[learned], variance[learned]
    freedom = (len(means) - 1) * learned.sum()
    as_one, as_many = (
        np.sum(squares / (variance + 1e-300)),
        np.sum(squares / (prior_sd[learned] ** 2 - variance)),
    )
    return bool(chdtrc(freedom, as_one) > _TOO_UNLIKE and chdtr(freedom, as_many) < _TOO_ALIKE)
