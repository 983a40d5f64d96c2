"""Reading a large table for training: portion by portion, or the rows whose parameters matter most."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from hpcabc.cluster.executor import current_executor
from hpcabc.fitting.batches import Batches
from hpcabc.rows import Array, Sample, scramble
from hpcabc.selection.best import Best
from hpcabc.selection.scan import scan
from hpcabc.selection.source import Chunk, Source

_LEAST_CHUNKS = 32  # that a portion is drawn from, spread evenly over a table that may be sorted


def as_sample(chunk: Chunk) -> Sample:
    return Sample(chunk.rows, chunk.parameters.astype(float), chunk.statistics.astype(float))


class _Lowest:
    def __init__(self, fitted: Callable[[Chunk], Chunk], key: Callable[[Array], Array], size: int) -> None:
        self._fitted, self._key, self._best = fitted, key, Best(size)

    def add(self, chunk: Chunk) -> None:
        chunk = self._fitted(chunk)
        keys = self._key(chunk.parameters.astype(float))
        index = np.flatnonzero(keys <= self._best.limits[0])
        self._best.offer(keys[index], chunk, index)

    def merge(self, other: "_Lowest") -> None:
        self._best.merge(other._best)

    def result(self) -> Sample:
        return as_sample(next(self._best.results())[1])


@dataclass(frozen=True)
class TableStream:
    source: Source
    scheduler: str
    narrow: Callable[[Chunk], Chunk]  # to the columns that are fitted
    left_out: Array
    rows: int  # usable ones
    size: int  # of a portion, at most

    @property
    def _strides(self) -> int:
        """A portion reads only one chunk in so many, so its cost does not grow with the table."""
        return max(1, min(len(self.source.units) // _LEAST_CHUNKS, self.rows // self.size))

    @property
    def portions(self) -> int:
        return self._strides * math.ceil(self.rows / self.size / self._strides)

    @property
    def identity(self) -> object:
        return [self.source.identity, self.size, self.left_out.tolist()]

    def _fitted(self, chunk: Chunk) -> Chunk:
        chunk = chunk.usable()
        return self.narrow(chunk.take(~np.isin(chunk.rows, self.left_out)) if len(self.left_out) else chunk)

    def portion(self, number: int) -> Sample:
        """It may be empty, or have up to twice its size, where a filter leaves only some chunks with rows."""
        share, first = divmod(number % self.portions, self._strides)
        chunks, parts = (unit(True) for unit in self.source.units[first :: self._strides]), []
        for chunk in chunks:
            own = scramble(chunk.rows ^ (0x0F0F << 48)) % (self.portions // self._strides) == share
            parts.append(self._fitted(chunk.take(own)))
        found = Chunk.join(parts)
        return as_sample(found.take(slice(None, None, max(1, len(found) // self.size))))

    def lowest(self, key: Callable[[Array], Array], size: int) -> Sample:
        with Batches(current_executor(), self.source, self.scheduler).scanning() as scheduler:
            return scan(self.source, scheduler, partial(_Lowest, self._fitted, key, size), _Lowest.result)
