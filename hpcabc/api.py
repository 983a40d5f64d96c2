"""The Python interface. Under an MPI launcher every rank makes the same call, and each gets the result."""

import functools
import inspect
import os
import textwrap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, ParamSpec, TypeVar

from hpcabc.cluster.allotment import limiting_cores
from hpcabc.cluster.executor import Executor, lead
from hpcabc.cluster.launch import under_launcher
from hpcabc.declaring import explain_option
from hpcabc.errors import InputError, suggestion, warning_log
from hpcabc.estimators import is_estimator
from hpcabc.formats.opening import is_vcf
from hpcabc.job.loading import (
    JobLike,
    Study,
    about_scenario,
    jobs_of,
    load_job,
    load_prior,
    options_of,
    prior_section,
    scenario_names,
)
from hpcabc.job.options import TRAINING_OPTIONS, ChoiceOptions, InferenceOptions, Kernel, Kind
from hpcabc.results import storage
from hpcabc.results.output import Output, scenario_table
from hpcabc.results.posterior import Posterior as Posterior
from hpcabc.results.result import AnyResult, Choice, Prediction, Result, Validation
from hpcabc.results.result import Averaged as Averaged
from hpcabc.results.samples import MOST_READ
from hpcabc.simulation.filling import Part, fill_table
from hpcabc.simulation.shapes import learning_shapes
from hpcabc.simulators.coalescent import with_genetics
from hpcabc.simulators.hosting import caller_left_as_it_was
from hpcabc.simulators.loading import open_job, open_study
from hpcabc.table.table import Table

if TYPE_CHECKING:
    import pandas as pd

    from hpcabc.estimators.estimator import Estimator

PathLike = str | os.PathLike[str]
R = TypeVar("R", bound=AnyResult)
T = TypeVar("T")
P = ParamSpec("P")


def _several(value: Any) -> list[Any]:
    return [] if value is None else [value] if isinstance(value, str | int | float) else list(value)


def _given(kind: type, arguments: Mapping[str, Any]) -> dict[str, Any]:
    return {field.name: arguments[field.name] for field in fields(kind) if field.name in arguments}


def _taking(kind: type) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """List these options in the docstring, and answer a misspelt keyword with a suggestion."""

    def decorate(function: Callable[P, R]) -> Callable[P, R]:
        known = inspect.signature(function).parameters
        lines = (f"{one.name}: {explain_option(one)}" for one in fields(kind) if one.name in known)
        listed = "\n".join(
            textwrap.fill(line, 96, initial_indent=" " * 2, subsequent_indent=" " * 6) for line in lines
        )
        function.__doc__ = (inspect.getdoc(function) or "").replace("{options}", listed)

        @functools.wraps(function)
        def checked(*arguments: P.args, **keywords: P.kwargs) -> R:
            for name in keywords.keys() - known.keys():
                raise InputError(f"In the options: unknown key '{name}'. {suggestion(name, known)}")
            return function(*arguments, **keywords)

        return checked

    return decorate


class _Resources(NamedTuple):
    walltime: str | float | None
    ranks: int | None
    cores: int | None


def _carry_out(work: Callable[[Executor], T], resources: _Resources, job: JobLike | None = None) -> T:
    """On the launcher's ranks, or on new ones. Under a launcher, `cores` and a job's `ranks` have no say."""
    walltime, ranks, cores = resources

    def where_asked(executor: Executor) -> T:
        if under_launcher() and ranks is not None:
            raise InputError("--ranks starts ranks itself, and a launcher has already. Drop one of the two.")
        if under_launcher():
            return work(executor)
        asked = InferenceOptions() if job is None else options_of(job)
        if ranks is not None or cores is not None:
            asked = asked.updated({"ranks": ranks, "cores": cores})
        if (count := asked.ranks or 1) > (asked.cores or count):
            raise InputError(
                f"{count} ranks need more cores than {asked.cores}. Lower --ranks, or raise --cores."
            )
        with limiting_cores(asked.cores):
            if count == 1:
                return work(executor)
            from hpcabc.cluster.local import on_local_ranks

            return on_local_ranks(work, count)

    with caller_left_as_it_was():
        return lead(where_asked, walltime)


