"""Stop anywhere, change any one input, and run again: the result is the clean run's, or a refusal."""

import contextlib
import copy
import dataclasses
import random
import shutil

import numpy as np
import pytest
from helpers import FIXTURES, UNIT, arrays, batched_job, snapshot, write_job

import hpcabc
from hpcabc import InputError, Stopped, stopping, version
from hpcabc.commands.importing import ImportRequest, import_table
from hpcabc.identity import identity_of
from hpcabc.job.options import InferenceOptions
from hpcabc.results.output import Checkpoints
from hpcabc.table.store import Store


def simulator(params, rng, sd=0.02):
    return rng.normal(np.column_stack([params["x"], params["x"] ** 2]), sd)


JOB = batched_job(simulator, {"x": UNIT}, "st", simulations=1500, block_size=250) | {
    "observed": {"s": 0.03, "t": 0.01},
    "inference": {"method": "ridge", "report": False, "draws": 30, "predictive": 8},
}
# A value for every option, so that a new one must be given one here. None is for those that cannot be tried.
OPTIONS = {
    "method": "loclinear",
    "tolerance": 0.2,
    "keep": 150,
    "kernel": "uniform",
    "statistics": ["s"],
    "without": ["s"],
    "robust": True,
    "where": ["x < 0.9"],
    "partial": True,
    "seed": 9,
    "networks": 2,
    "hidden_units": 3,
    "activation": "logistic",
    "weight_decay": 0.1,
    "linear_term": False,
    "iterations": 7,
    "scheduler": "threads",
    "encoding": "cp1250",
    "rounds": 3,
    "support": "tight",
    "transform": {"x": "none"},
    "bounds": {"x": [-1, 2]},
    "variance_correction": True,
    "distance": "mad",
    "budget": 0.5,
    "predictive": 12,
    "new_prior": {"x": UNIT | {"high": 0.5}},
    "model": "a",
    "draws": 31,
    "derive": {"twice": "2 * x"},
    "label": {"x": "Ex"},
    "unit": {"x": "m"},
    "cores": 1,
    "structure": {"s": "set"},
    "together": True,
    **dict.fromkeys(["device", "ranks", "report"]),
}
CHANGES = [
    *(("inference", name, value) for name, value in OPTIONS.items() if value is not None),
    (None, "seed", 2),
    ("observed", "s", 0.05),
    ("prior", "x", UNIT | {"low": -1}),
    ("model", "simulator", lambda params, rng: simulator(params, rng) + 0.01),
    ("model", "options", {"sd": 0.03}),
    ("model", "statistics", ["t", "s"]),
    ("model", "batch_size", 100),
    ("table", "simulations", 1100),
    ("table", "simulations", 600),
    ("table", "simulations", 2000),
    ("table", "block_size", 500),
    ("table", "dtype", "float32"),
]


def changed(job, section, key, value):
    job = copy.deepcopy(job)
    (job[section] if section else job)[key] = value
    return job


@contextlib.contextmanager
def stopping_after(saves):
    """Of rows or of fits. The stop comes as a signal's would."""
    left = iter(range(saves - 1))

    def counted(save):
        def then_stop(*arguments):
            saved = save(*arguments)
            if next(left, None) is None:
                stopping.note("the test")
            return saved

        return then_stop

    with pytest.MonkeyPatch.context() as patch, contextlib.suppress(Stopped):
        patch.setattr(Store, "save", counted(Store.save))
        patch.setattr(Checkpoints, "put", counted(Checkpoints.put))
        yield


def outcome(command, *arguments, **options):
    try:
        result = command(*arguments, **options)
    except InputError:
        return None
    return result.summary()["observations"], [one.draws.tolist() for one in result]


def test_every_option_is_among_the_changes():
    assert set(OPTIONS) == {field.name for field in dataclasses.fields(InferenceOptions)}


@pytest.mark.slow
@pytest.mark.parametrize("rounds", [1, 2, "auto"])
def test_a_resumed_run_is_the_clean_one_or_a_refusal(tmp_path, rounds):
    job, rng, resumed = changed(JOB, "inference", "rounds", rounds), random.Random(f"{rounds}"), 0
    for number, change in enumerate([(None, "seed", 1)] * 3 + CHANGES):
        if rounds == "auto" and change == ("table", "simulations", 2000):
            continue  # a larger total goes on from what is there
        out = tmp_path / str(number)
        with stopping_after(rng.randint(1, {1: 8, 2: 15, "auto": 10}[rounds])):
            hpcabc.run(job, out)
        before = snapshot(out)
        if found := outcome(hpcabc.run, changed(job, *change), out, overwrite=rng.random() < 0.5):
            assert found == outcome(hpcabc.run, changed(job, *change), tmp_path / f"clean-{number}"), change
            resumed += 1
        else:
            assert number >= 3 and snapshot(out) == before, change
    assert resumed > 6


