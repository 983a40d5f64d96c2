"""Finding out which statistics are arrays, which only a call of the simulator can tell.

A call may take hours, so it is made ahead of the table's own rows only where that cannot be avoided.
"""

import os
from collections.abc import Callable, Mapping
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

import numpy as np

from hpcabc.arrays import split_element
from hpcabc.errors import InputError, ShapeError
from hpcabc.files import remove
from hpcabc.formats.observations import names_elements, read_observations
from hpcabc.job.loading import Job
from hpcabc.job.options import FitOptions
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
    if job.shapes is not None or job.file.model.simulator in BUILTINS:
        return job
    batch_size = job.batch_size() if job.file.model.batched else None
    maker = RowMaker(job, Recipe([{"seed": job.file.seed, "first_row": 0}], batch_size=batch_size))
    try:
        with closing(maker.simulator):
            maker.make((0, 1), Finished(), bool)
    except ArraysFound as found:
        return replace(job, shapes=found.shapes)
    return replace(job, shapes={})


def learning_shapes(action: Callable[[Job], T], job: Job) -> T:
    """Once more from the start, whenever a simulation shows arrays, or longer ones."""
    while True:
        try:
            return action(job)
        except ArraysFound as found:
            job = replace(job, shapes=found.shapes)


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


def _suggests_arrays(job: Job, names: list[str]) -> bool:
    observed = job.observed
    if isinstance(observed, str | os.PathLike):
        path, encoding = os.fspath(observed), job.file.inference.encoding
        try:
            return not read_observations(path, names, encoding)
        except InputError as refusal:
            return isinstance(refusal, ShapeError) or names_elements(path, names, encoding)
    first = observed[0] if isinstance(observed, list) and observed else observed
    if hasattr(first, "keys"):
        lists = (np.size(np.array(first[name], dtype=object)) > 1 for name in names if name in first)
        has_elements = any(split_element(key)[1] for key in map(str, first.keys()))
        return has_elements or (isinstance(first, Mapping) and any(lists))
    return np.shape(np.array(observed, dtype=object))[-1:] not in ((), (len(names),))


def for_observation(job: Job, path: Path, options: FitOptions) -> Job:
    """Where the observation has one number for each statistic, the first row can check that."""
    job, declared = by_table(job, path), job.file.model.statistics or []
    chosen = options.statistics
    names = declared if not chosen else [name for name in chosen if name in declared or "[" in name]
    if job.file.model.structure or set(options.without) - set(declared):
        return probed(job)
    names = [name for name in names if name not in options.without]
    unsure = job.shapes is None and names and (set(names) - set(declared) or _suggests_arrays(job, names))
    return probed(job) if unsure else job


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