def _answer(work: Callable[[Executor], R], resources: _Resources, job: JobLike | None = None) -> R:
    """The work imports its own command, so that only rank 0 loads what fitting needs."""
    most_read = MOST_READ.get()

    def work_and_warn(executor: Executor) -> R:
        result = work(executor)
        if isinstance(result, Result) and len(result) <= most_read:
            result.read_all()
        for warning in result.all_warnings()[:10]:
            warning_log.warning(warning)
        return result

    return _carry_out(work_and_warn, resources, job)


def _as_estimator(table: Any) -> "Estimator | None":
    if isinstance(table, str | os.PathLike):
        return load_estimator(table) if is_estimator(Path(table)) else None
    from hpcabc.estimators.estimator import Estimator

    return table if isinstance(table, Estimator) else None


def simulate(
    job: JobLike,
    table: PathLike,
    *,
    simulations: int | None = None,
    part: str | tuple[int, int] | None = None,
    model: str | None = None,
    allow_change: bool = False,
    walltime: str | float | None = None,
    ranks: int | None = None,
    cores: int | None = None,
) -> Any:
    """Create, resume, repair or extend a table.

    `job` is a job file, or a mapping with the same keys. `simulations` replaces the job's number of rows,
    and `part` is (I, N) or "I/N" for one of N independent jobs. `walltime` is seconds, or text like "12h".
    `ranks` starts so many MPI ranks on this machine, and `cores` is the most cores to use.

    It returns the `Table`. For a job with scenarios, `table` is a folder for all their tables, which are
    returned by name, unless `model` names one.

    >>> import hpcabc
    >>> job = {
    ...     "model": {"simulator": "infinite_sites"},
    ...     "prior": {"theta": {"distribution": "uniform", "low": 0, "high": 10}},
    ...     "table": {"simulations": 5000},
    ...     "observed": {"segregating_sites": 10},
    ... }
    >>> table = hpcabc.simulate(job, "table.zarr")
    >>> len(table), table.complete
    (5000, True)
    """

    def work(executor: Executor) -> Table | dict[str, Table]:
        fill = functools.partial(
            fill_table, executor, simulations=simulations, part=Part.parse(part), allow_change=allow_change
        )
        loaded, tables = open_job(job, model) if model else open_study(job), {}
        for name, own in jobs_of(loaded).items():
            path = scenario_table(Path(table), name) if name else Path(table)
            with about_scenario(name):
                tables[name] = learning_shapes(functools.partial(fill, path=path), own)
        return tables.get("", tables)

    return _carry_out(work, _Resources(walltime, ranks, cores), job)


