"""Raw data as a few statistics that anyone can read. Checks and figures use them."""

import itertools

import numpy as np

from hpcabc.raw_data import Layout, RawData, Records
from hpcabc.rows import Array

_LEVELS = {"lowest": 0, "10% point": 0.1, "median": 0.5, "90% point": 0.9, "highest": 1}
_MOST_PAIRED = 8  # values of a record
_LAGS = 2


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


def standardised(records: Records) -> tuple[Array, Array, Array]:
    """Each row's means and standard deviations, and its values measured by those."""
    mean = mean_of(records.values, records)
    centred = (records.values - mean[:, None]) * records.present[:, :, None]
    sd = np.sqrt(mean_of(centred**2, records))
    return mean, sd, centred / np.where(sd > 0, sd, 1)[:, None]


def autocorrelation(scores: Array, records: Records, lag: int) -> Array:
    return mean_of(scores[:, lag:] * scores[:, : max(0, scores.shape[1] - lag)], records, lag)


def describe_records(records: Records, kind: str) -> Array:
    mean, sd, scores = standardised(records)
    first, second = np.array(pairs_of(mean.shape[1]), int).reshape(-1, 2).T
    return np.hstack(
        [
            quantiles_of(records, np.array([*_LEVELS.values()])).reshape(len(mean), -1),
            mean,
            sd,
            mean_of(scores[:, :, first] * scores[:, :, second], records),
            *(autocorrelation(scores, records, lag + 1) for lag in range(_LAGS * (kind == "series"))),
        ]
    )


def describe(layout: Layout, data: RawData) -> Array:
    """The plain statistics, each array's length, and then what describes each array."""
    each = (describe_records(own, array.kind) for own, array in zip(data.arrays, layout.arrays, strict=True))
    return np.hstack([data.plain, data.lengths, *each])


def described_names(layout: Layout) -> list[list[str]]:
    """Those of the plain statistics and lengths, and then those of each array."""
    groups = [[*layout.plain_names, *(f"length of {array.name}" for array in layout.arrays)]]
    for array in layout.arrays:
        values, lags = array.value_names, range(1, 1 + _LAGS * (array.kind == "series"))
        groups.append(
            [
                *(f"{what} of {value}" for what in (*_LEVELS, "mean", "sd") for value in values),
                *(
                    f"correlation of {values[one]} and {values[other]}"
                    for one, other in pairs_of(len(values))
                ),
                *(f"lag {lag} correlation of {value}" for lag in lags for value in values),
            ]
        )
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
