"""Predictions: a simulator's outputs at draws from a posterior.

They are made as the rows of a table, so they are shared out, saved and resumed as any table's are.
"""

import os
import tempfile
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hpcabc import weighted
from hpcabc.arrays import split_element
from hpcabc.cautions import Caution, as_stored
from hpcabc.cluster.executor import Executor
from hpcabc.diagnostics.table_checks import failure_regions
from hpcabc.errors import InputError, suggestion
from hpcabc.files import digest
from hpcabc.job.loading import Job, JobLike, about_scenario, load_job, scenario_names
from hpcabc.priors.forecast import forecast_section, replaced_names
from hpcabc.priors.prior import Prior
from hpcabc.priors.variables import Computed
from hpcabc.results import storage
from hpcabc.results.output import Output
from hpcabc.results.posterior import MODEL, QUANTILES, Posterior, scenario_of_draws
from hpcabc.results.record import PredictionRecord
from hpcabc.results.result import Averaged, Prediction, Result
from hpcabc.rows import Array, Rows, finite_rows
from hpcabc.simulation.filling import fill_table
from hpcabc.simulation.provenance import header_for
from hpcabc.simulation.shapes import learning_shapes
from hpcabc.simulators.coalescent import with_genetics
from hpcabc.table.header import Header, now, software_versions
from hpcabc.table.store import checksum
from hpcabc.table.table import Table

_MOST_ROWS, _MOST_ATTEMPTS = 10_000_000, 1000
_ANY_NUMBER = {"distribution": "normal", "mean": 0, "sd": 1}  # never drawn from


def _posterior_in(result: Result | str | os.PathLike[str], output: Output) -> Result:
    found = storage.load(result) if isinstance(result, str | os.PathLike) else result
    if not isinstance(found, Result):
        raise InputError("Predictions need a posterior. Give what `run` or `infer` made.")
    if output.folder and (output.folder / storage.SAMPLES).exists():
        raise InputError(f"{output.folder} holds a posterior. Give --out a folder of its own.")
    return found


def _fitted_prior(result: Result) -> Prior:
    """With a stand-in for any parameter whose prior is unknown."""
    section = result.record.prior or {}
    known = Prior(section).names if section else []
    names = (
        split_element(name)[0] if name in known and name not in section else name
        for name in result.fitted_names
    )
    return Prior(dict.fromkeys(names, _ANY_NUMBER) | section)


def _with_options(job: Job, options: Mapping[str, Any]) -> Job:
    """A function's own signature refuses a misspelt option, but a program would just ignore it."""
    model = job.file.model
    for name in options if model.command else ():
        if name not in model.options:
            raise InputError(f"The job has no option '{name}'. {suggestion(name, model.options)}")
    model = model.model_copy(update={"options": {**model.options, **options}})
    return replace(job, file=job.file.model_copy(update={"model": model}))


def _draws_of(
    posterior: Posterior, count: int, prior: Prior, inherited: list[str], rng: np.random.Generator
) -> Array:
    """The stored draws first. Parameters that are not `inherited` come from the job's prior."""
    more = weighted.resample(posterior.weights, max(0, count - len(posterior.draws)), rng)
    known = np.vstack([posterior.draws[:count], posterior.adjusted[more]])
    values, todo = np.empty((count, len(prior.names))), np.arange(count)
    for _ in range(_MOST_ATTEMPTS):
        columns = dict(zip(posterior.parameter_names, known[todo].T, strict=True))
        for name in (name for name in prior.order if name not in inherited):
            columns[name] = np.broadcast_to(
                prior.variables[name].from_unit(rng.random(len(todo)), columns), len(todo)
            )
        values[todo] = np.column_stack([columns[name] for name in prior.names])
        todo = todo[~(prior.allows(values[todo]) & finite_rows(values[todo]))]
        if not len(todo):
            return values
    raise InputError(
        "Some of the posterior's draws cannot meet the job's prior. Check its bounds and constraints."
    )


def _in_batches_of_at_most(job: Job, rows: int, seed: int) -> Job:
    """Its seeds follow from the result alone, and are not those of the table that was fitted."""
    model = job.file.model.model_copy(update={"batch_size": min(rows, job.batch_size())})
    table = job.file.table.model_copy(update={"dtype": "float64"})
    own_seed = int(digest(["predict", seed])[:15], 16)
    return replace(job, file=job.file.model_copy(update={"model": model, "table": table, "seed": own_seed}))