@_taking(InferenceOptions)
def run(
    job: JobLike,
    out: PathLike,
    *,
    table: PathLike | None = None,
    allow_change: bool = False,
    overwrite: bool = False,
    walltime: str | float | None = None,
    method: str | None = None,
    tolerance: float | None = None,
    keep: int | None = None,
    kernel: Kernel | None = None,
    statistics: str | Sequence[str] | None = None,
    without: str | Sequence[str] | None = None,
    robust: bool | None = None,
    structure: Mapping[str, Kind] | None = None,
    where: str | Sequence[str] | None = None,
    partial: bool | None = None,
    seed: int | None = None,
    networks: int | None = None,
    hidden_units: int | None = None,
    activation: Literal["tanh", "logistic"] | None = None,
    weight_decay: float | None = None,
    linear_term: bool | None = None,
    iterations: int | None = None,
    device: str | None = None,
    scheduler: str | None = None,
    encoding: str | None = None,
    ranks: int | None = None,
    cores: int | None = None,
    report: bool | None = None,
    rounds: int | Literal["auto"] | None = None,
    support: Literal["generous", "tight"] | None = None,
    transform: Mapping[str, Literal["none", "log", "logit"]] | None = None,
    bounds: Mapping[str, tuple[float, float] | str] | None = None,
    variance_correction: bool | None = None,
    distance: Literal["mad", "learned"] | None = None,
    budget: float | None = None,
    together: bool | None = None,
    predictive: int | None = None,
    new_prior: JobLike | None = None,
    model: str | None = None,
    draws: int | None = None,
    derive: Mapping[str, str] | str | Sequence[str] | None = None,
    label: Mapping[str, str] | None = None,
    unit: Mapping[str, str] | None = None,
) -> Result:
    """Simulate and infer: all rounds of a job, with their tables and results in the folder `out`.

    `table` is a first-round table to reuse. The same call resumes a run that was stopped.
    A job with scenarios gives an `Averaged`, and its `table` is a folder that `simulate` filled.

    An option that is None takes its value from the job's [inference] section, or else its default:
    {options}

    >>> import hpcabc
    >>> job = {
    ...     "model": {"simulator": "infinite_sites"},
    ...     "prior": {"theta": {"distribution": "uniform", "low": 0, "high": 10}},
    ...     "table": {"simulations": 5000},
    ...     "observed": {"segregating_sites": 10},
    ... }
    >>> result = hpcabc.run(job, "results", method="ridge", rounds=2)
    >>> round(result[0].estimates()["theta"]["quantiles"]["0.5"])
    2
    """
    options = _given(InferenceOptions, locals())

    def work(executor: Executor) -> Result:
        from hpcabc.commands.run import run

        loaded, first = open_study(job), None if table is None else Path(table)
        chosen, output = loaded.file.inference.updated(options), Output(out, overwrite=overwrite)
        if isinstance(loaded, Study):
            from hpcabc.commands.scenarios import run_scenarios

            return run_scenarios(executor, loaded, chosen, output, first, allow_change=allow_change)
        return learning_shapes(
            lambda own: run(executor, own, chosen, output, first, allow_change=allow_change), loaded
        )

    return _answer(work, _Resources(walltime, ranks, cores), job)


@_taking(InferenceOptions)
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
    method: str | None = None,
    tolerance: float | None = None,
    keep: int | None = None,
    kernel: Kernel | None = None,
    statistics: Any = None,
    without: str | Sequence[str] | None = None,
    robust: bool | None = None,
    structure: Mapping[str, Kind] | None = None,
    where: str | Sequence[str] | None = None,
    partial: bool | None = None,
    seed: int | None = None,
    networks: int | None = None,
    hidden_units: int | None = None,
    activation: Literal["tanh", "logistic"] | None = None,
    weight_decay: float | None = None,
    linear_term: bool | None = None,
    iterations: int | None = None,
    device: str | None = None,
    scheduler: str | None = None,
    encoding: str | None = None,
    ranks: int | None = None,
    cores: int | None = None,
    report: bool | None = None,
    rounds: int | Literal["auto"] | None = None,
    transform: Mapping[str, Literal["none", "log", "logit"]] | None = None,
    bounds: Mapping[str, tuple[float, float] | str] | None = None,
    variance_correction: bool | None = None,
    distance: Literal["mad", "learned"] | None = None,
    budget: float | None = None,
    together: bool | None = None,
    predictive: int | None = None,
    new_prior: JobLike | None = None,
    model: str | None = None,
    draws: int | None = None,
    derive: Mapping[str, str] | str | Sequence[str] | None = None,
    label: Mapping[str, str] | None = None,
    unit: Mapping[str, str] | None = None,
) -> Result:
    """A posterior for each observation, which is also written to the folder `out` if there is one.

    `table` is a table or its path; or a pair (parameters, statistics) of arrays or data frames; or
    one data frame, with `parameters` naming its parameter columns. The pair may also be passed as
    `parameters=` and `statistics=`. An estimator, or its path, may stand in place of the table.
    `observed` is a file, a mapping, a data frame or an array.
    `prior` gives the parameters' ranges, and `job` also gives the simulator for a predictive check.

    An option that is None takes its value from the job, or else its default:
    {options}

    >>> import hpcabc
    >>> import numpy as np
    >>> rng = np.random.default_rng(1)
    >>> x = rng.normal(size=5000)
    >>> rows = {"x": x}, {"s": rng.normal(x)}
    >>> result = hpcabc.infer(rows, {"s": 2.0}, method="ridge")
    >>> round(result[0].estimates()["x"]["mean"])
    1
    """
    options = _given(InferenceOptions, locals())
    if table is None:
        table, parameters = (parameters, options.pop("statistics", None)), None

    def work(executor: Executor) -> Result:
        from hpcabc.commands.infer import infer

        scenario = options.pop("model") if job is not None and scenario_names(job) else None
        loaded, data = None if job is None else load_job(job, scenario=scenario), observed
        if loaded and is_vcf(observed):
            loaded, data = loaded.observing(Path(observed).absolute()), None
        loaded = loaded and with_genetics(loaded)
        chosen = (loaded.file.inference if loaded else InferenceOptions()).updated(options)
        if estimator := _as_estimator(table):
            from hpcabc.commands.infer_stored import infer_stored

            if prior is not None or parameters is not None:
                raise InputError("An estimator has its prior and its parameters already. Drop those options.")
            return infer_stored(executor, estimator, data, chosen, Output(out, overwrite=overwrite), loaded)
        if isinstance(wanted := chosen.new_prior, str) and loaded and new_prior is None:
            wanted = loaded.folder / wanted
        chosen = chosen.updated({"new_prior": None if wanted is None else prior_section(wanted)})
        given = _several(parameters), load_prior(prior), loaded
        return infer(executor, table, data, chosen, Output(out, overwrite=overwrite), *given)

    return _answer(work, _Resources(walltime, ranks, cores), job)


