"""What the scans give back. Methods use these, so nothing here knows a table or a scheduler."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hpcabc.rows import Array, Sample, finite_rows, scramble
from hpcabc.selection.kernels import kernel_weights

_WILD = 1e120  # far beyond any usual statistic, and yet its square does not overflow


@dataclass(frozen=True)
class Chunk:
    """Any rows of a source, with their row numbers."""

    rows: Array
    parameters: Array
    statistics: Array
    models: Array

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def columns(self) -> tuple[Array, ...]:
        return self.rows, self.parameters, self.statistics, self.models

    def take(self, index: Array | slice) -> "Chunk":
        """By a slice, a mask or row positions."""
        if isinstance(index, slice):
            return Chunk(*(column[index] for column in self.columns))
        places = np.flatnonzero(index) if index.dtype == bool else index
        return Chunk(*(column.take(places, axis=0) for column in self.columns))  # quicker than indexing

    def usable(self) -> "Chunk":
        """Without failed rows, and rows that lack one of the chosen statistics."""
        return self if np.isfinite(self.statistics).all() else self.take(finite_rows(self.statistics))

    def clipped(self) -> "Chunk":
        """With statistics that are safe to square. Scans keep the true ones, for range checks and results."""
        can_be_wild = self.statistics.dtype != np.float32
        is_wild = can_be_wild and float(np.abs(self.statistics).max(initial=0)) > _WILD
        return replace(self, statistics=self.statistics.clip(-_WILD, _WILD)) if is_wild else self

    def as_sample(self) -> Sample:
        return Sample(self.rows, self.parameters.astype(float), self.statistics.astype(float))

    @staticmethod
    def join(parts: Sequence["Chunk"]) -> "Chunk":
        columns = zip(*(part.columns for part in parts), strict=True)
        return Chunk(*(np.concatenate(column) for column in columns))


@dataclass(frozen=True)
class Survey:
    attempted: Array  # rows of each model that pass the filter
    succeeded: Array  # those of them that have every chosen statistic
    parameter_range: Array  # 2 by parameters; NaN where no row has a value
    statistic_range: Array
    median: Array
    scale: Array  # the MAD; where that is 0, the mean deviation; 0 for a constant
    sample: Chunk  # uniformly random rows, failed ones included, in random order

    @property
    def usable(self) -> int:
        return int(self.succeeded.sum())

    @property
    def failed(self) -> int:
        return int(self.attempted.sum()) - self.usable


def smallest(keys: Array, rows: Array, size: int) -> Array:
    """Indices of the `size` smallest keys.

    Ties go by a fixed shuffle of the row numbers: reproducible, yet fair to a table that is sorted.
    """
    if len(keys) <= size:
        return np.arange(len(keys))
    limit = np.partition(keys, size - 1)[size - 1]
    nearer, tied = np.flatnonzero(keys < limit), np.flatnonzero(keys == limit)
    if (places := size - len(nearer)) < len(tied):
        tied = tied[np.argpartition(scramble(rows[tied]), places - 1)[:places]]
    return np.concatenate([nearer, tied])


@dataclass(frozen=True)
class Neighbourhood:
    """The kept rows, in the order of the table."""

    kept: Chunk
    distances: Array
    weights: Array

    def __len__(self) -> int:
        return len(self.kept)

    def narrowed(self, size: int, kernel: str, *, among: Array | None = None) -> "Neighbourhood":
        """The nearest `size` rows, of all or of those that the mask `among` marks."""
        index = np.arange(len(self.kept)) if among is None else np.flatnonzero(among)
        index = np.sort(index[smallest(self.distances[index], self.kept.rows[index], size)])
        return Neighbourhood(
            self.kept.take(index), self.distances[index], kernel_weights(self.distances[index], kernel)
        )


def rounded_like(observed: Array, dtype: str) -> Array:
    """Rounded as the table's values are, so that an exact match stays one in float32."""
    largest = float(np.finfo(dtype).max)
    return np.clip(observed, -largest, largest).astype(dtype).astype(float)
