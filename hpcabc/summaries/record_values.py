"""The values of a record as its density sees them: continuous, in cells, or one of a few levels."""

from dataclasses import dataclass

import numpy as np

from hpcabc.rows import Array
from hpcabc.summaries.smoothing import Smoothing

MOST_LEVELS = 12
_NARROWEST = 5e-4  # half a cell, in standard deviations; a narrower one would have no digits
_LINEAR_WITHIN = 3
_FAR = 1e4


@dataclass(frozen=True)
class RecordValue:
    """One of a record's values."""

    column: int
    smoothing: Smoothing
    levels: Array | None  # if there are few, as of a category
    floor: float  # a count of zero takes the whole lower tail; NaN if there is no such value

    @staticmethod
    def each(records: Array, rng: np.random.Generator) -> list["RecordValue"]:
        """From records by values. Those that are constant, or follow from the others, are left out."""
        found, gaps = [], np.isnan(records)
        lowest = np.nan_to_num(np.fmin.reduce(records))
        for column in Smoothing.fit(np.where(gaps, lowest, records), rng).columns.tolist():
            smoothing = Smoothing.fit((own := records[~gaps[:, column], column])[:, None], rng)
            levels, counts = np.unique(own, return_counts=True)
            is_few = len(levels) <= MOST_LEVELS and counts.min() > 1  # or there may be more, unseen
            floor = 0.0 if smoothing.steps[0] and levels[0] == 0 else np.nan
            found.append(RecordValue(column, smoothing, levels if is_few else None, floor))
        return found

    @property
    def has_cells(self) -> bool:
        return self.levels is None and bool(self.smoothing.steps[0] or np.isfinite(self.smoothing.atoms[0]))

    def _positions(self, values: Array) -> Array:
        assert self.levels is not None
        return np.searchsorted((self.levels[1:] + self.levels[:-1]) / 2, values)

    def __call__(self, records: Array) -> tuple[Array, Array, Array]:
        """As an input, which is 0 at a gap; and the two ends of its cell, or twice its value or level."""
        values, is_present = np.nan_to_num(records[..., self.column]), ~np.isnan(records[..., self.column])
        middle, *reaches = (one.reshape(values.shape) for one in self.smoothing(values.reshape(-1, 1)))
        middle = middle.clip(-_FAR, _FAR)
        within = middle.clip(-_LINEAR_WITHIN, _LINEAR_WITHIN)
        seen = (within + np.sign(middle) * np.log1p(np.abs(middle - within))) * is_present
        if self.levels is not None:
            return seen, (positions := self._positions(values)), positions
        if not self.has_cells:
            return seen, middle, middle
        low, high = middle + reaches[0].clip(-_FAR, -_NARROWEST), middle + reaches[1].clip(_NARROWEST, _FAR)
        return seen, np.where(values == self.floor, -_FAR, low), high

    def indicators(self, records: Array) -> Array:
        """Of its levels, where those are more than two."""
        if self.levels is None or len(self.levels) <= 2:
            return records[..., :0]
        values = records[..., self.column, None]
        return (self._positions(values) == np.arange(len(self.levels))) & ~np.isnan(values)