def train(
    table: Any,
    out: PathLike | None = None,
    *,
    parameters: Sequence[str] | None = None,
    prior: JobLike | None = None,
    overwrite: bool = False,
    walltime: str | float | None = None,
    method: str | None = None,
    statistics: str | Sequence[str] | None = None,
    without: str | Sequence[str] | None = None,
    structure: Mapping[str, Kind] | None = None,
    where: str | Sequence[str] | None = None,
    partial: bool | None = None,
    seed: int | None = None,
    device: str | None = None,
    scheduler: str | None = None,
    ranks: int | None = None,
    cores: int | None = None,
    transform: Mapping[str, Literal["none", "log", "logit"]] | None = None,
    bounds: Mapping[str, tuple[float, float] | str] | None = None,
    distance: Literal["mad", "learned"] | None = None,
    budget: float | None = None,
    model: str | None = None,
) -> "Estimator":
    """An estimator, which is also stored in the folder `out` if there is one.

    `table` and the options are as for `infer`. The same call resumes a training that was stopped.

    >>> import hpcabc
    >>> import numpy as np
    >>> rng = np.random.default_rng(1)
    >>> x = rng.normal(size=3000)
    >>> estimator = hpcabc.train(({"x": x}, {"s": rng.normal(x)}), "estimator", budget=0.1)
    >>> round(hpcabc.infer("estimator", {"s": 2.0})[0].estimates()["x"]["mean"])
    1
    """
    options = {name: value for name, value in locals().items() if name in TRAINING_OPTIONS}

    def work(executor: Executor) -> "Estimator":
        from hpcabc.commands.train import train

        chosen, folder = InferenceOptions().updated(options), None if out is None else Path(out).absolute()
        return train(
            executor, table, chosen, folder, _several(parameters), load_prior(prior), overwrite=overwrite
        )

    return _carry_out(work, _Resources(walltime, ranks, cores))


def load_estimator(path: PathLike, *, device: str = "cpu") -> "Estimator":
    """What `train` stored in a folder. A damaged one is refused.

    >>> import hpcabc
    >>> import numpy as np
    >>> rng = np.random.default_rng(1)
    >>> x = rng.normal(size=3000)
    >>> _ = hpcabc.train(({"x": x}, {"s": rng.normal(x)}), "estimator", budget=0.1)
    >>> hpcabc.load_estimator("estimator").sample({"s": 2.0}, 100).shape
    (100, 1)
    """
    from hpcabc.estimators import store
    from hpcabc.estimators.estimator import Estimator, on_device

    return Estimator(on_device(store.load(Path(path)), device), Path(path).absolute())


