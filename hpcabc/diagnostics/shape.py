"""Tests of whether one distribution of residuals serves all the kept rows. Each has a floor on the effect."""

import math

import numpy as np

from hpcabc.rows import Array

_NEAREST_SHARES = (1 / 24, 1 / 8, 1 / 3)
_LEAST_NEAREST = 40
_HARMLESS_GAP = 0.12  # in probability, beyond what chance gives
_HARMLESS_EXCESS = 0.03  # a share of the rows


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
