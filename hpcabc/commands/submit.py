"""A job file's [slurm] section as sbatch scripts, and the progress that their requeueing depends on."""

import itertools
import math
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from hpcabc.cluster.slurm.limits import check_limits
from hpcabc.cluster.slurm.scripts import render_script, share_of_gpus, submit_script
from hpcabc.cluster.slurm.site import check_array, mpi_plugin
from hpcabc.commands.fit_costs import FitCost
from hpcabc.commands.scenarios import checked_scenarios
from hpcabc.errors import InputError, LoadingError, SimulatorError, log
from hpcabc.files import write_atomically
from hpcabc.fitting.preflight import check_inference
from hpcabc.fitting.presenting import Presentation
from hpcabc.job.loading import Job, Study, about_scenario, jobs_of
from hpcabc.job.options import InferenceOptions
from hpcabc.job.schema import JobFile, SlurmSection
from hpcabc.results.output import SCENARIOS, Output, scenario_folders, scenario_table
from hpcabc.rounds.steering import step_rows
from hpcabc.rows import count
from hpcabc.simulation.filling import Part, missing_within
from hpcabc.simulation.observed import for_observation
from hpcabc.simulation.predictive import ROWS_A_TASK, predictive_size
from hpcabc.simulation.provenance import check_same_model, header_for
from hpcabc.table.header import Header
from hpcabc.table.store import is_vacant
from hpcabc.table.table import Table

_WORTH_A_JOB = 3600  # core-seconds


def _plugin(settings: SlurmSection) -> str | None:
    """None leaves the choice to the script, which alone sees the library that the job's modules bring."""
    if settings.mpi or settings.ranks == 1:
        return settings.mpi or "none"
    return None if settings.modules else mpi_plugin()


class _Checked(NamedTuple):
    first_rows: int | None = None  # of a first round that is less than the job's total
    fits: Sequence[FitCost] = ()  # of one round, for each scenario


def _cost(
    header: Header, options: InferenceOptions, rows: int, observations: int, *, is_given: bool
) -> _Checked:
    if options.steered:
        return _Checked(None if is_given else step_rows(rows, header, options, observations))
    return _Checked(None, [FitCost.of(header, options, rows, observations)])


def _rows_of(job: Job, table: Path | None) -> tuple[int, bool]:
    """Of its first round, and whether those of a table that exists."""
    given = None if table is None or is_vacant(table) else check_same_model(table, job)
    if (rows := job.file.table.simulations if given is None else len(given)) is None:
        raise InputError("Say how many rows to make: add simulations to [table].")
    return rows, given is not None


def _check_job(job: Job, table: Path | None, first: Path) -> _Checked:
    """Now, and not after the queue."""
    (rows, is_given), options, infers = (
        _rows_of(job, table),
        job.file.inference,
        job.file.observed is not None,
    )
    header = header_for(job := for_observation(job, first, options) if infers else job)
    if not infers:
        return _Checked()
    observations = len(check_inference(job, header, options, rows, runs_here=False))
    Presentation.checked(options, job.prior.names, job.prior, job.later_formulas)
    return _cost(header, options, rows, observations, is_given=is_given)


def _check_study(study: Study, tables: Path | None, out: Path) -> _Checked:
    if study.file.observed is None:
        for name, job in study.jobs.items():
            with about_scenario(name):
                _check_job(job, tables and scenario_table(tables, name), out)
        return _Checked()
    each = []
    for one in checked_scenarios(study, study.file.inference, out, tables, runs_here=False).values():
        rows, is_given = _rows_of(one.job, one.given)
        each.append(_cost(one.header, one.options, rows, len(one.observed), is_given=is_given))
    first_rows = min((one.first_rows for one in each if one.first_rows), default=None)
    return _Checked(first_rows, [fit for one in each for fit in one.fits])


def _ranks_by_stage(file: JobFile, fits: Sequence[FitCost]) -> list[int]:
    """For each round's tables and fits, and for the predictive check.

    Each change of size means another wait in the queue, so it must save a core for an hour.
    """
    settings, options = file.slurm, file.inference
    if not fits:
        return [settings.ranks]
    fitting = min(settings.ranks, settings.fit_tasks or max(fit.useful_ranks for fit in fits))
    idle = (settings.ranks - fitting) * settings.cpus_per_task * sum(fit.seconds() for fit in fits)
    if not settings.fit_tasks and idle < _WORTH_A_JOB:
        return [settings.ranks]
    observations = fits[0].observations
    simulations = observations * predictive_size(options.predictive, round(fits[0].rows), observations)
    checking = min(settings.ranks, max(fitting, math.ceil(simulations / ROWS_A_TASK)))
    return [settings.ranks, fitting] * options.round_count + [checking]


