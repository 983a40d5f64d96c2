"""Reading a large table for training: portion by portion, or the rows whose parameters matter most."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hpcabc.cluster.executor import current_executor
from hpcabc.errors import InputError
from hpcabc.fitting.batches import Batches
from hpcabc.priors.transforms import ParameterSpace
from hpcabc.rows import Array, Sample, scramble
from hpcabc.selection.best import Best
from hpcabc.selection.records import Chunk
from hpcabc.selection.scan import scan
from hpcabc.selection.source import Source
from hpcabc.summaries.gaps import GapCoding

_LEAST_CHUNKS = 32  # that a portion is drawn from, spread evenly over a table that may be sorted


@dataclass(frozen=True)
class FittedColumns:
    space: ParameterSpace
    parameters: Array  # those of the source that this model has
    statistics: Array
    coding: GapCoding | None = None  # with which the rows get gaps like the observations'

    def __call__(self, chunk: Chunk) -> Chunk:
        """Only these columns, with any hidden parameters."""
        parameters = chunk.parameters[:, self.parameters]
        if not np.isfinite(parameters).all():
            row, column = np.argwhere(~np.isfinite(parameters))[0]
            name = self.space.names[column]
            raise InputError(
                f"Row {chunk.rows[row]} of the table has no value for '{name}'. Leave such rows out with "
                f"--where '`{name}` == `{name}`'."
            )
        parameters = self.space.with_hidden(parameters, chunk.rows)
        if not self.coding:
            return replace(
                chunk, parameters=parameters, statistics=chunk.statistics[:, self.statistics]
            ).clipped()
        coded = self.coding.as_fitted(
            self.coding.gaps_of(chunk.rows), chunk.clipped().statistics, self.statistics
        )
        return replace(chunk, parameters=parameters, statistics=coded)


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
        return next(self._best.results())[1].as_sample()


@dataclass(frozen=True)
class TableStream:
    source: Source
    scheduler: str
    columns: FittedColumns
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
        return [self.source.identity, self.size, self.left_out, self.columns]

    def only(self, statistics: Array) -> "TableStream":
        return replace(self, columns=replace(self.columns, statistics=self.columns.statistics[statistics]))

    def fitted(self, chunk: Chunk) -> Chunk:
        chunk = chunk.usable()
        return self.columns(chunk.take(~np.isin(chunk.rows, self.left_out)) if len(self.left_out) else chunk)

    def portion(self, number: int) -> Sample:
        """It may be empty, or have up to twice its size, where a filter leaves only some chunks with rows."""
        share, first = divmod(number % self.portions, self._strides)
        chunks, parts = (unit(True) for unit in self.source.units[first :: self._strides]), []
        for chunk in chunks:
            own = scramble(chunk.rows ^ (0x0F0F << 48)) % (self.portions // self._strides) == share
            parts.append(self.fitted(chunk.take(own)))
        found = Chunk.join(parts)
        return found.take(slice(None, None, max(1, len(found) // self.size))).as_sample()

    def lowest(self, key: Callable[[Array], Array], size: int) -> Sample:
        with Batches(current_executor(), self.source, self.scheduler).scanning() as scheduler:
            return scan(self.source, scheduler, partial(_Lowest, self.fitted, key, size), _Lowest.result)