@_taking(ChoiceOptions)
def choose(
    tables: PathLike | Sequence[PathLike] | Mapping[str, Any],
    observed: Any = None,
    out: PathLike | None = None,
    *,
    validate: bool | int = False,
    overwrite: bool = False,
    walltime: str | float | None = None,
    method: str | None = None,
    tolerance: float | None = None,
    keep: int | None = None,
    kernel: Kernel | None = None,
    statistics: str | Sequence[str] | None = None,
    without: str | Sequence[str] | None = None,
    robust: bool | None = None,
    structure: Mapping[str, Kind] | None = None,
    where: str | Sequence[str] | None = None,
    partial: bool | None = None,
    seed: int | None = None,
    networks: int | None = None,
    hidden_units: int | None = None,
    activation: Literal["tanh", "logistic"] | None = None,
    weight_decay: float | None = None,
    linear_term: bool | None = None,
    iterations: int | None = None,
    device: str | None = None,
    scheduler: str | None = None,
    encoding: str | None = None,
    ranks: int | None = None,
    cores: int | None = None,
    report: bool | None = None,
    model_prior: Mapping[str, float] | None = None,
    group: Mapping[str, str | Sequence[str]] | None = None,
) -> Choice:
    """Model probabilities and Bayes factors, for each observation.

    `tables` is a list of tables, or one with model labels, or a mapping from model names to tables or to
    arrays or data frames of statistics. As in `infer`, these may come in a pair (parameters, statistics).
    `validate` adds a confusion matrix, from that many (or 100) rows of each model.

    An option that is None takes its default:
    {options}

    >>> import hpcabc
    >>> import numpy as np
    >>> rng = np.random.default_rng(1)
    >>> models = {"calm": rng.normal(0, 1, 5000), "wild": rng.normal(0, 3, 5000)}
    >>> choice = hpcabc.choose(models, {"s": 3.0}, method="mnlogistic")
    >>> choice.observations[0]["models"]["wild"] > 0.9
    True
    """
    options = _given(ChoiceOptions, locals())

    def work(executor: Executor) -> Choice:
        from hpcabc.commands.choose import PSEUDO_OBSERVATIONS, choose

        per_model = PSEUDO_OBSERVATIONS if validate is True else int(validate)
        chosen = ChoiceOptions().updated(options)
        return choose(executor, tables, observed, chosen, Output(out, overwrite=overwrite), per_model)

    return _answer(work, _Resources(walltime, ranks, cores))