def _is_complete(job: Job | Study, table: Path) -> bool:
    paths = (scenario_table(table, name) if name else table for name in jobs_of(job))
    return all(not is_vacant(path) and Table(path).complete for path in paths)


def _with_ranks(settings: SlurmSection, ranks: int) -> dict[str, object]:
    """The settings that differ for a part of the allocation, whose nodes are no fuller."""
    if ranks == settings.ranks:
        return {}
    nodes = math.ceil(ranks * settings.nodes / settings.ranks)
    return {"nodes": nodes, "tasks": ranks, "gpus": share_of_gpus(settings.gpus, nodes, settings.nodes)}


def write_scripts(job: Job | Study, job_file: Path, out: Path, table: Path | None) -> dict[str, str]:
    """Scripts by file name, each to start after the one before."""
    settings, out = job.file.slurm, out.absolute()
    own_first = out / SCENARIOS if isinstance(job, Study) else Output(out).round_table(1)
    first, infers = (table or own_first).absolute(), job.file.observed is not None
    try:
        rows, fits = (
            _check_study(job, table, out) if isinstance(job, Study) else _check_job(job, table, first)
        )
    except (LoadingError, SimulatorError) as error:
        if not settings.gpus or (job.file.inference.steered and (settings.array or table)):
            raise
        log.warning(f"Warning: The job was not checked, since its simulator may need the GPU. Here: {error}")
        rows, fits = _Checked()
    first_rows = ("--simulations", rows) if rows else ()
    if settings.array:
        check_array(settings.array)
    if "\\" in str(out):
        raise InputError(
            f"Slurm cannot name its logs under {out}, which has a backslash. Give another --out."
        )

    def script(kind: str, watched: Path, *arguments: object, ranks: int = settings.ranks) -> str:
        values = {
            "program": [sys.executable, "-P", "-m", "hpcabc"],
            "arguments": arguments,
            "watched": watched,
        }
        own: dict[str, object] = (
            {} if kind == "array" else {"mpi": _plugin(settings), **_with_ranks(settings, ranks)}
        )
        if kind == "array" and job.file.inference.device != "cpu":
            own["gpus"] = 0  # they are for the fit
        text = render_script(
            kind, settings.model_dump() | own, values | {"logs": str(out).replace("%", "%%")}
        )
        check_limits(text, os.environ)
        return text

    simulate = ("simulate", job_file.absolute(), "--table", first, *first_rows)
    scripts = {}
    if settings.array:
        scripts["array.sbatch"] = script("array", first, *simulate)
    elif not infers or (table is not None and not _is_complete(job, table)):
        scripts["simulate.sbatch"] = script("pipeline", first, *simulate)
    if infers:
        reuse = () if table is None else ("--table", first)
        given = job_file.absolute(), "--out", out, *reuse
        sizes = _ranks_by_stage(job.file, fits)
        for stage, (ranks, following) in enumerate(itertools.pairwise(sizes), 1):
            if ranks != following and not (stage == 1 and (scripts or table)):
                name = f"{'simulate' if stage % 2 else 'fit'}-{(stage + 1) // 2}.sbatch"
                scripts[name] = script("pipeline", out, "stages", *given, stage, ranks=ranks)
        scripts["pipeline.sbatch"] = script("pipeline", out, "run", *given, ranks=sizes[-1])
    return scripts


def submit(job: Job | Study, scripts: dict[str, str], out: Path, table: Path | None) -> dict[str, str]:
    """Keeps the scripts in `out`, beside their logs. Returns each one's job id."""
    out.mkdir(parents=True, exist_ok=True)
    ids: dict[str, str] = {}
    for name, text in scripts.items():
        write_atomically(out / name, text)
        before, bare = next(reversed(ids.values()), None), not job.file.slurm.modules
        ids[name] = submit_script((out / name).absolute(), after=before, needs_environment=bare)
    Output(out).note_jobs(list(ids.values()), table)
    return ids


def finished_work(path: Path, part: Part) -> int:
    """A number that grows as a table or an output folder does: finished rows and fits."""
    if not (path / "zarr.json").exists():
        within = [*path.glob("round-*.zarr"), *scenario_folders(path)]
        return sum(finished_work(one, part) for one in within) + Output(path).checkpoints.count()
    table = Table(path)
    own_rows = part.lanes(table).rows_of(part.lane, len(table))
    return count(own_rows) - count(missing_within(table, own_rows))
