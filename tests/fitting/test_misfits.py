"""Observations with values that the model cannot have made: what is said of them, and --robust."""

import numpy as np
import pytest
from helpers import batched_job, cli, summary, write_job
from scipy import signal

import hpcabc

ROWS, COUNT = 4000, 10


def simulate(params, rng):
    return {"x": rng.normal(params["m"][:, None], 1, (len(params["m"]), COUNT))}


JOB = batched_job(simulate, {"m": {"distribution": "normal", "mean": 0, "sd": 4}}, ["x"], ROWS)
CLEAN = np.random.default_rng(1).normal(1, 1, COUNT)
SPOILT = np.r_[CLEAN[:3], 9, CLEAN[4:]]  # which lies well within the simulations


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    return hpcabc.simulate(JOB, tmp_path_factory.mktemp("misfits") / "table")


def test_a_bad_value_is_named_first_with_how_far_it_moves_the_answer(table, tmp_path):
    (posterior,) = hpcabc.infer(table, SPOILT, tmp_path, method="ridge")
    (entry,), page = summary(tmp_path), (tmp_path / "report.html").read_text()
    assert (entry["misfit"], entry["set_aside"], entry["settled"]) == (["x[3]"], [], False)
    assert entry["warning_kinds"][:2] == ["misfit", "not_settled"] and "--robust" in entry["warnings"][1]
    old, new = map(float, entry["warnings"][0].split("from ")[1].split(",")[0].split(" to "))
    error = 4 * (COUNT / posterior.effective_sample_size) ** 0.5 / 3  # four of a linear fit's
    assert (old, new) == pytest.approx((SPOILT.mean(), np.delete(CLEAN, 3).mean()), abs=3 * error)
    assert entry["goodness_of_fit"]["predicted"]["x[3]"] == pytest.approx(new, abs=1)
    assert "it does not reproduce x[3]" in page
    assert page.index("What the model does not reproduce") < page.index(">Estimates<")


def test_robust_answers_as_if_that_value_were_missing_and_leaves_clean_data_alone(table, tmp_path):
    options = {"method": "ridge", "job": JOB, "predictive": 200}
    spoilt, clean = hpcabc.infer(table, [SPOILT, CLEAN], tmp_path, robust=True, **options)
    gappy, plain = hpcabc.infer(table, [np.where(SPOILT == 9, np.nan, SPOILT), CLEAN], **options)
    np.testing.assert_array_equal([spoilt.draws, clean.draws], [gappy.draws, plain.draws])
    assert [spoilt.details[key] for key in ("misfit", "set_aside", "missing")] == [["x[3]"], ["x[3]"], []]
    assert spoilt.warning_kinds == ["set_aside"] and spoilt.settled and spoilt.observed["x[3]"] == 9
    assert not clean.warnings and clean.details["set_aside"] == clean.details["misfit"] == []
    assert "x[3] were improbable" in (tmp_path / "for-paper" / "methods.txt").read_text()


def test_where_too_much_would_go_nothing_does_and_the_model_is_called_wrong(table):
    for observed in (CLEAN + 7 * (np.arange(COUNT) % 2), 2.2 * (-1) ** np.arange(COUNT)):
        (posterior,) = hpcabc.infer(table, observed, method="ridge", robust=True)
        assert posterior.details["misfit"] and not posterior.details["set_aside"] and not posterior.settled
        assert "the model or its prior is wrong" in posterior.warnings[0] and "--robust" not in " ".join(
            posterior.warnings
        )


def test_every_round_does_without_what_was_set_aside(tmp_path):
    job = write_job(tmp_path, "return {'s': rng.normal(params['x'], 0.05, 6)}", table="simulations = 1000")
    job.write_text(job.read_text().replace("s = 0.5", "s = [0.5, 0.52, 0.1, 0.48, 0.53, 0.47]"))
    common = ["run", job, "--rounds", "2", "--method", "ridge", "--no-report", "--out"]
    assert "Set aside: s[2]." in cli(*common, tmp_path / "robust", "--robust")
    cli(*common, tmp_path / "plain")
    (robust,), (plain,) = summary(tmp_path / "robust"), summary(tmp_path / "plain")
    error = 4 * 0.05 / 5**0.5 * (6 / robust["effective_sample_size"]) ** 0.5
    assert robust["parameters"]["x"]["mean"] == pytest.approx(0.5, abs=error)
    assert (
        plain["misfit"] == ["s[2]"] and not plain["settled"] and "would move" in " ".join(plain["warnings"])
    )


def test_a_winner_that_fits_badly_is_not_settled_and_robust_restores_the_choice(tmp_path):
    rng = np.random.default_rng(1)
    models = {name: rng.normal(mean, 1, (ROWS, COUNT)) for name, mean in (("low", 0), ("high", 0.5))}
    models["high"][:, 0] += 2
    observed = np.r_[9, np.tile([-1, 0.5, -0.4], 3)]
    (plain,), (robust,) = (
        hpcabc.choose(models, observed, tmp_path / str(flag), method="mnlogistic", robust=flag).observations
        for flag in (False, True)
    )
    assert plain["models"]["high"] > 0.9 and plain["settled"] is False and plain["misfit"] == ["s1"]
    assert "its probability would move from" in plain["warnings"][0]
    assert robust["set_aside"] == ["s1"] and robust["settled"]
    assert robust["models"]["high"] == pytest.approx(
        1 / (1 + np.exp(9 / 8 - observed[1:].sum() / 2)), abs=0.05
    )


@pytest.mark.parametrize("kind", ["set", "series"])
def test_codes_that_were_left_in_raw_data_are_named_by_their_places(kind):
    rng = np.random.default_rng(1)
    m = rng.uniform(0, 50, 1500)
    x = m[:, None] + signal.lfilter([1], [1, -0.9 * (kind == "series")], rng.normal(size=(1500, 60)))
    observed = np.tile(x[m.argsort()[750]] + rng.normal(0, 0.3, 60), (4, 1))
    observed[1, [5, 17, 40]] = 0  # which other rows have
    observed[2, 30] += 12
    observed[3, ::2] = 0
    options = {"structure": {"x": kind}, "method": "ridge", "robust": True}
    result = hpcabc.infer(({"m": m}, {"x": x}), {"x": observed}, **options)
    assert [one.details["set_aside"] for one in result] == [[], ["x[5]", "x[17]", "x[40]"], ["x[30]"], []]
    assert ["misfit" in one.warning_kinds or "outside_table" in one.warning_kinds for one in result] == [
        0,
        0,
        0,
        1,
    ]
    means = [one.estimates()["m"]["mean"] for one in result]
    assert means[1:3] == pytest.approx([means[0]] * 2, abs=result[0].estimates()["m"]["sd"])


def test_one_bad_outcome_among_those_taken_together_is_set_aside(table):
    observed = np.random.default_rng(2).normal(1, 1, (4, COUNT))
    observed[2, 7] = -8
    (posterior,) = hpcabc.infer(table, observed, together=True, robust=True, method="likelihood", budget=0.05)
    assert posterior.details["set_aside"] == ["x[7] in 3"]