@_taking(InferenceOptions)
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
    kernel: Kernel | None = None,
    statistics: str | Sequence[str] | None = None,
    without: str | Sequence[str] | None = None,
    robust: bool | None = None,
    structure: Mapping[str, Kind] | None = None,
    where: str | Sequence[str] | None = None,
    partial: bool | None = None,
    seed: int | None = None,
    networks: int | None = None,
    hidden_units: int | None = None,
    activation: Literal["tanh", "logistic"] | None = None,
    weight_decay: float | None = None,
    linear_term: bool | None = None,
    iterations: int | None = None,
    device: str | None = None,
    scheduler: str | None = None,
    encoding: str | None = None,
    ranks: int | None = None,
    cores: int | None = None,
    report: bool | None = None,
    rounds: int | Literal["auto"] | None = None,
    transform: Mapping[str, Literal["none", "log", "logit"]] | None = None,
    bounds: Mapping[str, tuple[float, float] | str] | None = None,
    variance_correction: bool | None = None,
    distance: Literal["mad", "learned"] | None = None,
    budget: float | None = None,
    together: bool | None = None,
    predictive: int | None = None,
    new_prior: JobLike | None = None,
    model: str | None = None,
    draws: int | None = None,
    derive: Mapping[str, str] | str | Sequence[str] | None = None,
    label: Mapping[str, str] | None = None,
    unit: Mapping[str, str] | None = None,
) -> Validation:
    """Cross-validate each method at each tolerance on `count` rows: any, or those near `observed`.

    `table` is as for `infer`. `method`, `tolerance` and `keep` may be lists. Without `method`, it compares
    rejection, loclinear, nch and auto.

    An option that is None takes its default:
    {options}

    >>> import hpcabc
    >>> import numpy as np
    >>> rng = np.random.default_rng(1)
    >>> x = rng.normal(size=5000)
    >>> rows = {"x": x}, {"s": rng.normal(x)}
    >>> validation = hpcabc.validate(rows, method=["rejection", "ridge"], tolerance=0.9, observed=[2])
    >>> [candidate["calibrated"] for candidate in validation.candidates]
    [False, True]
    """
    options = _given(InferenceOptions, locals())
    compared = [_several(options.pop(name)) for name in ("method", "tolerance", "keep")]

    def work(executor: Executor) -> Validation:
        from hpcabc.commands.validate import candidate_options, validate

        candidates = candidate_options(InferenceOptions().updated(options), *compared)
        given = count, observed, parameters, load_prior(prior)
        return validate(executor, table, candidates, Output(out, overwrite=overwrite), *given)

    return _answer(work, _Resources(walltime, ranks, cores))


def predict(
    result: Result | PathLike,
    job: JobLike,
    out: PathLike | None = None,
    *,
    option: Mapping[str, Any] | None = None,
    draws: int | None = None,
    model: str | None = None,
    overwrite: bool = False,
    report: bool = True,
    walltime: str | float | None = None,
    ranks: int | None = None,
    cores: int | None = None,
) -> Prediction:
    """Run a job's simulator at draws from a posterior. It may be another than the one that was fitted.

    `option` replaces some of [model.options]. Calls that differ only in that use the same draws and seeds,
    so their rows can be compared in pairs. `draws` is for each observation; by default, the result's own.
    Each scenario of an `Averaged` is drawn by its probability, unless `model` names one.

    >>> import hpcabc
    >>> job = {
    ...     "model": {"simulator": "infinite_sites"},
    ...     "prior": {"theta": {"distribution": "uniform", "low": 0, "high": 10}},
    ...     "table": {"simulations": 5000},
    ...     "observed": {"segregating_sites": 10},
    ... }
    >>> result = hpcabc.run(job, "results", method="ridge")
    >>> hpcabc.predict(result, job, option={"sequences": 500}, draws=200).to_pandas().shape
    (200, 3)
    """

    def work(executor: Executor) -> Prediction:
        from hpcabc.commands.predict import predict

        output = Output(out, overwrite=overwrite)
        return predict(executor, result, job, dict(option or {}), draws, model, output, report=report)

    return _answer(work, _Resources(walltime, ranks, cores), job)


def transform(
    source: PathLike,
    summary: str | Callable[..., Any],
    table: PathLike,
    *,
    structure: Mapping[str, Kind] | None = None,
    seed: int | None = None,
    walltime: str | float | None = None,
    ranks: int | None = None,
    cores: int | None = None,
) -> Table:
    """A new table with the parameters of `source`, and the statistics that `summary` makes of its rows.

    `summary(data, rng)` gets a row's statistics by name, with arrays whole. The same call resumes.

    >>> import hpcabc
    >>> job = {
    ...     "model": {"simulator": "infinite_sites"},
    ...     "prior": {"theta": {"distribution": "uniform", "low": 0, "high": 10}},
    ...     "table": {"simulations": 5000},
    ... }
    >>> old = hpcabc.simulate(job, "table.zarr")
    >>> def thinned(data, rng):
    ...     return {"seen": rng.binomial(data["segregating_sites"], 0.9)}
    >>> hpcabc.transform(old, thinned, "thinned.zarr").statistic_names
    ['seen']
    """

    def work(executor: Executor) -> Table:
        from hpcabc.commands.transform import transform

        given = InferenceOptions().updated({"structure": structure, "seed": seed})
        return transform(executor, Path(source), summary, Path(table), given.seed or 0, given.structure)

    return _carry_out(work, _Resources(walltime, ranks, cores))


