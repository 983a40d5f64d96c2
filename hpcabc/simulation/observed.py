"""A job's observation: its data from a loader or a file, and their statistics from the job's summary."""

import os
import re
from collections.abc import Mapping
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hpcabc import stopping
from hpcabc.arrays import Shape, column_names, split_element
from hpcabc.errors import InputError, ShapeError, listing
from hpcabc.formats.data_files import read_data
from hpcabc.formats.decoding import read_text
from hpcabc.formats.observations import names_elements, read_observations
from hpcabc.formats.reading import Reading, reading_as
from hpcabc.job.loading import Job
from hpcabc.job.options import FitOptions, InferenceOptions
from hpcabc.simulation.shapes import by_table, probed
from hpcabc.simulators.imports import load_function
from hpcabc.simulators.outputs import Expected, Outputs, numbers, record_of, with_arrays
from hpcabc.simulators.protocol import RowFailure
from hpcabc.simulators.python import call_users
from hpcabc.simulators.r_process import RProcess, doubles, encoded, is_r
from hpcabc.simulators.records import read_records
from hpcabc.simulators.seeds import SETUP_SEED, global_generators_restored
from hpcabc.simulators.summary import Summary

_LOADER = re.compile(r".+\.(py|R|r):[\w.]+", re.DOTALL)


def _is_loader(observed: Any) -> bool:
    return callable(observed) or bool(isinstance(observed, str) and _LOADER.fullmatch(observed))


def _loaded(job: Job) -> Any:
    loader = job.file.observed
    if not is_r(loader):
        return call_users(loader if callable(loader) else load_function(loader, job.folder, "loader")[0])
    with closing(RProcess(loader, job.folder, "loader", {"opaque": is_r(job.file.model.summary)})) as r:
        return r.data(r.ask(doubles(SETUP_SEED, 0) + encoded(None)))


def _data(job: Job) -> Any:
    """In the form of the simulator's output."""
    model = job.file.model
    if _is_loader(job.file.observed):
        try:
            data = _loaded(job)
        except RowFailure as failure:
            raise InputError(
                f"Loading the observed data failed: {failure.reason}. Correct the function that `observed` "
                f"names. It takes no arguments.\n{failure.detail}".rstrip()
            ) from None
        if data is None:
            raise InputError("The function that `observed` names returned nothing. Let it return the data.")
        return data
    if not isinstance(observed := job.observed, os.PathLike):
        return with_arrays(observed)
    with reading_as(Reading(job.file.inference.encoding), logged=True):
        return read_text(Path(observed)) if model.command and not model.persistent else read_data(observed)


def _output(job: Job, data: Any) -> Any:
    assert job.file.model.summary
    with closing(Summary(job.file.model.summary, job.folder, Expected.of(job, "summary"))) as summary:
        try:
            return summary.output(data)
        except RowFailure as failure:
            form = f", as a mapping of {listing(data)}" if isinstance(data, Mapping) else ""
            raise InputError(
                f"The observed data failed {failure.reason}. The summary gets the data themselves{form}, and "
                "rng is then None. They must have the form of the simulator's output; a function can give "
                f'them that: observed = "data.py:load".\n{failure.detail}'.rstrip()
            ) from None


def _differs(observed: str, simulated: str) -> InputError:
    return InputError(
        f"The summary gives {observed} for the observed data, and {simulated} for simulated data. Give the "
        "observed data the form of the simulator's output, and let the summary return the same for both."
    )


def _in_words(shape: Shape) -> str:
    return f"shape {shape}" if shape else "one number"


def _value(name: str, given: Any, expected: Expected) -> Any:
    """Only the number of records may differ from the simulations'."""
    wanted = (expected.shapes or {}).get(name, ())
    if name in expected.structure:
        value = read_records(name, given, (), None)[0]
        if value.size and value.shape[1:] != wanted[1:]:
            raise _differs(f"'{name}' records of {_in_words(value.shape[1:])}", _in_words(wanted[1:]))
        return value
    if (shape := (value := numbers(given)).shape * (value.size != 1)) != wanted:
        raise _differs(f"'{name}' {_in_words(shape)}", _in_words(wanted))
    return value if wanted else value.item()


def _by_statistic(output: Any, expected: Expected, *, declared: bool) -> dict[str, Any]:
    outputs, names = Outputs(expected, batched=False), expected.names
    if expected.only_array and not outputs.is_named(output):
        output = {expected.only_array: output}
    if (record := record_of(output, False)) is None:
        if not declared or output is None or (values := numbers(output).ravel()).size != len(outputs.columns):
            raise _differs(f"{np.size(output) * (output is not None)} values without names", listing(names))
        return dict(zip(column_names(names, expected.shapes or {}), values.tolist(), strict=True))
    given = dict(record)
    found = {name: given[name] if name in given else outputs.element(given, name) for name in names}
    if any(value is ... for value in found.values()) or not (declared or len(given) == len(names)):
        raise _differs(listing(given), listing(names))
    return {name: _value(name, value, expected) for name, value in found.items()}


def with_observed(job: Job) -> Job:
    """Once its loader and its summary have run. That may take one simulation, to compare with."""
    model = job.file.model
    if job.observed_values is not None or not (model.summary or _is_loader(job.file.observed)):
        return job
    with global_generators_restored(), stopping.interruptible():
        data = _data(job)
        output = _output(job, data) if model.summary else None
    if not model.summary:
        record = None if hasattr(data, "keys") or isinstance(data, list) else record_of(data, False)
        return replace(job, observed_values=dict(record) if record else data)
    try:
        expected = Expected.of(job := probed(job), "summary")
        return replace(job, observed_values=_by_statistic(output, expected, declared=bool(model.statistics)))
    except RowFailure as failure:
        raise InputError(f"For the observed data, {failure.reason}. Correct the summary.") from None


def given_or_of_job(observed: Any, job: Job | None, options: InferenceOptions) -> Any:
    """For `infer`, whose job is optional."""
    if observed is None and not job:
        raise InputError("There is no observation. Give --observed FILE.")
    if options.predictive and not job:
        raise InputError("A posterior predictive check needs the simulator. Add --job JOB.")
    return with_observed(job).observed if job and observed is None else observed


def _suggests_arrays(job: Job, names: list[str]) -> bool:
    observed = job.observed
    if isinstance(observed, str | os.PathLike):
        path, encoding = os.fspath(observed), job.file.inference.encoding
        try:
            return not read_observations(path, names, encoding)
        except InputError as refusal:
            return isinstance(refusal, ShapeError) or names_elements(path, names, encoding)
    first = observed[0] if isinstance(observed, list) and observed else observed
    if hasattr(first, "keys"):
        lists = (np.size(np.array(first[name], dtype=object)) > 1 for name in names if name in first)
        has_elements = any(split_element(key)[1] for key in map(str, first.keys()))
        return has_elements or (isinstance(first, Mapping) and any(lists))
    return np.shape(np.array(observed, dtype=object))[-1:] not in ((), (len(names),))


def for_observation(job: Job, path: Path | None, options: FitOptions) -> Job:
    """Where the observation has one number for each statistic, the first row can check that."""
    job, declared = with_observed(by_table(job, path) if path else job), job.file.model.statistics or []
    chosen = options.statistics
    names = declared if not chosen else [name for name in chosen if name in declared or "[" in name]
    if job.file.model.structure or set(options.without) - set(declared):
        return probed(job)
    names = [name for name in names if name not in options.without]
    unsure = job.shapes is None and names and (set(names) - set(declared) or _suggests_arrays(job, names))
    return probed(job) if unsure else job
