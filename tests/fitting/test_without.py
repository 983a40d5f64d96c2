"""Leaving statistics out."""

import numpy as np
import pytest
from helpers import batched_job, cli, summary, write_job

import hpcabc
from hpcabc.arrays import element_names
from hpcabc.errors import InputError
from hpcabc.formats.names import choose_columns

NAMES = ["s1", "s2", "s3", *element_names("sfs", (5,)), *element_names("joint", (2, 3))]


@pytest.mark.parametrize(
    ("choice", "chosen"),
    [
        ("sfs[0]", "sfs[0]"),
        ("sfs[1:4]", "sfs[1] sfs[2] sfs[3]"),
        ("sfs[3:]", "sfs[3] sfs[4]"),
        ("sfs[:1]", "sfs[0]"),
        ("joint[1]", "joint[1][0] joint[1][1] joint[1][2]"),
        ("joint[:][1:2]", "joint[0][1] joint[1][1]"),
        ("s[13]", "s1 s3"),
    ],
)
def test_indices_count_from_zero_and_other_brackets_are_a_pattern(choice, chosen):
    assert [NAMES[place] for place in choose_columns([choice], NAMES, "It")] == chosen.split()


@pytest.mark.parametrize("choice", ["sfs[5]", "sfs[2:6]", "sfs[2:2]", "sfs[0][0]"])
def test_indices_beyond_the_array_are_refused(choice):
    with pytest.raises(InputError, match=r"sfs has the shape \(5,\)"):
        choose_columns([choice], NAMES, "It")


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    def simulate(params, rng):
        return {"x": rng.normal(params["m"][:, None], 1, (len(params["m"]), 6))}

    job = batched_job(simulate, {"m": {"distribution": "normal", "mean": 0, "sd": 1}}, ["x"], 3000)
    return hpcabc.simulate(job, tmp_path_factory.mktemp("without") / "table")


X = np.array([0.5, 99, 1.2, 0.1, 0.9, -99])


def test_the_observation_may_still_have_them(table):
    options = {"method": "ridge", "without": "x[1], x[5:]"}
    by_name = {f"x[{at}]": X[at] for at in (0, 2, 3, 4)}
    first = hpcabc.infer(table, by_name, method="ridge", statistics=["x[0]", "x[2:5]"])[0]
    for observed in (X, {"x": X}, X[[0, 2, 3, 4]], by_name):
        (posterior,) = hpcabc.infer(table, observed, **options)
        np.testing.assert_array_equal(posterior.draws, first.draws)
        assert posterior.observed == by_name and not posterior.warnings
    error = 4 / first.effective_sample_size**0.5
    assert first.estimates()["m"]["mean"] == pytest.approx(2.7 / 5, abs=error * 5**-0.5)
    with pytest.raises(InputError, match="leaves no statistic"):
        hpcabc.infer(table, X, without="x")


def test_records_of_a_set_go_from_the_observation_too(table):
    (posterior,) = hpcabc.infer(table, X, method="ridge", without="x[1],x[5]", structure={"x": "set"})
    assert list(posterior.observed.values()) == [0.5, 1.2, 0.1, 0.9] and not posterior.warnings


def test_choose_and_validate_take_it(table):
    rng = np.random.default_rng(1)
    models = {
        name: {"s": rng.normal(mean, 1, 500), "t": rng.normal(-9 * mean, 1, 500)}
        for name, mean in [("a", -1), ("b", 1)]
    }
    choice = hpcabc.choose(models, {"s": 2, "t": 9}, without="t", method="mnlogistic")
    assert choice.observations[0]["models"]["b"] > 0.9  # exactly 0.98; and with t, next to 0
    validation = hpcabc.validate(table, method="rejection", count=10, without="x[1:]")
    assert validation.settings["statistics"] == ["x[0]"]


def test_a_run_leaves_out_cells_of_an_array_that_it_has_not_yet_seen(tmp_path):
    job = write_job(tmp_path, "return {'s': rng.normal(params['x'], 1, 3)}", table="simulations = 500")
    job.write_text(job.read_text().replace("s = 0.5", "s = [0.5, 99, 0.7]"))
    flags = ["--without", "s[1]", "--method", "ridge", "--predictive", "100", "--no-report"]
    cli("run", job, "--out", tmp_path / "out", *flags)
    (found,) = summary(tmp_path / "out")
    assert list(found["posterior_predictive"]["statistics"]) == list(found["observed"]) == ["s[0]", "s[2]"]
