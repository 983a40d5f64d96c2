"""Making a whole table from a stream of rows: for import, merge and compact."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hpcabc import stopping
from hpcabc.cautions import Caution
from hpcabc.errors import HpcabcError, InputError
from hpcabc.files import digest, publishing
from hpcabc.formats.structure import under_names, widest_names
from hpcabc.rows import Rows
from hpcabc.table import swapping
from hpcabc.table.header import Header, now, software_versions
from hpcabc.table.repeats import RepeatCounter
from hpcabc.table.store import fitting_block_size, is_vacant, lay_out
from hpcabc.table.table import Table


def _blocks(stream: Iterable[Rows], block_size: int) -> Iterator[Rows]:
    held: list[Rows] = []
    held_rows = 0
    for rows in stream:
        stopping.check()
        held.append(rows)
        held_rows += len(rows)
        if held_rows >= block_size:
            joined = Rows.join(held)
            whole = held_rows - held_rows % block_size
            yield from (joined.slice(start, start + block_size) for start in range(0, whole, block_size))
            held, held_rows = [joined.slice(whole, held_rows)], held_rows - whole
    if held_rows:
        yield Rows.join(held)


def _compact_block_size(header: Header, dtype: str) -> int:
    return fitting_block_size(header, dtype, most_rows=100_000, most_bytes=128 << 20)


def _write(
    path: Path, header: Callable[[], Header], stream: Iterable[Rows], dtype: str, notes: Iterable[Caution]
) -> None:
    store = None
    block_size = _compact_block_size(header(), dtype)
    for block, rows in enumerate(_blocks(stream, block_size)):
        store = store or lay_out(path, header(), 0, block_size, dtype)
        store.grow(block * block_size + len(rows))
        store.write_block(block, rows, durable=True)
    if store is None:
        raise InputError("There are no rows to write. Check that the files hold more than a header.")
    store.replace_header(header())
    for note in notes:
        store.ledger.add_note(note)


def write_table(
    path: Path,
    header: Callable[[], Header],
    stream: Iterable[Rows],
    dtype: str,
    notes: Iterable[Caution] = (),
) -> Table:
    """Publish the table only when it is whole. `header` is a function because labels appear as rows do."""
    if not is_vacant(path):
        raise InputError(f"{path} exists already. Choose a new path for the table.")
    path.parent.mkdir(parents=True, exist_ok=True)
    counter = RepeatCounter()

    def counted() -> Iterator[Rows]:
        for rows in stream:
            counter.add(rows)
            yield rows

    with publishing(path.resolve()) as private:
        _write(
            private, lambda: replace(header(), repeated_rows=counter.repeated_rows()), counted(), dtype, notes
        )
    return Table(path)


def _without_own_state(tables: list[Table]) -> Header:
    """The first one's header, for a copy that has no record of the state that its simulator changes."""
    header, own = tables[0].header, {path for table in tables for path in table.store.ledger.own_state()}
    parts = {path: value for path, value in (header.simulator_parts or {}).items() if path not in own}
    return replace(header, simulator_parts=parts or None)


def compact(path: Path) -> Table:
    """Rewrite a table in large blocks. Rows keep their numbers and values."""
    table = Table(path)
    table.require_complete(" before compacting")
    path = table.path.resolve()
    swapping.remove_leftovers(path)
    if table.store.block_size >= _compact_block_size(table.header, table.store.dtype):
        return table
    copy = swapping.copy_path(path)
    try:
        _write(
            copy,
            partial(_without_own_state, [table]),
            table.read_all(),
            table.store.dtype,
            table.store.ledger.notes(),
        )
        current = Table(path)
        if (len(current), current.digest) != (len(table), table.digest):
            raise HpcabcError(f"A job wrote to {path} during compaction. Compact it when that job has ended.")
    except BaseException:
        swapping.remove_leftovers(path)
        raise
    swapping.swap_in_copy(path)
    return Table(path)


def _merge_identity(table: Table, first: Header, own_state: set[str]) -> dict[str, Any]:
    header = table.header
    return {
        "parameter names": header.parameter_names,
        "statistic names": widest_names(first.structure, [header.statistic_names, first.statistic_names]),
        "model labels": sorted(header.model_names),
        "prior": [header.prior, header.model_priors],
        "simulator or its options": header.simulator_differences(first, own_state),
        "support": header.support,
        "number type": table.store.dtype,
    }


def _check_mergeable(tables: list[Table], merged: Header) -> None:
    owners: dict[object, Table] = {}
    common = merged, {path for table in tables for path in table.store.ledger.own_state()}
    for table in tables:
        table.require_complete(" before merging")
        for what, value in _merge_identity(table, *common).items():
            if value != _merge_identity(tables[0], *common)[what]:
                raise InputError(
                    f"{table.path} and {tables[0].path} differ in their {what}, so they cannot be merged. "
                    "To compare different models, pass both to `hpcabc choose`."
                )
        marks = {f"seed {stream['seed']}" for stream in table.header.streams}
        marks |= {f"content {source['checksum']}" for source in table.header.sources if "checksum" in source}
        for mark in marks:
            if mark in owners:
                raise InputError(
                    f"{owners[mark].path} and {table.path} share {mark}, so they hold the same simulations. "
                    "Leave one out; to get more rows, extend one or simulate with another seed."
                )
            owners[mark] = table


def merge(paths: Iterable[Path], target: Path) -> Table:
    """Join tables of one model and prior, in order, into a new one."""
    tables = [Table(path) for path in paths]
    structure = {name: kind for table in tables[::-1] for name, kind in table.header.structure.items()}
    names = widest_names(structure, [table.statistic_names for table in tables])
    _check_mergeable(tables, replace(tables[0].header, statistic_names=names, structure=structure))
    first = replace(_without_own_state(tables), statistic_names=names, structure=structure)
    streams, sources, offset = [], [], 0
    for table in tables:
        streams += [{**stream, "first_row": stream["first_row"] + offset} for stream in table.header.streams]
        sources += table.header.sources or [{"file": table.path.name, "digest": digest(table.provenance)}]
        offset += len(table)
    same_batches = len({table.header.batch_size for table in tables}) == 1
    header = replace(
        first,
        origin="merged",
        streams=streams,
        sources=sources,
        batch_size=first.batch_size if same_batches else 0,  # 0: no one job can make these rows again
        shared_noise=sorted({name for table in tables for name in table.header.shared_noise}),
        changes=[change for table in tables for change in table.header.changes],
        versions=software_versions(),
        created=now(),
    )

    def relabelled() -> Iterator[Rows]:
        for table in tables:
            codes = np.array([first.model_names.index(name) for name in table.model_names])
            for rows in table.read_all():
                own = rows if rows.models is None else replace(rows, models=codes[rows.models])
                if table.statistic_names != names:
                    own = replace(own, statistics=under_names(rows.statistics, table.statistic_names, names))
                yield own

    notes = [note for table in tables for note in table.store.ledger.notes()]
    return write_table(target, lambda: header, relabelled(), tables[0].store.dtype, notes)
