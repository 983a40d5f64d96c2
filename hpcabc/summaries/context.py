"""What a record's density is told of the records before it. None of it depends on the parameters."""

import numpy as np

from hpcabc.rows import Array
from hpcabc.summaries.describing import pairs_of

NEAR_LAGS = 8
_MEMORIES = (4, 16)  # steps, of a series' moving averages
_WAVES = 6  # cosines of time, from which the parameters can make any smooth curve
_THRESHOLDS = np.array([-1, 0, 1], np.float32)


def _steps(values: Array) -> Array:
    return np.broadcast_to(np.arange(values.shape[1], dtype=np.float32)[:, None], (*values.shape[:2], 1))


def _running_mean(values: Array) -> Array:
    return (values.cumsum(axis=1) - values) / np.maximum(_steps(values), 1)


def _moving_average(values: Array, steps: float) -> Array:
    from scipy.signal import lfilter

    return lfilter([0, 1 / steps], [1, 1 / steps - 1], values, axis=1)


def _spread(mean: Array, mean_square: Array) -> Array:
    return np.sqrt(np.maximum(mean_square - mean**2, 0))


def _lags(values: Array) -> list[Array]:
    return [
        np.pad(values, [(0, 0), (lag, 0), (0, 0)])[:, : values.shape[1]] for lag in range(1, NEAR_LAGS + 1)
    ]


def _last_present(gaps: Array) -> Array:
    return np.maximum.accumulate(np.where(gaps, 0, _steps(gaps)), axis=1)


def carried_forward(values: Array, gaps: Array) -> Array:
    return np.take_along_axis(values, _last_present(gaps).astype(int), axis=1)


def of_gaps(carried: Array, gaps: Array) -> Array:
    """Where a series' recent gaps are, and the values by which a linear filter can make up for each."""
    flags, values = _lags(gaps.astype(np.float32)), _lags(carried)
    products = [flag * value for flag, value in zip(flags, values, strict=True)]
    waited = _lags(np.log1p(_steps(gaps) - _last_present(gaps)))[0]
    return np.concatenate([*flags, *products, *(flag * values[0] for flag in flags[1:]), waited], axis=2)


def of_series(values: Array, span: int) -> list[Array]:
    """Each is rows by records by something. Time stands still after the `span` that the table has."""
    steps, parts = _steps(values), _lags(values)
    parts += [3.4 * np.minimum(steps / span, 1) - 1.7, np.exp(-steps / 2), np.exp(-steps / 6)]
    changes = np.abs(values - parts[0])
    parts += [_moving_average(changes, memory) for memory in _MEMORIES]
    mean, waves = (
        _running_mean(values),
        np.cos(np.minimum(steps / span, 1) * np.pi * np.arange(1, 1 + _WAVES)),
    )
    parts += [_moving_average(values, _MEMORIES[1]), _spread(mean, _running_mean(values**2))]
    return [*parts, np.concatenate([mean, waves], axis=2)]


def of_set(values: Array) -> list[Array]:
    """The number of the records before, and their moments. These show an effect that all records share."""
    mean, (first, second) = _running_mean(values), np.array(pairs_of(values.shape[2]), int).reshape(-1, 2).T
    spread = _spread(mean, _running_mean(values**2))
    products = (
        _running_mean(values[:, :, first] * values[:, :, second]) - mean[:, :, first] * mean[:, :, second]
    )
    shares = _running_mean(np.tanh(2 * (values[..., None] - _THRESHOLDS)).reshape(*values.shape[:2], -1))
    correlations = products / (spread[:, :, first] * spread[:, :, second] + 0.01)
    return [1 / (1 + _steps(values)), (1 + _steps(values)) ** -0.5, shares, correlations, spread, mean]