def _entry(
    posterior: Posterior, rows: Rows, parameters: list[str], statistics: list[str], warnings: list[Caution]
) -> dict[str, Any]:
    worked = np.asarray(np.isfinite(rows.statistics).any(axis=1))
    present = (column[~np.isnan(column)] for column in rows.statistics.T)  # a short series has NaN too
    warnings = warnings + [Caution("unsettled_posterior")] * (posterior.settled is False)
    if failed := int(np.sum(~worked)):
        regions = "; ".join(failure_regions(parameters, rows.parameters, ~worked))
        where = f" Failures gather at {regions}, which the quantiles therefore leave out." * bool(regions)
        reason = next(iter(rows.failures.values()), "no reason is known")
        warnings.append(
            Caution("failed_predictions", failed=failed, total=len(rows), reason=reason, regions=where)
        )
    outputs = {
        name: {
            "mean": float(column.mean()),
            "sd": float(
                (column / (size := np.abs(column).max() or 1)).std() * size
            ),  # its square may not fit
            "quantiles": {
                str(level): float(np.quantile(column, level, method="inverted_cdf")) for level in QUANTILES
            },
        }
        for name, column in zip(statistics, present, strict=True)
        if len(column)
    }
    counts = {"draws": len(rows), "failed": failed}
    return {
        "name": posterior.name,
        **counts,
        **as_stored(warnings),
        "outputs": outputs,
        "observed": posterior.observed,
    }


def _origin_warnings(fitted: Prior, prior: Prior, inherited: list[str]) -> list[Caution]:
    estimated = [column for name in fitted.drawn for column in fitted.elements(name)]
    own = {name: one for name, one in prior.variables.items() if name not in inherited}
    drawn = [name for name, one in own.items() if name not in estimated and not isinstance(one, Computed)]
    overruled = [name for name in own if name in estimated]
    return [
        *[Caution("drawn_from_prior", names=drawn)] * bool(drawn),
        *[Caution("fixed_by_job", names=overruled)] * bool(overruled),
    ]


@dataclass(frozen=True)
class _Forecast:
    """Under one scenario, or under a result's only model."""

    name: str
    job: Job
    places: Array  # of its rows, among those of all scenarios
    warnings: list[Caution]
    header: Header
    identity: dict[str, Any]


def _forecast(name: str, result: Result, good: list[int], taken: Array, job: Job) -> _Forecast:
    """`taken` says which draws of the `good` observations are this scenario's."""
    fitted, seed = _fitted_prior(result), result.record.seed
    replaced, rng = replaced_names(fitted, job.prior), np.random.default_rng(seed)
    inherited = [one for one in result.fitted_names if one not in replaced]
    values = np.vstack(
        [
            _draws_of(result[at], len(own), job.prior, inherited, rng)[own]
            for at, own in zip(good, taken, strict=True)
        ]
    )
    header = header_for(job := replace(_in_batches_of_at_most(job, len(values), seed), draws=values))
    simulator = header.simulator_parts or header.simulator_fingerprint
    identity = {"draws": [checksum(values), seed], "simulator": [simulator, header.statistic_names]}
    return _Forecast(
        name, job, np.flatnonzero(taken), _origin_warnings(fitted, job.prior, inherited), header, identity
    )


def _interleaved(forecasts: list[_Forecast], columns: list[dict[str, Array]]) -> dict[str, Array]:
    """With NaN where a scenario lacks a column."""
    total, found = sum(len(one.places) for one in forecasts), {}
    for name in dict.fromkeys(name for own in columns for name in own):
        having = [(one.places, own[name]) for one, own in zip(forecasts, columns, strict=True) if name in own]
        kinds = [values.dtype for _, values in having] + [np.dtype(float)] * (len(having) < len(forecasts))
        is_text = any(kind.kind not in "fiu" for kind in kinds) and len(forecasts) > 1
        found[name] = np.empty(total, object if is_text else np.result_type(*kinds))
        if len(having) < len(forecasts):
            found[name][:] = None if is_text else np.nan
        for places, values in having:
            found[name][places] = values
    return found


def _shared_model(models: list[dict[str, Any]]) -> dict[str, Any]:
    """The keys and options in which all scenarios agree."""

    def shared(each: list[dict[str, Any]]) -> dict[str, Any]:
        return {key: value for key, value in each[0].items() if all(one.get(key) == value for one in each)}

    return shared(models) | {"options": shared([one.get("options", {}) for one in models])}


