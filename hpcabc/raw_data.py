"""Raw data: arrays that are sets or series of records, beside any plain statistics."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hpcabc.rows import Array

# In a row with lengths, NaN means that the row failed. So there, this stands for a missing value.
_GAP = float(np.finfo(np.float32).min)


class Records(NamedTuple):
    """One set or series in each of several rows."""

    values: Array  # rows by records by values; NaN at a gap, and zero after a row's last record
    lengths: Array

    @property
    def present(self) -> Array:
        return np.arange(self.values.shape[1]) < self.lengths[:, None]

    def take(self, rows: Array | slice) -> "Records":
        lengths = self.lengths[rows]
        return Records(self.values[rows, : max(1, lengths.max(initial=0))], lengths)

    def in_order_of(self, keys: Array) -> "Records":
        """`keys` is rows by records."""
        order = np.argsort(np.where(self.present, keys, np.inf), axis=1, kind="stable")
        return Records(np.take_along_axis(self.values, order[:, :, None], axis=1), self.lengths)

    def without_blanks(self, kind: str) -> "Records":
        """A set does without the records that have no value at all, and a series ends at its last value."""
        kept = self.present & ~np.isnan(self.values).all(axis=2)
        if kind == "series":
            kept = np.logical_or.accumulate(kept[:, ::-1], axis=1)[:, ::-1]
        zeroed = self._replace(values=np.where(kept[:, :, None], self.values, 0))
        return Records(zeroed.in_order_of(~kept).values, kept.sum(axis=1)).take(slice(None))

    def as_set(self) -> "Records":
        """Without blank records, and with the mean at the gaps of the others.

        That is for features that need whole records. Simulations get the same gaps, so it is no guess.
        """
        if not np.isnan(self.values).any():
            return self
        values, _ = kept = self.without_blanks("set")
        known = (~np.isnan(values) & kept.present[:, :, None]).sum(axis=1, keepdims=True)
        means = np.nansum(values, axis=1, keepdims=True) / known.clip(1)
        return kept._replace(values=np.where(np.isnan(values), means, values))

    def bridged(self) -> "Records":
        """A series with a line across each gap, for the same purpose."""
        if not (gaps := np.isnan(self.values)).any():
            return self
        known, count = ~gaps & self.present[:, :, None], self.values.shape[1]
        values, steps = np.where(known, self.values, 0), np.arange(count)[:, None]
        before = np.maximum.accumulate(np.where(known, steps, -1), axis=1)
        after = np.minimum.accumulate(np.where(known, steps, count)[:, ::-1], axis=1)[:, ::-1]
        before, after = np.where(before < 0, after, before), np.where(after == count, before, after)
        first, last = (np.take_along_axis(values, end.clip(0, count - 1), 1) for end in (before, after))
        line = first + (last - first) * (steps - before) / np.maximum(after - before, 1)
        return self._replace(values=np.where(gaps, line, self.values))

    def in_fixed_order(self) -> "Records":
        """One that looks random, and follows from the values alone."""
        values = self.values.copy()
        for own, length in zip(values, self.lengths, strict=True):
            ordered = own[np.lexsort(own[:length].T)]
            own[:length] = np.random.default_rng(0).permutation(ordered)
        return Records(values, self.lengths)


@dataclass(frozen=True)
class RawData:
    plain: Array  # rows by statistics
    arrays: list[Records]

    def __len__(self) -> int:
        return len(self.plain)

    @property
    def lengths(self) -> Array:
        """Rows by arrays."""
        return np.array([one.lengths for one in self.arrays], int).reshape(len(self.arrays), len(self)).T

    def take(self, rows: Array | slice) -> "RawData":
        return RawData(self.plain[rows], [one.take(rows) for one in self.arrays])

    @staticmethod
    def join(parts: Sequence["RawData"]) -> "RawData":
        def joined(*own: Records) -> Records:
            most = max(one.values.shape[1] for one in own)
            padded = [np.pad(one.values, [(0, 0), (0, most - one.values.shape[1]), (0, 0)]) for one in own]
            return Records(np.concatenate(padded), np.concatenate([one.lengths for one in own]))

        arrays = list(map(joined, *(part.arrays for part in parts)))
        return RawData(np.concatenate([part.plain for part in parts]), arrays)


@dataclass(frozen=True)
class RawArray:
    name: str
    kind: str  # "set" or "series"
    columns: Array  # records by values

    @property
    def value_names(self) -> list[str]:
        count = self.columns.shape[1]
        return [self.name] if count == 1 else [f"{self.name}[:][{place}]" for place in range(count)]


@dataclass(frozen=True)
class Layout:
    """Where the records stand among the statistics of a row. A table has NaN for a record that is absent."""

    arrays: list[RawArray]
    plain: Array
    plain_names: list[str]

    @property
    def is_one_array(self) -> bool:
        return len(self.arrays) == 1 and not len(self.plain)

    def whole(self, statistics: Array) -> Array:
        """The rows that are not all NaN, and have no gap in a record, in a series or in a plain statistic."""
        absent = np.isnan(statistics)
        whole = ~(np.isinf(statistics).any(axis=1) | absent[:, self.plain].any(axis=1) | absent.all(axis=1))
        for array in self.arrays if absent.any() else ():
            lacking = absent[:, array.columns]
            whole &= (lacking == lacking[:, :, :1]).all(axis=(1, 2))
            if array.kind == "series":
                whole &= (lacking[:, 1:, 0] >= lacking[:, :-1, 0]).all(axis=1)
        return np.asarray(whole)

    def with_lengths(self, statistics: Array) -> Array:
        """Zero for absent records, and then each array's length. A row that is not whole is all NaN."""
        filled, width = np.pad(statistics, [(0, 0), (0, len(self.arrays))]), statistics.shape[1]
        for place, array in enumerate(self.arrays, width):
            absent = np.isnan(statistics[:, array.columns[:, 0]])
            filled[:, place] = len(array.columns) - absent.sum(axis=1)
            if absent.any():
                values = Records(statistics[:, array.columns], np.full(len(absent), len(array.columns)))
                filled[:, array.columns] = np.nan_to_num(values.in_order_of(absent).values)
        filled[~self.whole(statistics)] = np.nan
        return filled

    def in_fixed_order(self, data: RawData) -> RawData:
        """So that the order in which a set was given changes nothing."""
        pairs = zip(data.arrays, self.arrays, strict=True)
        return RawData(data.plain, [own.in_fixed_order() if one.kind == "set" else own for own, one in pairs])

    def without_blanks(self, data: RawData) -> RawData:
        pairs = zip(data.arrays, self.arrays, strict=True)
        return RawData(data.plain, [own.without_blanks(one.kind) for own, one in pairs])

    def __call__(self, with_lengths: Array) -> RawData:
        """Of rows that did not fail."""
        values = with_lengths.astype(float)
        values[with_lengths == _GAP] = np.nan
        arrays = [
            Records(values[:, array.columns], with_lengths[:, place].astype(int))
            for place, array in enumerate(self.arrays, -len(self.arrays))
        ]
        return RawData(values[:, self.plain], arrays).take(slice(None))

    def as_rows(self, data: RawData) -> Array:
        """With lengths, so that a call gives the data back."""
        rows = np.zeros((len(data), len(self.plain) + sum(array.columns.size for array in self.arrays)))
        rows[:, self.plain] = data.plain
        for array, own in zip(self.arrays, data.arrays, strict=True):
            rows[:, array.columns[: own.values.shape[1]]] = own.values
        return np.hstack([np.nan_to_num(rows, nan=_GAP), data.lengths])