def summarise(job: JobLike, out: PathLike | None = None) -> "pd.DataFrame":
    """A job's observed statistics, which are also written to the CSV file `out` if there is one.

    A job with a summary is simulated once too, to check that both sides have the same statistics.

    >>> import hpcabc
    >>> job = {
    ...     "model": {
    ...         "simulator": lambda params, rng: rng.normal(params["mu"], 1, 4),
    ...         "summary": lambda data, rng: {"mean": data.mean()},
    ...     },
    ...     "prior": {"mu": {"distribution": "uniform", "low": 0, "high": 10}},
    ...     "observed": [1, 2, 4, 5],
    ... }
    >>> hpcabc.summarise(job)["mean"].tolist()
    [3.0]
    """

    def work(_: Executor) -> "pd.DataFrame":
        from hpcabc.commands.summarise import observed_statistics, write_statistics

        jobs, each = jobs_of(open_study(job)), []
        for name, loaded in jobs.items():
            with about_scenario(name):
                each.append(observed_statistics(loaded))
        statistics = each[0]
        if out is not None:
            write_statistics(statistics, loaded, Path(out))
        return statistics

    with caller_left_as_it_was():
        return lead(work, alone=True)


def open_table(path: PathLike) -> Table:
    """A table on disk, finished or not.

    >>> import hpcabc
    >>> job = {
    ...     "model": {"simulator": "infinite_sites"},
    ...     "prior": {"theta": {"distribution": "uniform", "low": 0, "high": 10}},
    ...     "table": {"simulations": 5000},
    ...     "observed": {"segregating_sites": 10},
    ... }
    >>> _ = hpcabc.simulate(job, "table.zarr")
    >>> hpcabc.open_table("table.zarr").to_pandas().shape
    (5000, 2)
    """
    return Table(path)


def load_result(folder: PathLike) -> AnyResult:
    """What `run`, `infer`, `choose`, `validate` or `predict` wrote to a folder.

    >>> import hpcabc
    >>> import numpy as np
    >>> rng = np.random.default_rng(1)
    >>> x = rng.normal(size=5000)
    >>> rows = {"x": x}, {"s": rng.normal(x)}
    >>> _ = hpcabc.infer(rows, {"s": 2.0}, "results", method="ridge")
    >>> hpcabc.load_result("results")[0].observed
    {'s': 2.0}
    """
    with caller_left_as_it_was():
        return storage.load(folder)


def report(
    folder: PathLike,
    *,
    figures: Literal["svg", "pdf"] = "svg",
    derive: Mapping[str, str] | str | Sequence[str] | None = None,
    label: Mapping[str, str] | None = None,
    unit: Mapping[str, str] | None = None,
) -> Path:
    """Make report.html and the files for a paper again from a stored result, and return the page's path.

    `derive`, `label` and `unit` are as for `infer`, and are added to the stored result itself.

    >>> import hpcabc
    >>> import numpy as np
    >>> rng = np.random.default_rng(1)
    >>> x = rng.normal(size=5000)
    >>> rows = {"x": x}, {"s": rng.normal(x)}
    >>> _ = hpcabc.infer(rows, {"s": 2.0}, "results", method="ridge", report=False)
    >>> hpcabc.report("results").name
    'report.html'
    """
    if figures not in ("svg", "pdf"):
        raise InputError(f"Figures cannot be saved as '{figures}'. Give svg or pdf.")

    def work(executor: Executor) -> Path:
        from hpcabc.commands.report import report

        added = InferenceOptions().updated({"derive": derive, "label": label, "unit": unit})
        report(executor, Path(folder), figures, added)
        return Path(folder) / storage.REPORT

    with caller_left_as_it_was():
        return lead(work, alone=True)