def _prediction(
    result: Result, good: list[int], forecasts: list[_Forecast], tables: list[Table]
) -> Prediction:
    each = [Rows.join(list(table.read_all())) for table in tables]
    pairs, is_mixed = list(zip(forecasts, each, strict=True)), bool(forecasts[0].name)
    labels = [{MODEL: np.full(len(own), one.name, object)} if is_mixed else {} for one, own in pairs]
    parameters = _interleaved(
        forecasts,
        [
            label | one.job.prior.typed_columns(own.parameters)
            for label, (one, own) in zip(labels, pairs, strict=True)
        ],
    )
    outputs = _interleaved(
        forecasts,
        [
            dict(zip(table.statistic_names, own.statistics.T, strict=True))
            for table, own in zip(tables, each, strict=True)
        ],
    )
    stored = _interleaved(forecasts, [one.job.prior.columns(own.parameters) for one, own in pairs])
    shared = [name for name, values in stored.items() if not np.isnan(values).any()]
    failures = {int(one.places[at]): why for one, own in pairs for at, why in own.failures.items()}
    values = np.column_stack(list(outputs.values()))
    rows = Rows(np.column_stack([values[:, :0], *map(stored.__getitem__, shared)]), values, None, failures)
    warnings = [
        caution.about(one.name) if is_mixed else caution
        for one, table in zip(forecasts, tables, strict=True)
        for caution in (*table.cautions(), *one.warnings)
    ]
    if lacking := [entry["name"] for entry in result.checks if entry["error"]]:
        warnings.append(Caution("no_prediction", names=lacking))
    count = len(rows) // len(good)
    entries = [
        _entry(result[place], rows.slice(at * count, (at + 1) * count), shared, list(outputs), warnings)
        for at, place in enumerate(good)
    ]
    mixed = {"models": [one.name for one in forecasts], "columns": list(parameters)} if is_mixed else {}
    record = PredictionRecord(
        "predict",
        {"seed": result.record.seed, "draws": count} | mixed,
        list(outputs),
        None if is_mixed else forecasts[0].job.prior.section,
        result.record.tables,
        software_versions(),
        now(),
        _shared_model([(table.header.job or {})["model"] for table in tables]),
    )
    return Prediction(entries, record, parameters | outputs)


def _scenario_results(result: Result, model: str | None) -> tuple[Result, dict[str, Result]]:
    """What is predicted from, and its scenarios. A result with none has one without a name."""
    if not isinstance(result, Averaged):
        return result, {"": result}
    if model is None:
        return result, result.scenarios
    if model not in result.scenarios:
        raise InputError(f"The result has no scenario '{model}'. {suggestion(model, result.scenarios)}")
    return result.scenarios[model], {"": result.scenarios[model]}


def _forecasts(
    given: Result, job_like: JobLike, options: Mapping[str, Any], draws: int | None, model: str | None
) -> tuple[Result, list[int], list[_Forecast]]:
    result, scenarios = _scenario_results(given, model)
    good = [place for place, entry in enumerate(result.checks) if not entry["error"]]
    count = len(result[good[0]].draws) if draws is None else draws
    if not isinstance(count, int) or not 0 < count * len(good) <= _MOST_ROWS:
        raise InputError(
            f"draws is {count!r}. Give a whole number, and at most {_MOST_ROWS:,} for all observations."
        )
    shares = (result[at].details["models"] if len(scenarios) > 1 else {"": 1.0} for at in good)
    owners, forecasts = np.array([scenario_of_draws(own, count) for own in shares]), []
    has_scenarios = bool(scenario_names(job_like)) or (model and given is result)
    for code, (name, own) in enumerate(scenarios.items()):
        if (owners == code).any():
            completed = partial(forecast_section, _fitted_prior(own))
            job = load_job(job_like, completed, name or model if has_scenarios else None)
            with about_scenario(name):
                forecasts.append(
                    _forecast(name, own, good, owners == code, with_genetics(_with_options(job, options)))
                )
    if len({frozenset(one.job.file.model.statistics or ()) for one in forecasts} - {frozenset()}) > 1:
        raise InputError(
            "The scenarios of the job that predicts name different statistics. Give them the same."
        )
    return result, good, forecasts


def predict(
    executor: Executor,
    given: Result | str | os.PathLike[str],
    job_like: JobLike,
    options: Mapping[str, Any],
    draws: int | None,
    model: str | None,
    output: Output,
    *,
    report: bool,
) -> Prediction:
    result, good, forecasts = _forecasts(_posterior_in(given, output), job_like, options, draws, model)
    each = [
        one.identity
        | {
            "prior": one.header.prior,
            "batches or timeout": [one.header.batch_size, one.job.file.model.timeout],
        }
        for one in forecasts
    ]
    output.claim(each[0] if len(each) == 1 else {key: [own[key] for own in each] for key in each[0]})
    if finished := output.finished_result(report=report, draws=storage.PREDICTIONS):
        return finished
    with ExitStack() as stack:
        shared, tables = None if len(executor.cores_by_host) == 1 else ".", []  # every rank must see it
        for one in forecasts:
            folder = output.rows_folder(one.identity) or Path(
                stack.enter_context(tempfile.TemporaryDirectory(dir=shared))
            )
            fill = partial(
                fill_table, executor, path=folder / "predictions.zarr", simulations=len(one.places)
            )
            with about_scenario(one.name):
                tables.append(learning_shapes(fill, one.job))
        prediction = _prediction(result, good, forecasts, tables)
    output.publish(prediction, report=report)
    return prediction
