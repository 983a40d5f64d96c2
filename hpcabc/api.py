"""The Python interface. Under an MPI launcher every rank makes the same call, and each gets the result."""

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

from hpcabc import pipeline
from hpcabc.cluster.world import World, session
from hpcabc.commands import choose as choosing
from hpcabc.commands import infer as inferring
from hpcabc.commands import validate as validating
from hpcabc.errors import log
from hpcabc.fitting.models import Tables
from hpcabc.job.loading import JobLike, load_job, load_prior
from hpcabc.job.options import ChoiceOptions, InferenceOptions
from hpcabc.results import storage
from hpcabc.results.output import Output
from hpcabc.results.result import AnyResult, Choice, Result, Validation
from hpcabc.simulation.filling import Part, fill_table
from hpcabc.table.table import Table

PathLike = str | os.PathLike[str]
R = TypeVar("R", bound=AnyResult)


def _path(location: PathLike | None) -> Path | None:
    return None if location is None else Path(location)


def _several(value: Any) -> list[Any]:
    return [] if value is None else [value] if isinstance(value, str | int | float) else list(value)


def _on_every_rank(work: Callable[[World], R], walltime: str | float | None) -> R:
    with session(walltime) as world:
        result = work(world)
        if world.is_root:
            for warning in result.all_warnings()[:10]:
                log.warning(warning)
        return world.share(lambda: result)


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
    with session(walltime) as world:
        loaded, share = world.share(lambda: (load_job(job), Part.parse(part)))
        made = fill_table(
            world, loaded, Path(table), simulations=simulations, part=share, allow_change=allow_change
        )
        return world.share(lambda: made)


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

    def work(world: World) -> Result:
        loaded = world.share(lambda: load_job(job))
        chosen = world.share(lambda: loaded.file.inference.updated(options))
        flags = {"allow_change": allow_change, "overwrite": overwrite}
        return pipeline.run(world, loaded, chosen, Output(Path(out)), first_table=_path(table), **flags)

    return _on_every_rank(work, walltime)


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

    def work(world: World) -> Result:
        loaded = world.share(lambda: None if job is None else load_job(job))
        chosen, known = world.share(lambda: (inferring.options_for(loaded, options), load_prior(prior)))
        names = _several(parameters)
        return inferring.infer(
            world,
            table,
            observed,
            chosen,
            Output(_path(out)),
            parameters=names,
            prior=known,
            job=loaded,
            overwrite=overwrite,
        )

    return _on_every_rank(work, walltime)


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
    named: Tables
    if isinstance(tables, Mapping):
        named = [(name, Path(path)) for name, path in tables.items()]
    else:
        named = [
            (None, Path(path)) for path in ([tables] if isinstance(tables, str | os.PathLike) else tables)
        ]
    per_model = choosing.PSEUDO_OBSERVATIONS if validate is True else int(validate)

    def work(world: World) -> Choice:
        chosen = world.share(lambda: ChoiceOptions().updated(options))
        return choosing.choose(
            world, named, observed, chosen, Output(_path(out)), per_model=per_model, overwrite=overwrite
        )

    return _on_every_rank(work, walltime)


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

    def work(world: World) -> Validation:
        sizes = _several(tolerance), _several(keep)
        candidates = world.share(
            lambda: validating.candidate_options(
                InferenceOptions().updated(options), _several(method), *sizes
            )
        )
        known = world.share(lambda: load_prior(prior))
        return validating.validate(
            world,
            table,
            candidates,
            Output(_path(out)),
            count=count,
            observed=observed,
            parameters=parameters,
            prior=known,
            overwrite=overwrite,
        )

    return _on_every_rank(work, walltime)


def open_table(path: PathLike) -> Table:
    """A table on disk, finished or not."""
    return Table(path)


def load_result(folder: PathLike) -> AnyResult:
    """What `run`, `infer`, `choose` or `validate` wrote to a folder."""
    return storage.load(folder)
