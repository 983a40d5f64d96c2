"""The rows of a new table, made from those of an old one by a summary function."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from hpcabc import stopping
from hpcabc.arrays import gathered
from hpcabc.errors import InputError, listing
from hpcabc.formats.structure import layout_of
from hpcabc.rows import Array, Rows, Span, split
from hpcabc.simulation.tasks import BlockWorker
from hpcabc.simulators.maker import Finished
from hpcabc.simulators.outputs import Expected
from hpcabc.simulators.protocol import RowFailure
from hpcabc.simulators.records import ArraysFound, faults
from hpcabc.simulators.seeds import Call, global_generators_restored
from hpcabc.simulators.summary import Reference, Summary
from hpcabc.table.table import Table

_AT_A_TIME = 1000  # rows
_MOST_TRIED = 1000  # rows, before a summary is taken to be broken


@dataclass(frozen=True)
class Transformation:
    source: Table
    summary: Reference
    folder: Path
    seed: int
    expected: Expected

    def open_summary(self) -> Summary:
        return Summary(self.summary, self.folder, self.expected)


def _without_padding(records: Array) -> Array:
    present = np.flatnonzero(~np.isnan(records).reshape(len(records), -1).all(axis=1))
    return records[: present.max(initial=-1) + 1]


class RowTransformer:
    def __init__(self, transformation: Transformation) -> None:
        self._source, self._seed = transformation.source, transformation.seed
        self.summary, names = transformation.open_summary(), transformation.source.statistic_names
        self._places = gathered({name: place for place, name in enumerate(names)})
        self._layout = layout_of(transformation.expected.structure, self.summary.columns)
        self._largest = float(np.finfo(self._source.store.dtype).max)
        self._block: tuple[int, Rows] | None = None
        self.names = list(self._places)  # of the data
        self.last_failure: RowFailure | None = None

    def _stored(self, span: Span) -> Rows:
        """Of one block."""
        store, block = self._source.store, span[0] // self._source.store.block_size
        start = (state := self._source.blocks[block]).start
        if not self._block or self._block[0] != block:
            self._block = None  # so that two are never held
            self._block = block, store.read(state, (start, min(len(self._source), store.block_stop(block))))
        return self._block[1].slice(span[0] - start, span[1] - start)

    def _data(self, statistics: Array) -> Iterator[dict[str, Any]]:
        columns = [
            statistics[:, places].tolist()
            if not np.ndim(places)
            else map(
                _without_padding if name in self._source.header.structure else np.asarray,
                statistics[:, places],
            )
            for name, places in self._places.items()
        ]
        return (dict(zip(self._places, values, strict=True)) for values in zip(*columns, strict=True))

    def _transform(self, span: Span, finished: Finished, pause: Callable[[], bool]) -> bool:
        """Returns whether all were made. A row that had failed stays so."""
        old, done = self._stored(span), 0
        new, failures = np.full((len(old), len(self.summary.columns)), np.nan), dict(old.failures)
        has_failed = list(np.isnan(old.statistics).all(axis=1).flat)
        try:
            for offset, data in enumerate(self._data(old.statistics.astype(float))):
                try:
                    if has_failed[offset]:
                        failures.setdefault(offset, "the old table has no statistics for this row")
                    else:
                        new[offset] = self.summary(data, Call(self._seed, 1, span[0] + offset))
                except RowFailure as failure:
                    failures[offset], self.last_failure = failure.in_short, failure
                done += 1
                if pause():
                    break
        except ArraysFound:
            raise
        except InputError as error:
            raise InputError(f"{error} This was row {span[0] + done}.") from None
        finally:
            found = faults(new[:done], self.summary.columns, self._layout, self._largest)
            failures = {offset: fault.in_short for offset, fault in found.items()} | failures
            new[list(failures)] = np.nan
            finished.parts.append(replace(old, statistics=new, failures=failures).slice(0, done))
        return done == len(old)

    def make(self, span: Span, finished: Finished, pause: Callable[[], bool]) -> None:
        with global_generators_restored(), stopping.interruptible():
            for within_block in split(span, self._source.store.block_size):
                for some in split(within_block, _AT_A_TIME):
                    if not self._transform(some, finished, pause) or pause():
                        return


def with_statistics(transformation: Transformation) -> Transformation:
    """With the names and shapes that its summary gives to the first row for which it works."""
    unknown = replace(transformation, expected=replace(transformation.expected, names=[], shapes=None))
    transformer, source = RowTransformer(unknown), transformation.source
    try:
        for span in split((0, len(source)), _MOST_TRIED):
            transformer.make(span, Finished(), bool)
            if failure := transformer.last_failure:
                raise InputError(
                    f"Each of the first rows failed {failure.reason}. The summary gets a mapping of "
                    f"{listing(transformer.names)}. Correct it.\n{failure.detail}".rstrip()
                )
    except ArraysFound as found:
        return replace(
            unknown, expected=replace(unknown.expected, names=found.names or [], shapes=found.shapes)
        )
    finally:
        transformer.summary.close()
    raise InputError(f"Every row of {source.path} has failed, so there is nothing to transform.")


class TransformWorker(BlockWorker):
    def __init__(self, transformation: Transformation, path: Path) -> None:
        super().__init__(path)
        self._transformer = RowTransformer(transformation)

    def _add_rows(self, span: Span, finished: Finished, pause: Callable[[], bool]) -> None:
        self._transformer.make(span, finished, pause)

    def close(self) -> None:
        super().close()
        self._transformer.summary.close()
