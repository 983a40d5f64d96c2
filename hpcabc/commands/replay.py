"""Simulating one row again, for debugging."""

from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hpcabc.errors import InputError
from hpcabc.job.loading import Job
from hpcabc.simulation.provenance import as_stored_in, header_for, model_changes, recipe_of
from hpcabc.simulation.shapes import learning_shapes
from hpcabc.simulators.maker import RowMaker
from hpcabc.simulators.protocol import RowFailure
from hpcabc.table.table import Table


@dataclass
class Replay:
    parameters: dict[str, Any]
    program_seed: int
    notes: list[str]
    statistics: dict[str, float] | None = None
    failure: RowFailure | None = None


def replay_row(job: Job, path: Path | None, row: int) -> Replay:
    """Simulate one row again in this process, with the parameters and noise that it had. Stores nothing."""
    return learning_shapes(lambda own: _replay(own, path, row), job)


def _replay(job: Job, path: Path | None, row: int) -> Replay:
    table = None if path is None else Table(path)
    # The table's shapes, unless a row that it lacks has just turned out longer.
    job = job if table is None or job.shapes else as_stored_in(job, table)
    header = header_for(job) if table is None else table.header
    if not header.streams or header.batch_size == 0:
        raise InputError(
            f"The rows of {path} cannot be made again from one job. Replay in the table that simulated them."
        )
    if table is not None and row >= len(table):
        raise InputError(f"{path} has no row {row}. Its rows are 0 to {len(table) - 1}.")
    changes = [] if table is None else model_changes(table, header_for(job))
    stored = None if table is None else table.read_row(row)
    with closing((maker := RowMaker(job, recipe_of(header, job.file.table.dtype))).simulator) as simulator:
        call, size = maker.call_for(row), header.batch_size or 1
        batch = call._replace(row=call.row - call.row % size, rows=size)
        values, offset = maker.parameters(batch, size), call.row % size
        columns = job.prior.as_arguments(values)
        (params,) = job.prior.as_rows(values[offset, None])
        shown = {name: column.tolist()[offset] for name, column in columns.items()}
        result = Replay(
            shown, call.number(), [f"The {what} has changed since the table was made." for what in changes]
        )
        try:
            if header.batch_size:
                made = maker.simulate_batch(values, batch)
                # A batch is halved until a failure is alone, so alone it fails as it did then.
                alone = {name: column[offset : offset + 1] for name, column in columns.items()}
                if offset in simulator.failed_rows:
                    raise simulator.failed_rows[offset]
                if offset in made.failures and "NaN or infinite" not in made.failures[offset]:
                    simulator(alone, call)
                statistics = made.statistics[offset]
            else:
                if folder := simulator.keep_files():
                    result.notes.append(f"The program's files and output are kept in {folder}.")
                statistics = np.array(simulator(params, call))
            result.statistics = dict(zip(simulator.statistic_names, statistics.tolist(), strict=True))
            result.failure = maker.faults(statistics[None]).get(0)
        except RowFailure as failure:
            result.failure = failure
        result.notes += map(str, simulator.warnings)
    if stored is not None and stored.failures:
        result.notes.append(f"The table records this row as failed: {stored.failures[0]}")
    elif stored is not None:
        same = not result.failure and np.array_equal(
            statistics.astype(stored.statistics.dtype), stored.statistics[0], equal_nan=True
        )
        result.notes.append(
            "This matches the table." if same else f"The table has {stored.statistics[0].tolist()} instead."
        )
    return result
