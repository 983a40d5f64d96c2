"""What a program written against a release may use. The fixture only ever gains entries."""

import inspect
import json
import operator

import click
import numpy as np
import pytest
from helpers import FIXTURES, batched_job

import hpcabc
from hpcabc.cli import commands
from hpcabc.formats.opening import format_of
from hpcabc.job.loading import load_job
from hpcabc.priors.distributions import FAMILIES
from hpcabc.simulators.builtin import BUILTINS

RELEASED = json.loads((FIXTURES / "released-surface.json").read_text())
# A value for each released option, in a form that the release took.
VALUES = {
    "method": "rejection",
    "tolerance": 0.1,
    "keep": 50,
    "kernel": "biweight",
    "statistics": "s",
    "where": "x < 9",
    "partial": True,
    "seed": 3,
    "networks": 4,
    "hidden_units": 4,
    "activation": "logistic",
    "weight_decay": 1,
    "linear_term": False,
    "iterations": 5,
    "device": "cpu",
    "scheduler": "threads",
    "report": False,
    "rounds": 1,
    "transform": {"x": "none"},
    "bounds": {},
    "variance_correction": True,
    "distance": "mad",
    "budget": 0.5,
    "predictive": 0,
    "model": None,
    "draws": 10,
    "model_prior": {"a": 1, "b": 2},
    "table": None,
    "allow_change": True,
    "overwrite": True,
    "walltime": "1h",
    "parameters": None,
    "prior": None,
    "job": None,
    "validate": 2,
    "count": 10,
    "observed": {"s": 0},
    "encoding": "cp1251",
    "ranks": 1,
    "new_prior": None,
    "group": {"first": "a", "second": ["b"]},
}


@pytest.mark.parametrize(("name", "released"), RELEASED["commands"].items())
def test_commands_keep_their_arguments_and_flags(name, released):
    params = commands.commands[name].params
    flags = {
        flag + "=" * (not one.is_flag) + repeated
        for one in params
        if isinstance(one, click.Option)
        for flag in (*one.opts, *one.secondary_opts)
        for repeated in ("", "..." * one.multiple)
    }
    assert set(released["flags"]) <= flags
    arguments = [one.name for one in params if isinstance(one, click.Argument)]
    assert arguments[: len(released["arguments"])] == released["arguments"]
    assert {one.opts[0] for one in params if one.required} <= set(released["required"])


@pytest.mark.parametrize(("section", "keys"), RELEASED["job keys"].items())
def test_job_files_keep_their_keys(section, keys):
    def complaint(key):
        job = batched_job()
        (job.setdefault(section, {}) if section else job)[key] = object()
        try:
            load_job(job)
        except hpcabc.InputError as error:
            return str(error)
        return ""

    assert [key for key in [*keys, "never_released"] if "unknown key" in complaint(key)] == ["never_released"]


@pytest.mark.parametrize(("name", "released"), RELEASED["functions"].items())
def test_functions_keep_their_arguments(name, released):
    signature = inspect.signature(operator.attrgetter(name)(hpcabc))
    signature.bind(*released["required"])
    signature.bind(*released["positional"], **dict.fromkeys(released["keywords"]))
    assert list(signature.parameters)[: len(released["positional"])] == released["positional"]


@pytest.mark.parametrize("size", ["keep", "tolerance"])
def test_every_keyword_is_taken_though_the_method_has_no_use_for_it(tmp_path, size):
    def call(name, *arguments):
        keywords = set(RELEASED["functions"][name]["keywords"]) - {"keep", "tolerance"} | {size}
        return getattr(hpcabc, name)(*arguments, **{key: VALUES[key] for key in keywords})

    table, other = (hpcabc.simulate(batched_job(seed=seed), tmp_path / str(seed)) for seed in (1, 2))
    result = call("infer", table, [0])
    returned = {
        "Table": table,
        "Result": call("run", batched_job() | {"observed": {"s": 0}}, tmp_path / "out"),
        "Posterior": result[0],
        "Choice": call("choose", {"a": table, "b": other}, [0]),
        "Validation": call("validate", table),
        "Prediction": hpcabc.predict(result, batched_job(), option={"sd": 2}, draws=5, ranks=1),
    }
    np.testing.assert_array_equal(returned["Result"][0].draws, result[0].draws)
    assert result.settings["options"]["hidden_units"] == 4
    for kind, names in RELEASED["attributes"].items():
        assert [name for name in names if not hasattr(returned[kind], name)] == []


def test_a_misspelt_keyword_is_still_an_input_error():
    with pytest.raises(hpcabc.InputError, match="Did you mean 'tolerance'"):
        hpcabc.infer((np.zeros(5), np.zeros(5)), [0], tolerence=0.1)


def test_names_and_named_values_stay(tmp_path):
    values = RELEASED["values"]
    assert [
        name for name in RELEASED["names"] if name in hpcabc.__all__ and getattr(hpcabc, name)
    ] == RELEASED["names"]
    for key in ("method", "kernel"):
        for value in values[f"{key}s"]:
            assert getattr(load_job(batched_job() | {"inference": {key: value}}).file.inference, key) == value
    tables = [hpcabc.simulate(batched_job(seed=seed), tmp_path / str(seed)) for seed in (1, 2)]
    for method in values["choice methods"]:
        assert hpcabc.choose(tables, [0], method=method).observations[0]["method"] == method
    assert all(format_of(tmp_path / "file", name) for name in values["formats"])
    assert set(values["distributions"]) <= FAMILIES.keys()
    assert set(values["simulators"]) <= BUILTINS.keys()
