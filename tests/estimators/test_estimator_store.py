import json
import shutil

import numpy as np
import pytest
from helpers import FIXTURES, batched_job, cli, flip_a_bit, normal_model, snapshot

import hpcabc
from hpcabc import InputError
from hpcabc.estimators import ARRAYS, DESCRIPTION, FILES

pytestmark = pytest.mark.xdist_group("estimators")
FROZEN = FIXTURES / "estimators-1"


def cut(path):
    path.write_bytes(path.read_bytes()[:-30])


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize("damage", [flip_a_bit, cut, lambda path: path.unlink()])
def test_a_damaged_estimator_is_refused(stored, tmp_path, name, damage):
    damage((copy := shutil.copytree(stored, tmp_path / "copy")) / name)
    with pytest.raises(InputError, match=f"damaged .{name}"):
        hpcabc.infer(copy, np.zeros(5))


def test_a_newer_format_is_refused(stored, tmp_path):
    path = shutil.copytree(stored, tmp_path / "copy") / DESCRIPTION
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format_version": 2}))
    with pytest.raises(InputError, match="version 2"):
        hpcabc.load_estimator(path.parent)


def test_it_holds_plain_arrays_and_names_no_module(stored):
    with np.load(stored / ARRAYS, allow_pickle=False) as arrays:
        assert {arrays[name].dtype.kind for name in arrays} <= set("biuf")
        assert b"hpcabc." not in arrays["description"].tobytes()
    assert "trained on 8,000 simulations" in str(hpcabc.load_estimator(stored))


def test_training_replaces_nothing_unasked(tmp_path):
    rows, out = normal_model(200), tmp_path / "e"
    hpcabc.train(rows, out, budget=0.01)
    before = snapshot(out)
    hpcabc.train(rows, out, budget=0.01)
    with pytest.raises(InputError, match="--overwrite"):
        hpcabc.train(rows, out, budget=0.02)
    with pytest.raises(InputError, match="not an estimator"):
        hpcabc.train(rows, tmp_path, overwrite=True)
    assert snapshot(out) == before
    hpcabc.train(rows, out, budget=0.02, overwrite=True)
    assert hpcabc.load_estimator(out).settings["options"]["budget"] == 0.02


@pytest.mark.slow
def test_the_commands_train_on_two_ranks_what_python_trains_on_one(tmp_path):
    table = hpcabc.simulate(batched_job(simulations=1200), tmp_path / "t").path
    alone = hpcabc.train(shutil.copytree(table, tmp_path / "copy"), budget=0.05)
    assert "gives up" in cli("train", table, "--out", tmp_path / "e", "--budget", 0.05, ranks=2)
    shared = hpcabc.load_estimator(tmp_path / "e")
    np.testing.assert_array_equal(shared.sample([1.0]), alone.sample([1.0]))
    assert json.loads(cli("info", tmp_path / "e", "--json"))["parameter_names"] == ["x"]


@pytest.mark.parametrize("name", ["plain", "raw"])
def test_an_estimator_of_version_1_gives_what_it_gave(name):
    estimator = hpcabc.load_estimator(FROZEN / name)
    for case in json.loads((FROZEN / f"{name}.json").read_text()):
        observed = np.array(case["observed"], float)
        assert estimator.log_prob(case["points"], observed) == pytest.approx(case["log_prob"], abs=1e-3)
        posterior, error = hpcabc.infer(estimator, observed, draws=4000)[0], 4 * (2 / 4000) ** 0.5
        assert (np.abs(posterior.draws.mean(axis=0) - case["mean"]) <= error * np.array(case["sd"])).all()
        assert posterior.details["misfit"] == case["misfit"]
