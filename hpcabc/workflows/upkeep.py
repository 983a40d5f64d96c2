"""Looking after tables: describing, verifying and exporting them, and replaying a row."""

import gzip
import tempfile
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hpcabc.cluster.scheduling import local_scheduler
from hpcabc.cluster.world import World
from hpcabc.diagnostics.table_checks import failure_warning, no_signal_warning
from hpcabc.errors import DamagedTableError, InputError
from hpcabc.files import publishing
from hpcabc.formats.exporting import write_csv, write_parquet
from hpcabc.job.loading import Job
from hpcabc.selection.source import table_source
from hpcabc.selection.survey import survey
from hpcabc.simulators.external import ExternalSimulator
from hpcabc.simulators.maker import RowMaker
from hpcabc.simulators.protocol import RowFailure
from hpcabc.table.table import Table
from hpcabc.workflows.provenance import header_for, model_changes, recipe_of
from hpcabc.workflows.simulate import find_damage


def content_warnings(table: Table) -> list[str]:
    """Scans the table, unless its survey is cached."""
    if not table.statistic_names:
        return []
    try:
        found = survey(table_source(table, partial=True), local_scheduler())
    except DamagedTableError:
        raise
    except InputError as nothing_usable:
        return [str(nothing_usable)] if table.finished else []
    return [*failure_warning(found, table.parameter_names), *no_signal_warning(found)]


def describe(table: Table) -> dict[str, Any]:
    header, failures = table.header, table.failure_summary()
    needs_scan = bool(failures) or not header.streams
    return {
        "path": str(table.path),
        "format_version": header.format_version,
        "origin": header.origin,
        "round": header.round,
        "rows": len(table),
        "finished": table.finished,
        "complete": table.complete,
        "missing": table.describe_missing() if table.missing else None,
        "failed": sum(failure["count"] for failure in failures),
        "failures": failures,
        "block_size": table.store.block_size,
        "dtype": table.store.dtype,
        "parameter_names": table.parameter_names,
        "statistic_names": table.statistic_names,
        "model_names": table.model_names,
        "seeds": [stream["seed"] for stream in header.streams],
        "prior": header.prior,
        "model": header.job and header.job["model"],
        "observation": header.observation,
        "created": header.created,
        "versions": header.versions,
        "warnings": [*table.warnings(), *(content_warnings(table) if needs_scan else [])],
    }


def verify(world: World, path: Path) -> list[str]:
    """What is wrong with a table, on rank 0: nothing if the list is empty. Changes nothing."""
    table = world.on_root(lambda: Table(path))
    damage = find_damage(world, path, list(table.blocks.values()) if world.is_root else [])
    if not world.is_root:
        return []
    gaps = [f"The table is unfinished: {table.describe_missing()}. `hpcabc simulate` makes them."]
    return [*dict.fromkeys(damage.values()), *(gaps if table.missing else [])]


def export(table: Table, target: Path, *, kind: str | None, partial: bool, overwrite: bool) -> None:
    kind = kind or ("parquet" if target.suffix.lower() in (".parquet", ".pq") else "csv")
    if target.is_dir() or (target.exists() and not overwrite):
        raise InputError(
            f"{target} exists already. Choose another name, or add --overwrite to replace a file."
        )
    if not table.segments(partial=partial):
        raise InputError(
            f"{table.path} has no finished rows that can be used yet. Let `hpcabc simulate` run on."
        )
    names = [*table.parameter_names, *table.statistic_names]
    if table.model_names:
        names.insert(
            0, next(label for n in range(len(names) + 1) if (label := "model" + "_" * n) not in names)
        )
    batches = (
        (rows.models, np.hstack([rows.parameters, rows.statistics]))
        for rows in table.read_all(partial=partial)
    )
    target.parent.mkdir(parents=True, exist_ok=True)
    with publishing(target) as private:
        if kind == "parquet":
            write_parquet(private, names, table.model_names, batches)
            return
        with gzip.open(private, "wb", 4) if target.suffix == ".gz" else private.open("wb") as file:
            write_csv(file, names, table.model_names, batches)


@dataclass
class Replay:
    parameters: dict[str, Any]
    program_seed: int
    notes: list[str]
    statistics: dict[str, float] | None = None
    failure: RowFailure | None = None


def replay(job: Job, path: Path | None, row: int) -> Replay:
    """Simulate one row again in this process, with the parameters and noise that it had. Stores nothing."""
    table = None if path is None else Table(path)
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
        params = {name: column.tolist()[offset] for name, column in columns.items()}
        result = Replay(
            params, call.number(), [f"The {what} has changed since the table was made." for what in changes]
        )
        try:
            if header.batch_size:
                made = maker.simulate_batch(values, batch)
                # A batch is halved until a failure is alone, so alone it fails as it did then.
                alone = {name: column[offset : offset + 1] for name, column in columns.items()}
                if offset in made.failures and "NaN or infinite" not in made.failures[offset]:
                    simulator(alone, call)
                statistics = made.statistics[offset]
            elif isinstance(simulator, ExternalSimulator):
                folder = Path(tempfile.mkdtemp(prefix="hpcabc-replay-"))
                result.notes.append(f"The program's files and output are kept in {folder}.")
                statistics = np.array(simulator.run_in(folder, params, call))
            else:
                statistics = np.array(simulator(params, call))
            result.statistics = dict(zip(simulator.statistic_names, statistics.tolist(), strict=True))
            if not np.isfinite(statistics).all():
                result.failure = RowFailure("a statistic is NaN or infinite")
        except RowFailure as failure:
            result.failure = failure
    if stored is not None and stored.failures:
        result.notes.append(f"The table records this row as failed: {stored.failures[0]}")
    elif stored is not None:
        same = not result.failure and np.array_equal(
            statistics.astype(stored.statistics.dtype), stored.statistics[0]
        )
        result.notes.append(
            "This matches the table." if same else f"The table has {stored.statistics[0].tolist()} instead."
        )
    return result
