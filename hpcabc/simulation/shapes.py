"""Finding out which statistics are arrays, which only a call of the simulator can tell.

A call may take hours, so it is made ahead of the table's own rows only where that cannot be avoided.
"""

from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

from hpcabc.arrays import split_element
from hpcabc.files import remove
from hpcabc.job.loading import Job
from hpcabc.simulation.provenance import as_stored_in
from hpcabc.simulators.builtin import BUILTINS
from hpcabc.simulators.maker import Finished, Recipe, RowMaker
from hpcabc.simulators.records import ArraysFound, widest
from hpcabc.table.header import Header
from hpcabc.table.store import is_vacant
from hpcabc.table.table import Table

T = TypeVar("T")


def probed(job: Job) -> Job:
    """After simulating the first row that works."""
    model = job.file.model
    builtin = BUILTINS.get(model.simulator) if isinstance(model.simulator, str) else None
    if job.shapes is not None or (builtin and not model.summary):
        return job
    batch_size = (
        job.batch_size(builtin.batch_size) if builtin else job.batch_size() if model.batched else None
    )
    maker = RowMaker(job, Recipe([{"seed": job.file.seed, "first_row": 0}], batch_size=batch_size))
    try:
        with closing(maker.simulator):
            maker.make((0, 1), Finished(), bool)
    except ArraysFound as found:
        return found.added_to(job)
    return replace(job, shapes={})


def learning_shapes(action: Callable[[Job], T], job: Job) -> T:
    """Once more from the start, whenever a simulation shows arrays, or longer ones."""
    while True:
        try:
            return action(job)
        except ArraysFound as found:
            job = found.added_to(job)


def by_table(job: Job, path: Path) -> Job:
    """A table without rows may have been laid out in ignorance."""
    table = None if is_vacant(path) else Table(path)
    return as_stored_in(job, table) if table is not None and table.blocks else job


def with_most_records(job: Job) -> Job:
    most = {
        name: (count, *(job.shapes or {}).get(name, ())[1:])
        for name, count in job.file.model.max_records.items()
    }
    return replace(job, shapes=widest(job.shapes, most)) if job.shapes else job


def discard_if_misshapen(path: Path, wanted: Header) -> int:
    """Remove a table that has no rows yet and differs only in its arrays' shapes. Returns its length."""
    if is_vacant(path) or (table := Table(path)).blocks or table.statistic_names == wanted.statistic_names:
        return 0
    found, ours = ({split_element(name)[0] for name in one.statistic_names} for one in (table.header, wanted))
    if found != ours or table.header.seed != wanted.seed:
        return 0
    rows = len(table)
    remove(path.resolve())
    return rows
