"""The rows that a scan reads: tables or arrays, through a choice of statistics and a filter."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeVar

import numpy as np

from hpcabc.caching import cached
from hpcabc.errors import InputError, suggestion
from hpcabc.expressions import Expression
from hpcabc.files import digest
from hpcabc.formats.structure import under_names
from hpcabc.identity import identity_of
from hpcabc.rows import Array, Rows, count, split
from hpcabc.selection.records import Chunk
from hpcabc.table.store import Store, checksum
from hpcabc.table.table import Segment, Table

T = TypeVar("T")
_ARRAY_CHUNK_ROWS = 50_000
_MOST_CACHED = 8


@dataclass(frozen=True)
class View:
    """Turns stored rows into the rows and columns that were asked for."""

    stored_names: list[str]  # parameters, then statistics
    parameter_columns: list[int] | None  # None keeps all
    statistic_columns: list[int] | None
    conditions: list[Expression]
    only_model: int | None = None
    labels: tuple[int, ...] = (0,)  # the source's code for each of the table's models
    first_row: int = 0

    def apply(self, start: int, rows: Rows) -> Chunk:
        labels, keep = np.array(self.labels, np.int32), None
        if rows.models is None:
            models = np.full(len(rows), labels[0])
        else:
            models = labels.take(rows.models)
            keep = None if self.only_model is None else rows.models == self.only_model
        if self.conditions:
            columns = dict(zip(self.stored_names, [*rows.parameters.T, *rows.statistics.T], strict=True))
            for condition in self.conditions:
                keep = np.broadcast_to(condition(columns), len(rows)) & (True if keep is None else keep)
        parameters, statistics = rows.parameters, rows.statistics
        if self.parameter_columns is not None and parameters.shape[1]:
            parameters = parameters.take(self.parameter_columns, axis=1)
        if self.statistic_columns is not None:
            statistics = statistics.take(self.statistic_columns, axis=1)
        numbers = np.arange(self.first_row + start, self.first_row + start + len(rows))
        chunk = Chunk(numbers, parameters, statistics, models)
        return chunk if keep is None else chunk.take(keep)


@dataclass(frozen=True)
class _StoredUnit:
    store: Store
    segment: Segment
    view: View

    def __call__(self, with_parameters: bool) -> Chunk:
        state, span = self.segment.state, self.segment.span
        needed = with_parameters or bool(self.view.conditions)
        return self.view.apply(span[0], self.store.read(state, span, reasons=False, parameters=needed))


@dataclass(frozen=True)
class _ArrayUnit:
    start: int
    rows: Rows
    view: View

    def __call__(self, with_parameters: bool) -> Chunk:
        return self.view.apply(self.start, self.rows)


@dataclass(frozen=True)
class _HeldUnit:
    chunk: Chunk

    def __call__(self, with_parameters: bool) -> Chunk:
        return self.chunk


@dataclass(frozen=True)
class Source:
    units: list[Callable[[bool], Chunk]]  # each reads one chunk, with or without its parameters
    parameter_names: list[str]
    statistic_names: list[str]
    model_names: list[str]
    rows: int  # before the filter
    dtype: str
    identity: str
    cache_file: Path | None = None

    @property
    def is_stored(self) -> bool:
        """Whether another process can read the rows for itself."""
        return not any(isinstance(unit, _ArrayUnit | _HeldUnit) for unit in self.units)

    @property
    def nbytes(self) -> int:
        return self.rows * len(self.statistic_names) * np.dtype(self.dtype).itemsize

    def kept(self, name: str, compute: Callable[[], T], shared: Sequence[object] = ()) -> T:
        """It is computed once, and then found beside the table."""
        file = self.cache_file and self.cache_file.with_name(name)
        return cached(file, compute, most=_MOST_CACHED, shared=shared)


def _positions(wanted: Sequence[str], stored: Sequence[str], what: str) -> list[int] | None:
    places = {name: place for place, name in enumerate(stored)}
    for name in wanted:
        if name not in places:
            raise InputError(f"The table has no {what} '{name}'. {suggestion(name, stored)}")
    if len(set(wanted)) < len(wanted):
        raise InputError(f"A {what} is chosen twice. Name each once.")
    return None if list(wanted) == list(stored) else [places[name] for name in wanted]


def make_view(
    stored: tuple[list[str], list[str]], wanted: tuple[list[str], list[str]], where: Sequence[str]
) -> View:
    """`stored` and `wanted` are each the parameter names and the statistic names."""
    names = [*stored[0], *stored[1]]
    conditions = [Expression(text, names, condition=True) for text in where]
    parameters = _positions(wanted[0], stored[0], "parameter")
    return View(names, parameters, _positions(wanted[1], stored[1], "statistic"), conditions)


def table_source(
    table: Table,
    *,
    statistics: list[str] | None = None,
    parameters: list[str] | None = None,
    where: Sequence[str] = (),
    model: str | None = None,
    partial: bool = False,
    labels: tuple[int, ...] | None = None,
    first_row: int = 0,
) -> Source:
    stored = (table.parameter_names, table.statistic_names)
    wanted = (stored[0] if parameters is None else parameters, statistics or stored[1])
    if model is not None and model not in table.model_names:
        raise InputError(f"{table.path} has no model '{model}'. {suggestion(model, table.model_names)}")
    view = replace(
        make_view(stored, wanted, where),
        only_model=None if model is None else table.model_names.index(model),
        labels=labels or tuple(range(len(table.model_names) or 1)),
        first_row=first_row,
    )
    segments = table.segments(partial=partial)
    rows = count(segment.span for segment in segments)
    key = identity_of(wanted, where, model, rows, view.labels, first_row)
    return Source(
        [_StoredUnit(table.store, segment, view) for segment in segments],
        *wanted,
        table.model_names,
        rows,
        table.store.dtype,
        f"{table.digest}-{key}",
        table.store.ledger.cache_path(table.digest, key),
    )


def array_source(
    rows: Rows,
    names: tuple[list[str], list[str]],
    *,
    where: Sequence[str] = (),
    labels: tuple[int, ...] = (0,),
    first_row: int = 0,
) -> Source:
    view = replace(make_view(names, names, where), labels=labels, first_row=first_row)
    spans = split((0, len(rows)), _ARRAY_CHUNK_ROWS)
    identity = digest([checksum(rows.parameters), checksum(rows.statistics), names, list(where)])
    units: list[Callable[[bool], Chunk]] = [_ArrayUnit(span[0], rows.slice(*span), view) for span in spans]
    return Source(units, *names, [], len(rows), str(rows.statistics.dtype), identity)


@dataclass(frozen=True)
class _FilteredUnit:
    unit: Callable[[bool], Chunk]
    keep: Callable[[Chunk], Array]
    dtype: str

    def __call__(self, with_parameters: bool) -> Chunk:
        chunk = self.unit(True)
        chunk = chunk.take(self.keep(chunk))
        return replace(
            chunk,
            parameters=chunk.parameters.astype(self.dtype),
            statistics=chunk.statistics.astype(self.dtype),
        )


def thinned(source: Source, keep: Callable[[Chunk], Array], rule: str) -> Source:
    """Only the rows that pass `keep`, of which `rule` is a fingerprint."""
    identity, cache = digest([source.identity, rule]), source.cache_file
    units: list[Callable[[bool], Chunk]] = [_FilteredUnit(unit, keep, source.dtype) for unit in source.units]
    return replace(source, units=units, identity=identity, cache_file=cache and cache.with_stem(identity))


@dataclass(frozen=True)
class _MappedUnit:
    unit: Callable[[bool], Chunk]
    statistics: Callable[[Chunk], Array]

    def __call__(self, with_parameters: bool) -> Chunk:
        return replace(chunk := self.unit(with_parameters), statistics=self.statistics(chunk))


def mapped(source: Source, statistics: Callable[[Chunk], Array], names: list[str], rule: str) -> Source:
    """With other statistics, worked out from its own by a function of which `rule` is a fingerprint."""
    identity, cache = digest([source.identity, rule]), source.cache_file
    units: list[Callable[[bool], Chunk]] = [_MappedUnit(unit, statistics) for unit in source.units]
    cache = cache and cache.with_stem(identity)
    return replace(source, units=units, statistic_names=names, identity=identity, cache_file=cache)


def padded(source: Source, names: list[str]) -> Source:
    """With NaN for the records that only a wider table has."""
    if (own := source.statistic_names) == names:
        return source
    return mapped(source, lambda chunk: under_names(chunk.statistics, own, names), names, digest(names))


def held(source: Source, chunks: list[Chunk]) -> Source:
    """The same source, from its chunks in memory."""
    return replace(source, units=list(map(_HeldUnit, chunks)))


def with_rows_of(source: Source, other: Source, keep: Callable[[Chunk], Array]) -> Source:
    """Also the other's rows that pass `keep`, which must follow from the first source."""
    identity, cache = digest([source.identity, other.identity]), source.cache_file
    return replace(
        source,
        units=[*source.units, *(_FilteredUnit(unit, keep, source.dtype) for unit in other.units)],
        rows=source.rows + other.rows,
        identity=identity,
        cache_file=cache and cache.with_stem(identity),
    )
