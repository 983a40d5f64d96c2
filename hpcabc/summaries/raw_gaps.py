"""Gaps in observed sets and series. The table's rows get the same, so that like is compared with like."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hpcabc.raw_data import Layout, RawData, Records
from hpcabc.rows import Array, scramble


def _filled_up(mask: Array, size: int, kind: str, with_gaps: bool) -> Array:
    if kind == "set" and len(mask) and not with_gaps:
        return np.resize(mask, (size, mask.shape[1]))
    return np.pad(mask, [(0, size - len(mask)), (0, 0)], constant_values=with_gaps)


@dataclass(frozen=True)
class RawGaps:
    layout: Layout
    fixed: Array  # each array's length, or 0 where that varies and so is data
    channels: Array  # arrays by arrays: the series that are equally long in every row
    codes: Array  # for a missing plain statistic: far from any that is present, so that a fit can tell
    cuts: bool  # whether rows lose the records by which an observation is shorter
    patterns: Array  # by all the values of a row

    @staticmethod
    def of(layout: Layout, sample: RawData, *, cuts: bool) -> "RawGaps":
        """With no patterns yet."""
        lengths, is_series = sample.lengths, np.array([one.kind == "series" for one in layout.arrays])
        channels = (lengths[:, None] == lengths[:, :, None]).all(axis=0) & is_series & is_series[:, None]
        codes = sample.plain.min(axis=0) - np.ptp(sample.plain, axis=0) / 2
        return RawGaps(
            layout, lengths[0] * (np.ptp(lengths, axis=0) == 0), channels, codes, cuts, np.zeros(0)
        )

    def aligned(self, data: RawData) -> RawData:
        """A channel that ends before the others has gaps there."""
        arrays = []
        for own, others in zip(data.arrays, self.channels, strict=True):
            lengths = np.maximum(own.lengths, (data.lengths * others).max(axis=1))
            more = [(0, 0), (0, max(0, lengths.max() - own.values.shape[1])), (0, 0)]
            before, after = (Records(np.pad(own.values, more), count) for count in (own.lengths, lengths))
            is_gap = (after.present & ~before.present)[:, :, None]
            arrays.append(after._replace(values=np.where(is_gap, np.nan, after.values)))
        return RawData(data.plain, arrays)

    def growth(self, data: RawData) -> float:
        """By how many times an outcome is longer than the rows."""
        return float(np.max(data.lengths[:, self.fixed > 0] / self.fixed[self.fixed > 0], initial=1))

    def _pattern(self, outcome: RawData, stretch: int) -> Array:
        parts = [np.isnan(outcome.plain[0])]
        for array, own, fixed in zip(self.layout.arrays, outcome.arrays, self.fixed, strict=True):
            size, length = fixed or len(array.columns), own.lengths[0]
            mask = np.isnan(own.values[0, :length])[stretch * size * (stretch * size < length) :][:size]
            mask = _filled_up(mask, size, array.kind, bool(self.cuts and length < fixed))
            mask[-1] &= not (length > size and mask[-1].all())  # or the rows would end early
            parts.append(np.pad(mask, [(0, len(array.columns) - size), (0, 0)]).ravel())
        return np.concatenate(parts)

    def like(self, observed: Sequence[RawData]) -> "RawGaps":
        """An outcome that is longer than the rows gives a pattern for each stretch of it."""
        patterns = []
        for data in map(self.aligned, observed):
            for outcome in (data.take(slice(row, row + 1)) for row in range(len(data))):
                patterns += [self._pattern(outcome, at) for at in range(int(np.ceil(self.growth(outcome))))]
        return replace(self, patterns=np.unique(patterns, axis=0))

    def can_match(self, data: RawData) -> bool:
        """No row can be cut to more records than it has, and with none it would have nothing to summarise."""
        return not self.cuts or bool(
            (((data.lengths <= self.fixed) & (data.lengths > 0)) | (self.fixed == 0)).all()
        )

    def punched(self, data: RawData, rows: Array) -> RawData:
        """Each of these rows of the table with one of the patterns, as NaN."""
        codes = scramble(rows ^ (0x5A5A << 48))
        ends = np.cumsum([len(self.layout.plain), *(array.columns.size for array in self.layout.arrays)])
        plain, *masks = np.split(self.patterns[codes % len(self.patterns)], ends[:-1], axis=1)
        arrays = []
        for array, own, mask in zip(self.layout.arrays, data.arrays, masks, strict=True):
            count = min(own.values.shape[1], len(array.columns))
            if array.kind == "set":  # which a simulator may have sorted
                steps = np.arange(own.values.shape[1], dtype=np.uint64)
                own = own.in_order_of(scramble((codes[:, None] + steps).ravel()).reshape(len(rows), -1))
            values = own.values.copy()
            values[:, :count][mask.reshape(-1, *array.columns.shape)[:, :count]] = np.nan
            arrays.append(own._replace(values=values))
        return self.aligned(self.layout.without_blanks(RawData(np.where(plain, np.nan, data.plain), arrays)))

    def as_fitted(self, data: RawData) -> RawData:
        return replace(self.aligned(data), plain=np.where(np.isnan(data.plain), self.codes, data.plain))

    def in_rows(self, with_lengths: Array, rows: Array) -> Array:
        found = with_lengths.copy()
        if (usable := ~np.isnan(with_lengths[:, -1])).any():
            data = self.as_fitted(self.punched(self.layout(with_lengths[usable]), rows[usable]))
            found[usable] = self.layout.as_rows(data)
        return found
