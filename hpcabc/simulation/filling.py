"""Creating, resuming, repairing and extending a reference table."""

import itertools
import re
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from hpcabc.arrays import Shapes, column_names
from hpcabc.cluster.dispatch import dispatch
from hpcabc.cluster.executor import Executor
from hpcabc.cluster.launch import slurm_job
from hpcabc.cluster.progress import Progress
from hpcabc.errors import DamagedTableError, HpcabcError, InputError, log
from hpcabc.files import remove
from hpcabc.job.loading import Job
from hpcabc.patience import Patience
from hpcabc.priors.support import Restriction
from hpcabc.rows import Span, count, split, subtract
from hpcabc.simulation.provenance import claim, header_for, recipe_of
from hpcabc.simulation.shapes import by_table, discard_if_misshapen, probed, with_most_records
from hpcabc.simulation.tasks import BlockWorker, TableQueue, TableWorker
from hpcabc.table.activity import ActivityLog
from hpcabc.table.header import Header
from hpcabc.table.ledger import BlockState, Lanes
from hpcabc.table.store import (
    Store,
    await_table,
    create_if_vacant,
    fitting_block_size,
    is_vacant,
    require_storable,
)
from hpcabc.table.table import Table
from hpcabc.table.widening import widen

_MOST_BLOCKS = 20_000_000


