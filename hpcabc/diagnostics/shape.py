"""Tests of whether one distribution of residuals serves all the kept rows. Each has a floor on the effect."""

import math

import numpy as np

from hpcabc.rows import Array

_NEAREST_SHARES = (1 / 24, 1 / 8, 1 / 3)
_LEAST_NEAREST = 40
_HARMLESS_GAP = 0.12  # in probability, beyond what chance gives
_NEIGHBOURS = 20  # on each side
_MOST_JUDGED = 1000
_HARMLESS_EXCESS, _SURE = 0.03, 5.2  # a share of the rows, and standard errors
_BEYOND, _FAR_BEYOND = 0.15, 0.5  # shares of the width of the rows' 95% range
_HARMLESS_STRAYS, _SURE_OF_STRAYS = 0.01, 3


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

    That is beyond a hard edge, between modes or off a ridge. The values are rows by one or two parameters.
    """
    rows = nearest_first[: min(_MOST_JUDGED, len(nearest_first) // 2)]
    if len(rows) < 6 * _NEIGHBOURS:
        return False
    rows, spread = rows[np.argsort(statistic[rows], kind="stable")], real[rows].std(axis=0) + 1e-300
    real, implied = (np.ascontiguousarray((values[rows] / spread).T) for values in (real, implied))
    windows = np.lib.stride_tricks.sliding_window_view(real, 2 * _NEIGHBOURS + 1, axis=1)
    others, inner = np.delete(windows, _NEIGHBOURS, axis=2), slice(_NEIGHBOURS, -_NEIGHBOURS)
    both = np.stack([real[:, inner], implied[:, inner]])
    gaps = np.square(both[..., None] - others).sum(axis=1).min(axis=2)
    signs = [gaps > np.quantile(gaps[0], 0.97)]
    if len(real) == 1:
        signs += [both[:, 0] > others[0].max(axis=1), both[:, 0] < others[0].min(axis=1)]
    usual, found = np.sum(signs, axis=2).T
    return bool(
        (found - usual > np.maximum(_HARMLESS_EXCESS * len(rows), _SURE * np.sqrt(found + usual))).any()
    )


def overshoots(real: Array, implied: Array, interval: Array, nearest_first: Array) -> bool:
    """Whether the fit implies a long tail that the rows lack, and the posterior's 95% `interval` has it too.

    A prior over many decades does that: residuals that are fair on the log scale come back as huge values.
    """
    for rows in (nearest_first[: len(real) // 3], nearest_first):
        if len(rows) >= _LEAST_NEAREST:
            low, high = np.quantile(real[rows], [0.025, 0.975])
            both, margin = np.stack([real[rows], implied[rows]]), _FAR_BEYOND * (high - low)
            usual, found = np.sum([both < low - margin, both > high + margin], axis=2).T
            sure = found - usual > _SURE_OF_STRAYS * np.sqrt(found + usual)
            harmful = np.array([low - interval[0], interval[1] - high]) > _BEYOND * (high - low)
            if (sure & harmful & (found > _HARMLESS_STRAYS * len(rows))).any():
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
