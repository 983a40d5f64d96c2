"""The Python interface. Under an MPI launcher every rank makes the same call, and each gets the result."""

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

from hpcabc.cluster.executor import Executor, lead
from hpcabc.errors import warning_log
from hpcabc.job.loading import JobLike, load_job, load_prior
from hpcabc.job.options import ChoiceOptions, InferenceOptions
from hpcabc.results import storage
from hpcabc.results.output import Output
from hpcabc.results.result import AnyResult, Choice, Result, Validation
from hpcabc.simulation.filling import Part, fill_table
from hpcabc.table.table import Table

PathLike = str | os.PathLike[str]
R = TypeVar("R", bound=AnyResult)


def _several(value: Any) -> list[Any]:
    return [] if value is None else [value] if isinstance(value, str | int | float) else list(value)


def _answer(work: Callable[[Executor], R], walltime: str | float | None) -> R:
    """The work imports its own command, so that only rank 0 loads what fitting needs."""

    def work_and_warn(executor: Executor) -> R:
        result = work(executor)
        for warning in result.all_warnings()[:10]:
            warning_log.warning(warning)
        return result

    return lead(work_and_warn, walltime)


def simulate(
    job: JobLike,
    table: PathLike,
    *,
    simulations: int | None = None,
    part: str | tuple[int, int] | None = None,
    allow_change: bool = False,
    walltime: str | float | None = None,
) -> Table:
    """Create, resume, repair or extend a table. `job` is a job file, or a mapping with the same keys."""

    def work(executor: Executor) -> Table:
        loaded, share = load_job(job), Part.parse(part)
        return fill_table(executor, loaded, Path(table), simulations, part=share, allow_change=allow_change)

    return lead(work, walltime)


def run(
    job: JobLike,
    out: PathLike,
    *,
    table: PathLike | None = None,
    allow_change: bool = False,
    overwrite: bool = False,
    walltime: str | float | None = None,
    **options: Any,
) -> Result:
    """All rounds of a job. `options` replace those of its [inference] section."""

    def work(executor: Executor) -> Result:
        from hpcabc.commands.run import run

        loaded, first = load_job(job), None if table is None else Path(table)
        chosen = loaded.file.inference.updated(options)
        return run(
            executor, loaded, chosen, Output(out), first, allow_change=allow_change, overwrite=overwrite
        )

    return _answer(work, walltime)


def infer(
    table: Any = None,
    observed: Any = None,
    out: PathLike | None = None,
    *,
    parameters: Any = None,
    prior: JobLike | None = None,
    job: JobLike | None = None,
    overwrite: bool = False,
    walltime: str | float | None = None,
    **options: Any,
) -> Result:
    """A posterior for each observation.

    `table` is a table or its path; or a pair (parameters, statistics) of arrays or data frames; or
    one data frame, with `parameters` naming its parameter columns. The pair may also be passed as
    `parameters=` and `statistics=`. `observed` is a file, a mapping, a data frame or an array.
    """
    if table is None:
        table, parameters = (parameters, options.pop("statistics", None)), None

    def work(executor: Executor) -> Result:
        from hpcabc.commands.infer import infer

        loaded = None if job is None else load_job(job)
        chosen = (loaded.file.inference if loaded else InferenceOptions()).updated(options)
        given = _several(parameters), load_prior(prior), loaded
        return infer(executor, table, observed, chosen, Output(out), *given, overwrite=overwrite)

    return _answer(work, walltime)


def choose(
    tables: PathLike | Sequence[PathLike] | Mapping[str, PathLike],
    observed: Any = None,
    out: PathLike | None = None,
    *,
    validate: bool | int = False,
    overwrite: bool = False,
    walltime: str | float | None = None,
    **options: Any,
) -> Choice:
    """Model probabilities. `validate` adds a confusion matrix, from that many (or 100) rows of each model."""

    def work(executor: Executor) -> Choice:
        from hpcabc.commands.choose import PSEUDO_OBSERVATIONS, choose

        per_model = PSEUDO_OBSERVATIONS if validate is True else int(validate)
        chosen = ChoiceOptions().updated(options)
        return choose(executor, tables, observed, chosen, Output(out), per_model, overwrite=overwrite)

    return _answer(work, walltime)


def validate(
    table: Any,
    out: PathLike | None = None,
    *,
    method: str | Sequence[str] | None = None,
    tolerance: float | Sequence[float] | None = None,
    keep: int | Sequence[int] | None = None,
    count: int | None = None,
    observed: Any = None,
    parameters: Sequence[str] | None = None,
    prior: JobLike | None = None,
    overwrite: bool = False,
    walltime: str | float | None = None,
    **options: Any,
) -> Validation:
    """Cross-validate each method at each tolerance on `count` rows: any, or those near `observed`."""

    def work(executor: Executor) -> Validation:
        from hpcabc.commands.validate import candidate_options, validate

        compared = _several(method), _several(tolerance), _several(keep)
        candidates = candidate_options(InferenceOptions().updated(options), *compared)
        given = count, observed, parameters, load_prior(prior)
        return validate(executor, table, candidates, Output(out), *given, overwrite=overwrite)

    return _answer(work, walltime)


def open_table(path: PathLike) -> Table:
    """A table on disk, finished or not."""
    return Table(path)


def load_result(folder: PathLike) -> AnyResult:
    """What `run`, `infer`, `choose` or `validate` wrote to a folder."""
    return storage.load(folder)
