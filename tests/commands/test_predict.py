import numpy as np
import pandas as pd
import pytest
from helpers import LEVELS, LIMIT, UNIT, batched_job, cli, write_job
from scipy import stats

import hpcabc
from hpcabc import InputError, Stopped

FORECAST = """
def simulate(params, rng, shift=0, label="a"):
    return {"path": rng.normal(params["x"] + shift, 1, 3), "=size": len(label)}
"""


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    """The posterior of x is N(1/2, 1/2)."""
    out = tmp_path_factory.mktemp("fitted")
    hpcabc.run(batched_job(simulations=100_000) | {"observed": {"s": 1}}, out, method="ridge", report=False)
    return out


@pytest.fixture
def forecast(tmp_path):
    (tmp_path / "forecast.py").write_text(FORECAST)
    (tmp_path / "job.toml").write_text(
        '[model]\nsimulator = "forecast.py:simulate"\nstatistics = ["path", "=size"]'
    )
    return tmp_path / "job.toml"


def job_of(simulator, **sections):
    return {"model": {"simulator": simulator, "statistics": ["y"]}, **sections}


def test_the_predictions_are_the_exact_predictive_distribution(fitted):
    prediction = hpcabc.predict(fitted, batched_job(), draws=4000)
    found = stats.norm(0.5, 1.5**0.5).cdf(
        list(prediction.observations[0]["outputs"]["s"]["quantiles"].values())
    )
    assert (np.abs(found - LEVELS) < LIMIT * np.sqrt(LEVELS * (1 - LEVELS) / 4000)).all()
    assert prediction.to_pandas()["s"].is_unique


def test_the_quantiles_of_counts_are_counts(fitted):
    prediction = hpcabc.predict(fitted, job_of(lambda params, rng: [rng.poisson(10_000)]), draws=40)
    assert set(prediction.observations[0]["outputs"]["y"]["quantiles"].values()) <= set(
        prediction.columns["y"]
    )


def test_scenarios_share_draws_and_seeds_on_any_ranks(fitted, forecast, tmp_path):
    usual = hpcabc.predict(fitted, forecast, draws=300).to_pandas()
    options = "--option", "shift=10", "--option", "label=no change", "--draws", 300
    printed = cli("predict", fitted, "--job", forecast, "--out", tmp_path / "p", *options, ranks=2)
    shifted = pd.read_csv(tmp_path / "p" / "predictions.csv")
    assert list(shifted) == ["observation", "x", "path[0]", "path[1]", "path[2]", "'=size"]
    np.testing.assert_allclose(shifted["x"], hpcabc.load_result(fitted)[0].draws[:300, 0])
    np.testing.assert_allclose(shifted["path[2]"] - usual["path[2]"], 10)
    assert set(shifted["'=size"]) == {9}
    assert "path[2]" in printed
    assert 'alt="Predicted and observed' in (tmp_path / "p" / "report.html").read_text()
    loaded = hpcabc.load_result(tmp_path / "p")
    np.testing.assert_allclose(loaded.to_pandas()["path[0]"], shifted["path[0]"])
    np.testing.assert_allclose(hpcabc.plots.bands(loaded).axes[0].lines[0].get_ydata(), 10.5, atol=0.4)


def test_failed_rows_stay_as_blanks_and_get_a_warning(fitted, tmp_path):
    job = job_of(lambda params, rng: [rng.normal() / (params["x"] < 1)])
    prediction = hpcabc.predict(fitted, job, tmp_path, report=False)
    frame = pd.read_csv(tmp_path / "predictions.csv", keep_default_na=False)
    np.testing.assert_array_equal(frame["y"] == "", frame["x"] >= 1)
    assert "Failures gather at x" in prediction.all_warnings()[0]


def test_it_resumes(fitted, tmp_path):
    body = "open(__file__ + '.calls', 'a').write('.')\ntime.sleep(0.01)\nreturn [rng.normal(params['x'])]"
    job, options = write_job(tmp_path, body), {"draws": 300, "report": False}
    with pytest.raises(Stopped):
        hpcabc.predict(fitted, job, tmp_path / "p", walltime=2, **options)
    resumed = hpcabc.predict(fitted, job, tmp_path / "p", **options)
    hpcabc.predict(fitted, job, tmp_path / "p", **options)
    assert 300 <= len((tmp_path / "model.py.calls").read_text()) <= 305  # with the check of its seeding
    pd.testing.assert_frame_equal(resumed.to_pandas(), hpcabc.predict(fitted, job, **options).to_pandas())


def test_the_job_may_add_parameters(fitted):
    prior = {"twice": {"expression": "2 * x"}, "kind": {"distribution": "categorical", "values": ["a", "bb"]}}
    job = job_of(lambda params, rng: [rng.normal(params["twice"] + len(params["kind"]), 1e-9)], prior=prior)
    frame = (prediction := hpcabc.predict(fitted, job, draws=50)).to_pandas()
    np.testing.assert_allclose(frame["y"], 2 * frame["x"] + frame["kind"].str.len(), atol=1e-6)
    assert prediction.all_warnings() == ["The posterior has no kind, so that was drawn from the job's prior."]


@pytest.mark.parametrize(
    ("own", "size", "warning"),
    [
        ({}, 100, None),
        ({"N": 10_000}, 10_000, None),
        ({"N": 10_000, "a": UNIT, "expected": {"expression": "N * a"}}, 10_000, None),
        ({"N": {"distribution": "integer", "low": 7, "high": 7}}, 7, "drawn from the job's prior"),
        ({"N": 1000, "a": 0.9}, 1000, "The job sets a"),
    ],
)
def test_what_the_job_fixes_stands_and_formulas_follow(tmp_path, own, size, warning):
    prior = {"a": UNIT, "N": 100, "expected": {"expression": "N * a"}, "constraints": ["expected < 80"]}
    job = job_of(lambda params, rng: [rng.normal(params["expected"])], prior=prior, observed=[30])
    result = hpcabc.run(job | {"table": {"simulations": 3000}}, tmp_path, method="ridge", report=False)
    frame = (prediction := hpcabc.predict(result, job | {"prior": own}, draws=50)).to_pandas()
    np.testing.assert_array_equal(frame["a"], 0.9 if own.get("a") == 0.9 else result[0].draws[:50, 0])
    assert (frame["N"] == size).all()
    assert (frame["y"] - size * frame["a"]).abs().max() < 5
    assert [warning in text for text in prediction.all_warnings()] == [True] * bool(warning)


def test_refusals(fitted, forecast):
    with pytest.raises(InputError, match="holds a posterior"):
        hpcabc.predict(fitted, forecast, fitted, overwrite=True)
    with pytest.raises(InputError, match="shfit"):
        hpcabc.predict(fitted, forecast, option={"shfit": 1})
    with pytest.raises(InputError, match="draws is 0"):
        hpcabc.predict(fitted, forecast, draws=0)
