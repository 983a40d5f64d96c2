"""Observations with missing values, against the exact posterior given the values present."""

import numpy as np
import pytest
from helpers import batched_job, cli, summary, write_job
from scipy import special, stats

import hpcabc
from hpcabc.errors import InputError
from hpcabc.methods import METHODS
from hpcabc.summaries.gaps import GapCoding

ROWS, NOISE = 4000, np.array([0.5, 0.7, 1, 1, 1.5, 1.5, 2, 2])
NAMES = [f"x[{at}]" for at in range(8)]


def simulate(params, rng):
    return {"x": rng.normal(params["m"][:, None], NOISE)}


JOB = batched_job(simulate, {"m": {"distribution": "normal", "mean": 0, "sd": 1}}, ["x"], ROWS)


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    return hpcabc.simulate(JOB, tmp_path_factory.mktemp("gaps") / "table")


def with_gaps(count, rng):
    observed = simulate({"m": rng.normal(0, 0.7, count)}, rng)["x"]
    gaps = rng.random(observed.shape) < 0.45
    gaps[np.arange(count), rng.integers(8, size=count)] = False
    return np.where(gaps, np.nan, observed)


def exact(observed):
    precision = 1 + (~np.isnan(observed) / NOISE**2).sum(axis=-1)
    return np.nansum(observed / NOISE**2, axis=-1) / precision, precision**-0.5


@pytest.mark.parametrize("method", [name for name in METHODS if name != "anch"])
def test_a_gap_gives_what_leaving_the_statistic_out_gives(table, method):
    observed = np.array([np.nan, 0.3, 1.1, np.nan, -0.4, 2, 0.2, 1])
    options = {"method": method, "budget": 0.03, "keep": 300, "iterations": 20}
    (found,) = hpcabc.infer(table, observed, **options)
    (without,) = hpcabc.infer(table, observed, without="x[0],x[3]", **options)
    np.testing.assert_array_equal(found.draws, without.draws)
    assert found.details["missing"] == ["x[0]", "x[3]"] and without.details["missing"] == []
    assert found.warning_kinds == [*without.warning_kinds, "missing_values"]


@pytest.fixture
def trainings(method, monkeypatch):
    counted, train = [], METHODS[method].train
    monkeypatch.setattr(METHODS[method], "train", lambda *given: counted.append(1) or train(*given))
    return counted


@pytest.mark.parametrize("method", ["loclinear", "ridge"])
def test_many_patterns_share_one_training_and_each_gets_its_own_width(table, method, trainings):
    observed = with_gaps(60, np.random.default_rng(1))
    result = hpcabc.infer(table, observed, method=method, cores=1)
    assert len(np.unique(np.isnan(observed), axis=0)) > 40 and len(trainings) == 1
    (means, sds), rows = exact(observed), min(one.effective_sample_size for one in result)
    found = np.array([[one.estimates()["m"][key] for key in ("mean", "sd")] for one in result])
    assert np.ptp(np.log(sds)) > 0.7  # so one width for all would not do
    # A linear fit to 8 statistics errs by about the root of 9 / rows.
    assert np.sqrt(np.mean(((found[:, 0] - means) / sds) ** 2)) < 2 * (9 / rows) ** 0.5
    assert np.abs(np.log(found[:, 1] / sds)).max() < 4 / (2 * rows) ** 0.5 + 9 / rows
    assert sum("unrelated" in text for text in result.all_warnings()) == 1


@pytest.mark.parametrize("method", ["auto", "likelihood"])
def test_networks_that_are_told_the_gaps_serve_many_patterns_too(table, method, trainings):
    observed = np.where(
        np.tri(8, 8, -1)[1:7], np.nan, simulate({"m": np.full(6, 0.5)}, np.random.default_rng(1))["x"]
    )
    observed[0, [0, 7]] = 0.5, np.nan
    result = hpcabc.infer(table, observed, method=method, cores=1, budget=0.3)
    assert len(trainings) == 1
    rows = ROWS / len(observed)  # with each pattern
    for posterior, mean, sd in zip(result, *exact(observed), strict=True):  # whose sds are from 0.4 to 0.8
        assert posterior.estimates()["m"]["mean"] == pytest.approx(mean, abs=3 * sd * (9 / rows) ** 0.5)
        assert posterior.estimates()["m"]["sd"] == pytest.approx(sd, rel=4 / (2 * rows) ** 0.5)


def test_few_patterns_are_each_fitted_as_they_would_be_alone(table):
    observed = np.where(np.eye(8)[:4], np.nan, 0.3)
    alone, among = (hpcabc.infer(table, own, method="ridge") for own in (observed[3], observed))
    np.testing.assert_array_equal(among[3].draws, alone[0].draws)


