"""The gaps that an estimator is trained on, since it cannot know those of the observations to come."""

import numpy as np

from hpcabc.rows import Array
from hpcabc.summaries.raw_gaps import RawGaps

_PATTERNS, _MOST_VALUES = (500, 5000), 500_000  # so many that a network cannot learn them by heart
_MOST_MISSING = 0.95


def _count(width: int) -> int:
    return int(np.clip(_MOST_VALUES // width, *_PATTERNS))


def _gaps(count: int, width: int, rng: np.random.Generator) -> Array:
    """Scattered, or in runs. Few are missing more often than many, and one value always stays."""
    places, (starts, is_in_runs) = np.arange(width), rng.random((2, count, 1))
    runs = (places / width + starts) * rng.integers(1, 4, (count, 1)) % 1
    keys = np.where(is_in_runs < 0.4, runs, rng.random((count, width)))
    missing = np.ceil(_MOST_MISSING * rng.random((count, 1)) ** 2 * width).clip(max=width - 1)
    return keys.argsort(axis=1).argsort(axis=1) < missing


def plain_patterns(width: int, rng: np.random.Generator) -> Array:
    return _gaps(_count(width), width, rng)


def raw_patterns(gaps: RawGaps, rng: np.random.Generator) -> Array:
    """Records are blank, lack single values, or end early; but not where their number is data."""
    layout = gaps.layout
    count = _count(len(layout.plain) + sum(array.columns.size for array in layout.arrays))
    parts = [rng.random((count, len(layout.plain))) < 0.5 * rng.random((count, 1))]
    for array, fixed in zip(layout.arrays, gaps.fixed, strict=True):
        (records, values), kinds = array.columns.shape, rng.random((count, 1))
        blank = _gaps(count, records, rng) & (bool(fixed) or array.kind == "series")
        early = np.arange(records) >= records - blank.sum(axis=1, keepdims=True)
        blank = np.where((kinds < 0.25) & bool(fixed), early, blank)
        single = rng.integers(values, size=(count, records, 1)) == np.arange(values)
        single &= _gaps(count, records, rng)[:, :, None] & (values > 1)
        parts.append(
            np.where(((kinds > 0.7) & (values > 1))[:, :, None], single, blank[:, :, None]).reshape(count, -1)
        )
    return np.hstack(parts)