@pytest.fixture(scope="module")
def imported(tmp_path_factory):
    folder = tmp_path_factory.mktemp("imported")
    hpcabc.simulate(JOB, folder / "t").to_pandas().to_csv(folder / "t.csv", index=False)
    return import_table(ImportRequest([str(folder / "t.csv")], ["x"]), folder / "imported")


@pytest.mark.slow
@pytest.mark.parametrize("prior_from", ["prior", "job"])
def test_resumed_fits_are_the_clean_ones(imported, tmp_path, prior_from):
    def infer(job, out=None):
        observed = [job["observed"], {"s": -0.01, "t": 0}, {"s": 0, "t": 0}]
        given = {"job": job} if prior_from == "job" else {"prior": job, **job["inference"], "predictive": 0}
        return outcome(hpcabc.infer, imported, observed, out, **given)

    for number, change in enumerate(one for one in CHANGES if one[0] != "table"):
        with stopping_after(1 + number % 2):
            infer(JOB, out := tmp_path / str(number))
        assert not (out / "summary.json").exists()
        assert infer(changed(JOB, *change), out) == infer(changed(JOB, *change)), change


def test_another_version_reuses_no_fit(imported, tmp_path, monkeypatch):
    for name in ("1.0", "2.0"):
        monkeypatch.setattr(version, "__version__", name)
        with stopping_after(1):
            hpcabc.infer(imported, [[0.1, 0], [0.2, 0]], tmp_path, method="ridge")
    assert [path.name for path in tmp_path.glob(".hpcabc-work/*/[0-9]")] == ["0", "0"]


def test_an_input_that_cannot_be_identified_is_an_error():
    with pytest.raises(TypeError, match="would not notice"):
        identity_of({"new option": object()})


def test_an_earlier_releases_result_is_made_anew_only_on_request(tmp_path):
    study = shutil.copytree(FIXTURES / "release-620fd93", tmp_path / "study")
    for overwrite, made_by in ((False, "0.1.0"), (True, hpcabc.__version__)):
        result = hpcabc.run(study / "job.toml", study / "finished", overwrite=overwrite)
        assert result.settings["versions"]["hpcabc"] == made_by


@pytest.mark.parametrize(("total", "length"), [(900, 900), (100, None)])
def test_a_lowered_total_ends_a_table_as_soon_as_loses_no_row(tmp_path, total, length):
    with stopping_after(1):
        hpcabc.simulate(changed(JOB, "table", "simulations", 10**6), tmp_path / "t")
    stored = hpcabc.open_table(tmp_path / "t").finished
    table = hpcabc.simulate(changed(JOB, "table", "simulations", total), tmp_path / "t")
    assert table.complete and len(table) == (length or stored)
    np.testing.assert_array_equal(arrays(table), arrays(hpcabc.simulate(JOB, tmp_path / "u"))[: len(table)])


def test_an_extension_is_finished_by_the_job_that_it_extended(tmp_path):
    with stopping_after(1):
        hpcabc.simulate(JOB, tmp_path / "t", simulations=3000)
    assert len(hpcabc.simulate(JOB, tmp_path / "t")) == 3000


def test_later_rounds_go_on_under_a_lower_total_only_with_allow_change(tmp_path):
    job = changed(changed(JOB, "inference", "rounds", "auto"), "table", "simulations", 5000)
    with stopping_after(6):
        hpcabc.run(job, tmp_path)
    job["table"]["simulations"] = 1800
    with pytest.raises(InputError, match="total, which is lower"):
        hpcabc.run(job, tmp_path)
    assert hpcabc.run(job, tmp_path, allow_change=True)[0].details["simulations"]["rows"] == [1000, 800]
    assert len(hpcabc.open_table(tmp_path / "round-2.zarr")) == 800


def test_rows_that_ran_out_of_time_do_not_pass_for_those_of_a_longer_timeout(tmp_path):
    body = "time.sleep(0.6 * (params['x'] > 0.5))\nreturn [rng.normal()]"
    hpcabc.simulate(write_job(tmp_path, body, model="timeout = 0.3"), tmp_path / "t", simulations=4)
    with pytest.raises(InputError, match="the timeout changed"):
        hpcabc.simulate(write_job(tmp_path, body, model="timeout = 9"), tmp_path / "t", simulations=5)