@dataclass(frozen=True)
class Part:
    """One of several independent jobs. Numbering from 0 and from 1 both work: N/N is 0/N."""

    lane: int = 0
    parts: int = 1

    @staticmethod
    def parse(text: str | tuple[int, int] | None) -> "Part":
        if text is None:
            return Part()
        found = re.fullmatch(r"(\d+)/(\d+)", text if isinstance(text, str) else "{}/{}".format(*text))
        if not found or not int(found[1]) <= int(found[2]) > 0:
            raise InputError(f"Cannot read the part '{text}'. Write I/N with I from 1 to N, such as 3/10.")
        return Part((int(found[1]) - 1) % int(found[2]), int(found[2]))

    def lanes(self, table: Table) -> Lanes:
        if self.parts == 1:
            return Lanes()
        block_size, unit = table.store.block_size, table.header.batch_size or 1
        blocks = -(-len(table) // block_size)
        if blocks >= 4 * self.parts or len(table) % (block_size * self.parts) == 0:
            return Lanes(self.parts, block_size)
        return Lanes(self.parts, max(1, len(table) // (8 * self.parts * unit)) * unit)


def block_size_for(job: Job, header: Header) -> int:
    settings, most_rows = job.file.table, 50_000 if header.batch_size else 10_000
    return settings.block_size or fitting_block_size(
        header, settings.dtype, most_rows=most_rows, most_bytes=16 << 20
    )


def _lower_total(table: Table, rows: int) -> None:
    """As far as loses no simulation."""
    stored = max((stop for state in table.blocks.values() for _, stop in state.stored), default=0)
    if stored < len(table):
        table.store.shorten(max(rows, stored))
    if stored > rows:
        log.info(f"{table.path.name} ends at {stored:,} rows, not {rows:,}, since it has rows up to there.")


def _open_for_job(
    job: Job, path: Path, simulations: int | None, restriction: Restriction | None, allow_change: bool
) -> Table:
    settings = job.file.table
    rows = settings.simulations if simulations is None else simulations
    if (rows is None and is_vacant(path)) or (rows is not None and rows < 1):
        raise InputError("Say how many rows to make: a positive simulations in [table], or --simulations.")
    header = header_for(job, restriction)
    if settings.dtype != "float64" and is_vacant(path):
        require_storable(job.prior.names, job.prior.draw(100, np.random.default_rng(0)), settings.dtype)
    block_size = block_size_for(job, header)
    if (rows or 0) // block_size > _MOST_BLOCKS:
        raise InputError(f"{rows:,} rows would make over {_MOST_BLOCKS:,} blocks. Raise block_size.")
    rows, discarded = rows or 0, discard_if_misshapen(path, header)
    create_if_vacant(path, header, max(rows, discarded), block_size, settings.dtype)
    table = Table(path)
    claim(table, header, settings.dtype, allow_change=allow_change)
    table.store.grow(rows)
    # A job that is as it was does not take back an extension by --simulations.
    made_for = (table.header.job or {}).get("table", {}).get("simulations")
    if 0 < rows < len(table) and table.missing and (simulations is not None or rows != made_for):
        _lower_total(table, rows)
    elif rows < len(table) and table.missing:
        log.info(f"{path.name} was extended to {len(table):,} rows. To end it sooner, give --simulations.")
    return Table(path)


def find_damage(executor: Executor, table: Table, states: list[BlockState]) -> dict[Path, str]:
    """Check blocks against their checksums, spread over the ranks."""
    path, stores = table.path, list[Store]()

    def check(state: BlockState) -> dict[Path, str]:
        if not stores:  # opened on each rank, so that one which cannot see the table finds no "damage"
            await_table(path)
            stores.append(Store(path))
        return stores[0].damage(state)

    return {file: why for found in executor.map(check, states) for file, why in found.items()}


def _blocks_within(table: Table, spans: list[Span]) -> list[BlockState]:
    size = table.store.block_size
    touched = {start // size for span in spans for start, _ in split(span, size)}
    return [state for block, state in table.blocks.items() if block in touched]


def missing_within(table: Table, spans: list[Span]) -> list[Span]:
    return subtract(spans, subtract([(0, len(table))], table.missing))


def close_table(path: Path, own_rows: list[Span]) -> Table:
    """Assemble the blocks that were shared with other jobs, and refuse to end with a gap."""
    patience = Patience(path)
    for attempt in itertools.count(1):
        table = Table(path)
        waiting = [
            state
            for state in _blocks_within(table, own_rows)
            if state.pieces and state.holds(table.store.block_stop(state.block))
        ]
        if not waiting and not missing_within(table, own_rows):
            return table
        for state in waiting:
            with suppress(DamagedTableError):  # another job may be doing the same
                table.store.assemble(state)
        if attempt >= 3 and not patience.waited():
            break
    raise HpcabcError(
        f"Rows that were written to {path} are missing or damaged. Check with `hpcabc doctor` that all "
        "nodes see the same folder, then run the same command again."
    )


def _widened(job: Job, table: Table) -> Table:
    """With columns for all the records of the job's shapes."""
    if not job.file.model.structure or not job.shapes:
        return table
    names = column_names(job.statistics("simulator"), job.shapes)
    if len(names) <= len(table.statistic_names):
        return table
    log.info(f"Widening {table.path.name} to {len(names):,} statistics, for a longer set or series.")
    widen(table, names, block_size_for(job, replace(table.header, statistic_names=names)))
    return Table(table.path)


def make_missing(
    executor: Executor,
    table: Table,
    part: Part,
    rows: list[Span],
    doing: str,
    worker: Callable[[], BlockWorker],
) -> Shapes | None:
    """It stops short, and returns their shapes, if some rows need more columns."""
    damage = find_damage(executor, table, _blocks_within(table, rows))
    for file, why in damage.items():
        if file.exists():  # otherwise another job has just assembled it
            log.warning(f"{why.split('. Run')[0]}; {doing} it again.")
            remove(file)
    table = Table(table.path) if damage else table
    if not (todo := missing_within(table, rows)):
        return None
    total = count(rows)
    progress = Progress(f"{doing.capitalize()} {table.path.name}", total, total - count(todo))
    activity = ActivityLog(table.path, f"{part.lane}-{part.parts}", slurm_job())
    queue = TableQueue(table, todo, executor.size, [progress.advance, activity.advance])
    with closing(progress), activity:
        dispatch(executor, queue, worker)
    return queue.wider


def _simulate_missing(
    executor: Executor, job: Job, table: Table, part: Part, rows: list[Span]
) -> Shapes | None:
    worker = partial(TableWorker, job, recipe_of(table.header, table.store.dtype), table.path, executor.size)
    return make_missing(executor, table, part, rows, "simulating", worker)


def fill_table(
    executor: Executor,
    job: Job,
    path: Path,
    simulations: int | None = None,
    *,
    part: Part = Part(),
    restriction: Restriction | None = None,
    allow_change: bool = False,
) -> Table:
    """Simulate whatever the table lacks. Call it through `learning_shapes`."""
    job = by_table(job, path)
    # Independent jobs could not agree on laying the table out again, and a first row may have no records.
    if part.parts > 1 or job.file.model.structure or job.file.model.summary:
        job = probed(job)
    table = _open_for_job(job, path, simulations, restriction, allow_change)
    table = _widened(job := with_most_records(job), table)
    lanes = part.lanes(table)
    if lanes.parts > 1:
        table.store.ledger.add_lanes(lanes)
    own_rows = lanes.rows_of(part.lane, len(table))
    while wider := _simulate_missing(executor, job, table, part, own_rows):
        if part.parts > 1:
            raise InputError(
                "A set or series is too long for the table that these independent jobs share. Give its "
                "greatest length in [model], as in max_records = { x = 1000 }, and run them again. "
                "Finished rows are kept."
            )
        table = _widened(job := replace(job, shapes=wider), Table(path))
    return close_table(path, own_rows)
