"""Giving a table more columns, when a set or series turns out longer than any before."""

from dataclasses import replace

from hpcabc import stopping
from hpcabc.errors import DamagedTableError
from hpcabc.files import flush_to_disk, private_path, remove
from hpcabc.formats.structure import under_names
from hpcabc.rows import split
from hpcabc.table import swapping
from hpcabc.table.store import Store, lay_out
from hpcabc.table.table import Table


def _copy_rows(table: Table, wider: Store) -> None:
    """Rows that cannot be read are left out, and so simulated again."""
    for state in table.blocks.values():
        for span in state.stored:
            stopping.check()
            try:
                rows = table.store.read(state, span)
            except DamagedTableError:
                continue
            values = under_names(rows.statistics, table.statistic_names, wider.header.statistic_names)
            for start, stop in split(span, wider.block_size):
                wider.save(start, replace(rows, statistics=values).slice(start - span[0], stop - span[0]))


def widen(table: Table, statistic_names: list[str], block_size: int) -> None:
    """No job may be writing to it. Of several that start to widen it at once, the first to finish wins."""
    path, header = table.path.resolve(), replace(table.header, statistic_names=statistic_names)
    private = private_path(path)
    try:
        _copy_rows(table, wider := lay_out(private, header, len(table), block_size, table.store.dtype))
        wider.ledger.take_over_from(table.store.ledger)
        for file in private.rglob("*"):
            flush_to_disk(file)
        if Store(path).header.statistic_names == table.statistic_names:
            swapping.remove_leftovers(path)
            private.rename(swapping.copy_path(path))
            swapping.swap_in_copy(path)
    finally:
        remove(private)