def test_the_coding_of_a_gap_ignores_what_was_there():
    rng = np.random.default_rng(1)
    rows, gaps = np.exp(simulate({"m": rng.normal(size=500)}, rng)["x"]), np.arange(8) % 3 == 0
    rows[:, 3:5] = 7
    coding = GapCoding.fit(rows, np.where(gaps, np.nan, rows[:1]))
    np.testing.assert_array_equal(coded := coding(gaps, rows), coding(gaps, np.where(gaps, np.nan, rows)))
    assert (coded[:, ~gaps] == rows[:, ~gaps]).all() and np.isfinite(coded).all()


def test_a_file_may_have_whole_rows_gaps_and_a_row_of_nothing(table, tmp_path):
    lines = ["A,1,1,1,1,1,1,1,1", "B,NA,1,,1,1,1,1,1", "C,NA,NA,NA,NA,NA,NA,NA,NA", "D,inf,1,1,1,1,1,1,1"]
    (path := tmp_path / "o.csv").write_text("\n".join([",".join(["name", *NAMES]), *lines]))
    result = hpcabc.infer(table, path, out := tmp_path / "out", method="ridge", job=JOB, predictive=100)
    whole, gappy, nothing, infinite = summary(out)
    assert (whole["missing"], whole["warnings"], gappy["missing"]) == ([], [], ["x[0]", "x[2]"])
    assert len(gappy["observed"]) == len(gappy["posterior_predictive"]["statistics"]) == 6
    assert "every statistic is missing" in nothing["error"] and "infinite" in infinite["error"]
    for text in (repr(result), (out / "report.html").read_text()):
        assert "x[0], x[2] (in B)" in text
    assert (
        "No misfit was found" in text
        and "x[0] and x[2] were missing" in (out / "for-paper" / "methods.txt").read_text()
    )
    np.testing.assert_array_equal(result[0].draws, hpcabc.infer(table, np.ones(8), method="ridge")[0].draws)


def test_rounds_and_their_tables_keep_the_gap(tmp_path):
    job = write_job(tmp_path, "return {'s': rng.normal(params['x'], 0.2, 2)}", table="simulations = 1000")
    job.write_text(job.read_text().replace("s = 0.5", "s = [0.5, nan]"))
    for _ in range(2):  # the second finds it finished
        cli("run", job, "--out", tmp_path / "out", "--rounds", "2", "--method", "ridge", "--no-report")
    (found,) = summary(tmp_path / "out")
    assert found["missing"] == ["s[1]"] and found["warning_kinds"].count("missing_values") == 1
    assert found["parameters"]["x"]["sd"] == pytest.approx(
        0.2, rel=4 / (2 * found["effective_sample_size"]) ** 0.5
    )
    with pytest.raises(InputError, match="another observation"):
        hpcabc.infer(tmp_path / "out" / "round-2.zarr", [np.nan, 0.5], method="ridge")


def test_a_choice_of_models_is_that_given_the_values_present(tmp_path):
    rng = np.random.default_rng(1)
    models = {name: rng.normal(mean, NOISE, (ROWS, 8)) for name, mean in (("low", -0.3), ("high", 0.3))}
    observed = with_gaps(12, rng)
    choice = hpcabc.choose(models, observed, tmp_path, method="mnlogistic")
    logs = np.nansum(stats.norm.logpdf(observed, 0.3, NOISE) - stats.norm.logpdf(observed, -0.3, NOISE), 1)
    for entry, right, one in zip(choice.observations, special.expit(logs), observed, strict=True):
        error = 4 * (9 * max(right * (1 - right), 0.05) / entry["effective_sample_size"]) ** 0.5
        assert entry["models"]["high"] == pytest.approx(right, abs=error)
        assert len(entry["missing"]) == np.isnan(one).sum()
    assert "Gaps in the data" in (tmp_path / "report.html").read_text()


def test_outcomes_that_are_taken_together_may_each_have_their_own_gaps(table):
    rng = np.random.default_rng(1)
    observed = np.where(rng.random((6, 8)) < 0.4, np.nan, simulate({"m": np.full(6, 0.5)}, rng)["x"])
    observed[:, 0] = np.nan
    (posterior,) = hpcabc.infer(table, observed, together=True, method="likelihood", budget=0.3)
    precision = 1 + (~np.isnan(observed) / NOISE**2).sum()
    found, error = posterior.estimates()["m"], 4 * (20 * 6 / ROWS) ** 0.5  # for 20 weights, and six outcomes
    assert found["mean"] == pytest.approx(
        np.nansum(observed / NOISE**2) / precision, abs=error / precision**0.5
    )
    assert found["sd"] == pytest.approx(precision**-0.5, rel=4 * (5 / ROWS) ** 0.5)
    assert len(posterior.details["missing"]) == np.isnan(observed).sum()
