"""What a job will cost, from a few timed rows, and the allocation that suits it."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from hpcabc.cautions import Caution
from hpcabc.cluster.slurm.scripts import time_limit_seconds
from hpcabc.cluster.slurm.site import cores_per_node
from hpcabc.commands.fit_costs import FitCost, slowness
from hpcabc.display import Displayed, TextTable, byte_size, duration, rounded
from hpcabc.errors import HpcabcError, InputError
from hpcabc.fitting.reference import declared_structure, observations_for
from hpcabc.job.loading import Job, Study, about_scenario, jobs_of
from hpcabc.job.options import InferenceOptions
from hpcabc.results.output import SCENARIOS, scenario_folder, scenario_table
from hpcabc.simulation.filling import block_size_for
from hpcabc.simulation.observed import with_observed
from hpcabc.simulation.trial import Trial, try_rows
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


def _timed(name: str, job: Job, seconds: float, longest: float) -> Trial:
    with about_scenario(name):
        return try_rows(job, _tables(job)[0], seconds, longest)


def plan(loaded: Job | Study, seconds: float, longest: float) -> Costs:
    """Scenarios share the seconds, and their costs add up."""
    jobs = jobs_of(loaded)
    tables, settings = _tables(first := next(iter(jobs.values()))), first.file.slurm
    trials = [(job, _timed(name, job, seconds / len(jobs), longest)) for name, job in jobs.items()]
    fits = [fit for job, trial in trials for fit in _fits(job, trial.header, tables)]
    if fits and len(jobs) > 1:  # the choice costs about as much as the paper's networks on all the rows
        fits.append(replace(fits[0], rows=tables[0] * len(jobs), options=InferenceOptions(method="nch")))
    factor = slowness() if fits else 1.0
    fit_seconds, slowest = (factor * sum(one.seconds(longest=hard) for one in fits) for hard in (False, True))
    fit_ranks = max((one.useful_ranks for one in fits), default=1)
    blocks = sum(
        math.ceil(rows / block_size_for(job, trial.header)) for job, trial in trials for rows in tables
    )
    busy = sum(tables) * sum(trial.row_seconds for _, trial in trials)
    values, count = sum(tables) * sum(trial.row_bytes for _, trial in trials), len(tables) * len(jobs)
    rank_bytes = max(trial.memory_bytes for _, trial in trials)
    largest = max([rank_bytes, *(one.memory_bytes for one in fits)])
    return Costs(
        rows=sum(tables) * len(jobs),
        timed_rows=sum(trial.rows for _, trial in trials) * all(trial.rows for _, trial in trials),
        core_seconds=busy * settings.cpus_per_task,
        fit_seconds=fit_seconds,
        longest_fit_seconds=slowest,
        ranks=settings.ranks,
        wall_seconds=busy / settings.ranks + fit_seconds,
        disk_bytes=round(values + blocks * _BLOCK_BYTES + count * _TABLE_BYTES),
        files=blocks * _BLOCK_FILES + count * _TABLE_FILES,
        memory_bytes=largest,
        rank_memory_bytes=rank_bytes,
        slurm=_suggest(first, busy, slowest, fit_ranks, rank_bytes, largest),
    )


def _seconds_left(job: Job, tables: list[Path], longest: float) -> tuple[float, bool]:
    """To simulate what these tables lack, and whether that is only a lower bound."""
    settings, rounds = job.file.slurm, _tables(job)
    done = sum(Table(path).finished for path in {path.resolve() for path in tables} if not is_vacant(path))
    if done >= sum(rounds):
        return 0, False
    trial = try_rows(job, rounds[0], seconds=1, longest=longest)
    shared = max(0, rounds[0] - done) if settings.array else 0
    each = max(shared / (settings.array or 1), (sum(rounds) - done - shared) / settings.ranks)
    return each * trial.row_seconds, not trial.rows


def overrun_warning(loaded: Job | Study, out: Path, table: Path | None) -> Caution | None:
    """Whether the simulations that are left would outlast the job's requeues. It takes seconds."""
    settings, left = loaded.file.slurm, []
    limit, starts = time_limit_seconds(settings.time), settings.max_requeues + 1
    for name, job in jobs_of(loaded).items() if limit else ():
        folder = scenario_folder(out / SCENARIOS, name) if name else out
        given = [scenario_table(table, name) if name else table] if table else []
        with suppress(HpcabcError):  # the simulator may need modules or hardware that a login node lacks
            left.append(_seconds_left(job, [*given, *folder.glob("round-*.zarr")], min(10, limit)))
    if (needed := sum(seconds for seconds, _ in left)) <= limit * starts:
        return None
    about = "over" if any(is_bound for _, is_bound in left) else "about"
    return Caution("too_little_time", needed=f"{about} {duration(needed)}", allowed=duration(limit * starts))
