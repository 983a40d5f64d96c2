"""Tests of whether one distribution of residuals serves all the kept rows. Each has a floor on the effect."""

import math

import numpy as np

from hpcabc.rows import Array

_NEAREST_SHARES = (1 / 24, 1 / 8, 1 / 3)
_LEAST_NEAREST = 40
_HARMLESS_GAP = 0.12  # in probability, beyond what chance gives
_NEIGHBOURS = 20  # on each side
_MOST_TESTED = 1000
_HARMLESS_EXCESS, _SURE = 0.03, 5.2  # a share of the rows, and standard errors


def changes_shape(levels: Array, nearest_first: Array, false_alarms: float) -> bool:
    """Kuiper's test of the nearest rows against all. It sees a change of place, of spread and of modes."""
    critical = math.sqrt(math.log(45 * len(_NEAREST_SHARES) / false_alarms) / 2)
    for share in _NEAREST_SHARES:
        if (size := round(share * len(levels))) >= _LEAST_NEAREST:
            gap = np.ptp(np.sort(levels[nearest_first[:size]]) - np.arange(size) / size)
            noise = math.sqrt(1 / size - 1 / len(levels))
            if gap > max(critical * noise, _HARMLESS_GAP + 1.25 * noise):
                return True
    return False


def lands_apart(real: Array, implied: Array, statistic: Array, nearest_first: Array) -> bool:
    """Whether the fit implies values where rows with a like statistic have none.

    That is beyond a hard edge, or between modes.
    """
    rows = nearest_first[: min(_MOST_TESTED, len(nearest_first) // 2)]
    if len(rows) < 6 * _NEIGHBOURS:
        return False
    rows = rows[np.argsort(statistic[rows], kind="stable")]
    windows = np.lib.stride_tricks.sliding_window_view(real[rows], 2 * _NEIGHBOURS + 1)
    others, inner = np.delete(windows, _NEIGHBOURS, axis=1), rows[_NEIGHBOURS:-_NEIGHBOURS]
    both = np.stack([real[inner], implied[inner]])
    gaps = np.abs(both[..., None] - others).min(axis=2)
    signs = [gaps > np.quantile(gaps[0], 0.97), both > others.max(axis=1), both < others.min(axis=1)]
    usual, found = np.sum(signs, axis=2).T
    return bool(
        (found - usual > np.maximum(_HARMLESS_EXCESS * len(rows), _SURE * np.sqrt(found + usual))).any()
    )


def differs_in_counts(real: Array, implied: Array, nearest_first: Array) -> bool:
    """Whether the fit implies other whole numbers than the nearest rows have, by a chi-squared test."""
    for share in _NEAREST_SHARES:
        rows = nearest_first[: max(_LEAST_NEAREST, round(share * len(real)))]
        values, places = np.unique([real[rows], implied[rows]], return_inverse=True)
        first, second = (np.bincount(own, minlength=len(values)) for own in places.reshape(2, -1))
        if 1 < len(values) <= len(rows) / 10:
            squares, freedom = ((first - second) ** 2 / (first + second)).sum(), len(values) - 1
            score = ((squares / freedom) ** (1 / 3) - 1 + 2 / (9 * freedom)) / math.sqrt(2 / (9 * freedom))
            if score > 3 and np.abs(first - second).max() > _HARMLESS_EXCESS * len(rows):
                return True
    return False
