"""What a job will cost, from a few timed rows, and the allocation that suits it."""

import math
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from hpcabc.cautions import Caution
from hpcabc.cluster.slurm.scripts import time_limit_seconds
from hpcabc.cluster.slurm.site import cores_per_node
from hpcabc.commands.fit_costs import FitCost, slowness
from hpcabc.display import Displayed, TextTable, byte_size, duration, rounded
from hpcabc.errors import HpcabcError, InputError
from hpcabc.fitting.reference import declared_structure, observations_for
from hpcabc.job.loading import Job
from hpcabc.simulation.filling import block_size_for
from hpcabc.simulation.observed import with_observed
from hpcabc.simulation.trial import try_rows
from hpcabc.table.header import Header
from hpcabc.table.store import is_vacant
from hpcabc.table.table import Table

_TABLE_BYTES, _TABLE_FILES, _BLOCK_BYTES, _BLOCK_FILES = 4500, 15, 50, 5  # the files include folders
_STEERED_ROUNDS = 4
_AIM_SECONDS, _MARGIN = 4 * 3600, 1.5
_USUAL_CORES, _MOST_NODES = 32, 64


@dataclass(frozen=True, repr=False)
class Costs(Displayed):
    rows: int
    timed_rows: int  # with none, the times are lower bounds
    core_seconds: float  # of simulation
    fit_seconds: float  # on one core
    longest_fit_seconds: float
    ranks: int
    wall_seconds: float
    disk_bytes: int
    files: int
    memory_bytes: int  # of the largest process
    rank_memory_bytes: int  # of one that only simulates
    slurm: dict[str, int | str]

    def _parts(self) -> list[str | TextTable]:
        least = "" if self.timed_rows else "at least "
        usual, longest = duration(self.fit_seconds), duration(self.longest_fit_seconds)
        fits = [["Fits on one core", f"about {usual}, or up to {longest} if hard"]] * bool(self.fit_seconds)
        return [
            f"For {self.rows:,} simulations, from {self.timed_rows:,} that were timed here:"
            if self.timed_rows
            else "No simulation finished in time, so these are lower bounds. Raise --seconds to time one.",
            [
                ["Simulation", f"{least}{rounded(self.core_seconds / 3600)} core-hours"],
                *fits,
                [
                    f"Wall time on {self.ranks:,} rank{'s' * (self.ranks > 1)}",
                    least + duration(self.wall_seconds),
                ],
                ["Disk for the tables", byte_size(self.disk_bytes)],
                ["Files and folders", f"{self.files:,}"],
                ["Memory of a simulating rank", byte_size(self.rank_memory_bytes)],
                ["Memory of the largest process", byte_size(self.memory_bytes)],
            ],
            "",
            "[slurm]",
            *(
                f'{key} = "{value}"' if isinstance(value, str) else f"{key} = {value}"
                for key, value in self.slurm.items()
            ),
        ]


def _tables(job: Job) -> list[int]:
    """The rows of each round. Steered rounds decide their own sizes, within the total."""
    rows, options = job.file.table.simulations, job.file.inference
    if rows is None:
        raise InputError("Say how many rows to make: add simulations to [table].")
    if job.file.observed is None:
        return [rows]
    return [rows] if options.steered else [rows] * options.round_count


def _fits(job: Job, header: Header, tables: list[int]) -> list[FitCost]:
    if job.file.observed is None:
        return []
    options, observations = job.file.inference, 1
    with suppress(InputError):  # the data may be yet to come
        structure = declared_structure(header.structure, options, header.statistic_names)
        observed = with_observed(job.for_statistics(header.statistic_names)).observed
        observations = len(observations_for(observed, header.statistic_names, structure, options))
    sizes = [tables[0] / _STEERED_ROUNDS] * _STEERED_ROUNDS if options.steered else tables
    return [FitCost.of(header, options, rows, observations) for rows in sizes]


def _suggest(
    job: Job, seconds: float, fit_seconds: float, fit_ranks: int, rank_bytes: int, largest: int
) -> dict[str, int | str]:
    threads = job.file.slurm.cpus_per_task
    room = max(1, (cores_per_node(job.file.slurm.partition) or _USUAL_CORES) // threads)
    tasks = min(max(1, math.ceil(seconds / _AIM_SECONDS)), room * _MOST_NODES)
    nodes = math.ceil(tasks / room)
    tasks = tasks if nodes == 1 else nodes * room
    minutes = 10 * math.ceil(_MARGIN * (seconds / tasks + fit_seconds + 60) / 600)
    # Rank 0 simulates in a second process. The other ranks of a fit need less than it does.
    fitting = 1 + 0.7 * (min(tasks, room, fit_ranks) - 1)
    memory = (min(tasks, room) + 1) * rank_bytes + fitting * (largest - rank_bytes)
    return {
        "nodes": nodes,
        "tasks": tasks,
        **({"cpus_per_task": threads} if threads > 1 else {}),
        "time": f"{minutes // 60:02}:{minutes % 60:02}:00",
        "memory": f"{math.ceil(_MARGIN * memory / 2**30)}G",
    }


def plan(job: Job, seconds: float, longest: float) -> Costs:
    tables = _tables(job)
    trial = try_rows(job, tables[0], seconds, longest)
    fits = _fits(job, trial.header, tables)
    factor = slowness() if fits else 1.0
    fit_seconds, slowest = (factor * sum(one.seconds(longest=hard) for one in fits) for hard in (False, True))
    fit_ranks = max((one.useful_ranks for one in fits), default=1)
    blocks = sum(math.ceil(rows / block_size_for(job, trial.header)) for rows in tables)
    busy, largest = (
        sum(tables) * trial.row_seconds,
        max([trial.memory_bytes, *(one.memory_bytes for one in fits)]),
    )
    return Costs(
        rows=sum(tables),
        timed_rows=trial.rows,
        core_seconds=busy * job.file.slurm.cpus_per_task,
        fit_seconds=fit_seconds,
        longest_fit_seconds=slowest,
        ranks=job.file.slurm.ranks,
        wall_seconds=busy / job.file.slurm.ranks + fit_seconds,
        disk_bytes=round(sum(tables) * trial.row_bytes + blocks * _BLOCK_BYTES + len(tables) * _TABLE_BYTES),
        files=blocks * _BLOCK_FILES + len(tables) * _TABLE_FILES,
        memory_bytes=largest,
        rank_memory_bytes=trial.memory_bytes,
        slurm=_suggest(job, busy, slowest, fit_ranks, trial.memory_bytes, largest),
    )


def overrun_warning(job: Job, tables: list[Path]) -> Caution | None:
    """Whether simulating what these tables lack would outlast the job's requeues. It takes seconds."""
    settings = job.file.slurm
    limit, starts = time_limit_seconds(settings.time), settings.max_requeues + 1
    with suppress(HpcabcError):  # the simulator may need modules or hardware that a login node lacks
        rounds, distinct = _tables(job), {path.resolve() for path in tables}
        done = sum(Table(path).finished for path in distinct if not is_vacant(path))
        if not limit or done >= sum(rounds):
            return None
        trial = try_rows(job, rounds[0], seconds=1, longest=min(10, limit))
        shared = max(0, rounds[0] - done) if settings.array else 0
        each = max(shared / (settings.array or 1), (sum(rounds) - done - shared) / settings.ranks)
        if (needed := each * trial.row_seconds) > limit * starts:
            return Caution(
                "too_little_time",
                needed=f"{'about' if trial.rows else 'over'} {duration(needed)}",
                allowed=duration(limit * starts),
            )
    return None
