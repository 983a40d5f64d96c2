"""Raw data as a few statistics that anyone can read. Checks and figures use them."""

import itertools

import numpy as np

from hpcabc.raw_data import Layout, RawData, Records
from hpcabc.rows import Array
from hpcabc.summaries.screening import rank_features, related_statistics

_LEVELS = {"lowest": 0, "10% point": 0.1, "median": 0.5, "90% point": 0.9, "highest": 1}
_MOST_PAIRED = 8  # values of a record
_LAGS = 2
_FALSE_ALARMS = 1e-3


def pairs_of(count: int) -> list[tuple[int, int]]:
    return list(itertools.combinations(range(min(count, _MOST_PAIRED)), 2))


def mean_of(values: Array, records: Records, skipped: int = 0) -> Array:
    """`values` is rows by records by anything, less the first `skipped` records. Of no records it is 0."""
    present = records.present[:, skipped:].astype(values.dtype)
    return (present[:, None] @ values)[:, 0] / np.maximum(present.sum(axis=1), 1)[:, None]


def quantiles_of(records: Records, levels: Array) -> Array:
    """Rows by levels by values."""
    ordered = np.sort(np.where(records.present[:, :, None], records.values, np.inf), axis=1)
    ordered[records.lengths == 0] = 0
    places = (np.maximum(records.lengths - 1, 0)[:, None] * levels)[:, :, None]
    below, above = (np.take_along_axis(ordered, side(places).astype(int), 1) for side in (np.floor, np.ceil))
    return below + (above - below) * (places % 1)


def scores_of(records: Records, mean: Array, sd: Array) -> Array:
    """Each row's values, measured by its own mean and spread. A gap is 0."""
    centred = np.nan_to_num(records.values - mean[:, None]) * records.present[:, :, None]
    return centred / np.where(sd > 0, sd, 1)[:, None]


def moments_of(records: Records) -> tuple[Array, Array]:
    """Each row's means and standard deviations."""
    mean = mean_of(records.values, records)
    return mean, np.sqrt(mean_of((records.values - mean[:, None]) ** 2, records))


def autocorrelation(scores: Array, records: Records, lag: int) -> Array:
    return mean_of(scores[:, lag:] * scores[:, : max(0, scores.shape[1] - lag)], records, lag)


def correlations_of(records: Records, kind: str) -> Array:
    """Between the values of a record, and then between the steps of a series."""
    scores = scores_of(records, *moments_of(records.as_set()))
    first, second = np.array(pairs_of(scores.shape[2]), int).reshape(-1, 2).T
    lagged = (autocorrelation(scores, records, lag + 1) for lag in range(_LAGS * (kind == "series")))
    return np.hstack([mean_of(scores[:, :, first] * scores[:, :, second], records), *lagged])


def describe_records(records: Records, kind: str) -> Array:
    quantiles = quantiles_of(whole := records.as_set(), np.array([*_LEVELS.values()]))
    return np.hstack(
        [quantiles.reshape(len(quantiles), -1), *moments_of(whole), correlations_of(records, kind)]
    )


def describe(layout: Layout, data: RawData) -> Array:
    """The plain statistics, each array's length, and then what describes each array."""
    each = (describe_records(own, array.kind) for own, array in zip(data.arrays, layout.arrays, strict=True))
    return np.hstack([data.plain, data.lengths, *each])


def correlation_names(values: list[str], kind: str) -> list[str]:
    lags = range(1, 1 + _LAGS * (kind == "series"))
    return [
        *(f"correlation of {values[one]} and {values[other]}" for one, other in pairs_of(len(values))),
        *(f"lag {lag} correlation of {value}" for lag in lags for value in values),
    ]


def described_names(layout: Layout) -> list[list[str]]:
    """Those of the plain statistics and lengths, and then those of each array."""
    groups = [[*layout.plain_names, *(f"length of {array.name}" for array in layout.arrays)]]
    for array in layout.arrays:
        each = (f"{what} of {value}" for what in (*_LEVELS, "mean", "sd") for value in array.value_names)
        groups.append([*each, *correlation_names(array.value_names, array.kind)])
    return groups


def extreme_columns(layout: Layout) -> Array:
    """Of `describe`: each value's lowest and highest. Unlike the others, they mean the same at any length."""
    sizes = list(map(len, described_names(layout)))
    return np.concatenate(
        [
            start + level * array.columns.shape[1] + np.arange(array.columns.shape[1])
            for start, array in zip(np.cumsum(sizes), layout.arrays, strict=False)
            for level in (0, len(_LEVELS) - 1)
        ]
    )


def covariate_columns(records: Records, kind: str, columns: list[int], parameters: Array) -> list[int]:
    """Those of a record's values that, even together, show no relation to the parameters.

    Their density would add nothing but its errors, and the observed ones may have been chosen by design.
    """
    found, targets = list[int](), rank_features(parameters)
    for column in columns:
        own = records._replace(values=records.values[:, :, [*found, column]])
        # Rounded, or the last digits of a design that is the same in every row would count.
        described = describe_records(own, kind).astype(np.float32)
        if len(found) + 1 < len(columns) and not related_statistics(targets, described, _FALSE_ALARMS).any():
            found.append(column)
    return found
