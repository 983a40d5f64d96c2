"""Records as their networks take them: in segments, each of which is from one row."""

from typing import Any, NamedTuple

import numpy as np

from hpcabc.rows import Array

FAR_LAGS = 40


class Segments(NamedTuple):
    """Like `Inputs`. In all but the features, the records' index runs fastest."""

    features: Any  # of the row
    context: Any
    history: Any  # of a series: each channel, from `FAR_LAGS` steps before the segment
    values: Any  # both ends of each one's cell
    weights: Any  # how often each value counts, which is never for padding or a gap


class ValueShape(NamedTuple):
    context: int  # how much of the context it sees, which grows with the values before it
    levels: int
    has_cells: bool


class RecordShape(NamedTuple):
    features: int
    values: list[ValueShape]
    unsloped: int  # the first so many of the context have no linear term in the mean
    channels: int  # of a series; 0 for a set


def cut(values: Array, size: int, before: int = 0) -> Array:
    """From rows by records by anything to segments by (anything by records). Each reaches back `before`."""
    padded = np.pad(values.astype(np.float32), [(0, 0), (before, -values.shape[1] % size), (0, 0)])
    width = size + max(before - 1, 0)
    windows = np.lib.stride_tricks.sliding_window_view(padded, width, axis=1)[:, ::size]
    windows = windows[:, : -(-values.shape[1] // size)]
    return windows.reshape(len(values) * windows.shape[1], values.shape[2] * width)
