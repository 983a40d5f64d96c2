"""Predictions: a simulator's outputs at draws from a posterior.

They are made as the rows of a table, so they are shared out, saved and resumed as any table's are.
"""

import os
import tempfile
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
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
from hpcabc.job.loading import Job, JobLike, load_job
from hpcabc.priors.forecast import forecast_section, replaced_names
from hpcabc.priors.prior import Prior
from hpcabc.priors.variables import Computed
from hpcabc.results import storage
from hpcabc.results.output import Output
from hpcabc.results.posterior import QUANTILES, Posterior
from hpcabc.results.record import PredictionRecord
from hpcabc.results.result import Prediction, Result
from hpcabc.rows import Array, Rows, finite_rows
from hpcabc.simulation.filling import fill_table
from hpcabc.simulation.provenance import header_for
from hpcabc.simulation.shapes import learning_shapes
from hpcabc.table.header import now, software_versions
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


def _entry(posterior: Posterior, rows: Rows, table: Table, warnings: list[Caution]) -> dict[str, Any]:
    worked = np.asarray(np.isfinite(rows.statistics).any(axis=1))
    present = (column[~np.isnan(column)] for column in rows.statistics.T)  # a short series has NaN too
    warnings = warnings + [Caution("unsettled_posterior")] * (posterior.settled is False)
    if failed := int(np.sum(~worked)):
        regions = "; ".join(failure_regions(table.parameter_names, rows.parameters, ~worked))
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
        for name, column in zip(table.statistic_names, present, strict=True)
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


def _prediction(
    result: Result, good: list[Posterior], job: Job, table: Table, warnings: list[Caution]
) -> Prediction:
    rows, count = Rows.join(list(table.read_all())), len(table) // len(good)
    warnings = [*table.cautions(), *warnings]
    if lacking := [one.name for one in result if one.error]:
        warnings.append(Caution("no_prediction", names=lacking))
    entries = [
        _entry(one, rows.slice(at * count, (at + 1) * count), table, warnings) for at, one in enumerate(good)
    ]
    columns = job.prior.typed_columns(rows.parameters) | dict(
        zip(table.statistic_names, rows.statistics.T, strict=True)
    )
    record = PredictionRecord(
        "predict",
        {"seed": result.record.seed, "draws": count},
        table.statistic_names,
        job.prior.section,
        result.record.tables,
        software_versions(),
        now(),
        (table.header.job or {})["model"],
    )
    return Prediction(entries, record, columns)


def predict(
    executor: Executor,
    given: Result | str | os.PathLike[str],
    job_like: JobLike,
    options: Mapping[str, Any],
    draws: int | None,
    output: Output,
    *,
    report: bool,
) -> Prediction:
    result = _posterior_in(given, output)
    good, seed = [one for one in result if not one.error], result.record.seed
    count = len(good[0].draws) if draws is None else draws
    if not isinstance(count, int) or not 0 < count * len(good) <= _MOST_ROWS:
        raise InputError(
            f"draws is {count!r}. Give a whole number, and at most {_MOST_ROWS:,} for all observations."
        )
    fitted = _fitted_prior(result)
    job = _with_options(load_job(job_like, partial(forecast_section, fitted)), options)
    replaced, rng = replaced_names(fitted, job.prior), np.random.default_rng(seed)
    inherited = [name for name in result.fitted_names if name not in replaced]
    values = np.vstack([_draws_of(one, count, job.prior, inherited, rng) for one in good])
    job = replace(_in_batches_of_at_most(job, len(values), seed), draws=values)
    header = header_for(job)
    simulator = header.simulator_parts or header.simulator_fingerprint
    identity = {"draws": [checksum(values), seed], "simulator": [simulator, header.statistic_names]}
    output.claim(
        identity | {"prior": header.prior, "batches or timeout": [header.batch_size, job.file.model.timeout]}
    )
    if finished := output.finished_result(report=report, draws=storage.PREDICTIONS):
        return finished
    with ExitStack() as stack:
        shared = None if len(executor.cores_by_host) == 1 else "."  # every rank must see it
        folder = output.rows_folder(identity) or Path(
            stack.enter_context(tempfile.TemporaryDirectory(dir=shared))
        )
        path = folder / "predictions.zarr"
        table = learning_shapes(lambda own: fill_table(executor, own, path, len(values)), job)
        prediction = _prediction(result, good, job, table, _origin_warnings(fitted, job.prior, inherited))
    output.publish(prediction, report=report)
    return prediction
