"""Counts on small tables, distances as statistics, and values of extreme size."""

import subprocess
import sys

import numpy as np
import pytest
from helpers import UNIT, batched_job, quantiles
from scipy import stats

import hpcabc
from hpcabc import InputError

RATE = {"rate": UNIT | {"low": 0.001}}


@pytest.mark.parametrize("method", ["ridge", "loclinear"])
@pytest.mark.parametrize(
    ("law", "observed"),
    [
        (lambda rate: stats.nbinom(42, 42 / (42 + 2400 * rate)), 262),
        (lambda rate: stats.poisson(400 * rate), 30),
    ],
)
def test_a_linear_fit_to_a_count_is_right_or_not_settled(law, observed, method):
    grid = np.linspace(0.001, 1, 20_000)
    exact = np.quantile(grid, [0.025, 0.975], weights=law(grid).pmf(observed), method="inverted_cdf")
    for seed in range(10):
        rate = (rng := np.random.default_rng(seed)).uniform(0.001, 1, 300)
        rows = {"rate": rate}, law(rate).rvs(random_state=rng)
        posterior = hpcabc.infer(rows, [observed], prior=RATE, method=method)[0]
        # An end's own error is a tenth of the width on so few rows.
        is_right = np.abs(quantiles(posterior, "rate")[[0, -1]] - exact).max() < 0.3 * np.ptp(exact)
        assert is_right or not posterior.settled, seed


def test_a_parameter_without_effect_raises_no_alarm():
    settled = 0
    for seed in range(20):
        x, idle = (rng := np.random.default_rng(seed)).normal(size=(2, 1000))
        settled += hpcabc.infer(({"x": x, "idle": idle}, rng.normal(x)), [0.5], method="ridge")[0].settled
    assert settled >= 19


@pytest.mark.parametrize("method", ["auto", "loclinear"])
def test_a_distance_is_not_adjusted_and_gets_advice_that_fits(tmp_path, method):
    def distance(params, rng):
        return np.abs(rng.normal(params["x"], 0.5) - 1)

    job = batched_job(distance, {"x": UNIT | {"low": -5, "high": 10}}, simulations=5000) | {"observed": [0]}
    posterior = hpcabc.run(job, tmp_path, method=method, budget=0.05)[0]
    assert all("cannot be adjusted to 0" in text for text in posterior.warnings) and not posterior.settled
    paragraph = (tmp_path / "for-paper/methods.txt").read_text()
    assert "did not fit" not in paragraph and "Epanechnikov" in paragraph and np.ptp(posterior.weights) > 0
    if method == "auto":
        error = 4 * 0.5 / posterior.effective_sample_size**0.5
        found = posterior.estimates()["x"]
        assert (found["mean"], found["sd"]) == pytest.approx((1, 0.5), abs=error)


def test_a_zero_far_from_all_simulations_is_still_outside():
    x = (rng := np.random.default_rng(1)).random(2000)
    assert "outside all" in hpcabc.infer((x, rng.normal(100 + x)), [0], method="ridge")[0].warnings[0]


@pytest.mark.parametrize("unit", [6e23, 1e60, 1e-30])
def test_values_of_any_ordinary_size_get_a_report(tmp_path, unit):
    x = (rng := np.random.default_rng(1)).random(2000)
    result = hpcabc.infer((unit * x, unit * rng.normal(x, 0.05)), [unit / 2], tmp_path, method="ridge")
    assert result[0].estimates()["p"]["sd"] == pytest.approx(0.05 * unit, rel=0.2)
    assert (tmp_path / "report.html").exists()


@pytest.mark.parametrize("method", ["auto", "ridge", "nch"])
def test_one_absurd_observation_does_not_cost_the_others(tmp_path, method):
    x = (rng := np.random.default_rng(1)).random(900)
    options = {"method": method, "prior": {"p": UNIT}, "budget": 0.3}
    sound, *absurd = hpcabc.infer((x, rng.normal(x, 0.05)), [[0.5], [1e160], [-1e308]], tmp_path, **options)
    assert sound.estimates()["p"]["mean"] == pytest.approx(0.5, abs=0.02)
    assert all("outside all simulations" in one.warnings[0] for one in absurd)
    choice = hpcabc.choose({"a": x, "b": x + 0.2}, [[0.5], [1e160]], method="mnlogistic")
    assert [entry["settled"] for entry in choice.observations] == [True, False]


def test_a_parameter_too_small_to_square_is_refused_before_any_simulation(tmp_path):
    with pytest.raises(InputError, match="less than 1e-100"):
        hpcabc.run(batched_job(prior={"x": UNIT | {"high": 1e-200}}) | {"observed": [0]}, tmp_path)
    assert not list(tmp_path.iterdir())
    x = np.random.default_rng(1).random(500)
    with pytest.raises(InputError, match="less than 1e-100"):
        hpcabc.infer((1e-200 * x, x), [0.5], method="ridge")


@pytest.mark.parametrize("prior", [UNIT | {"high": 1e-60}, UNIT | {"low": 1e9, "high": 1e9 + 1}])
def test_a_parameter_that_float32_would_make_constant_is_refused(tmp_path, prior):
    with pytest.raises(InputError, match="Use the dtype float64"):
        hpcabc.simulate(batched_job(prior={"x": prior}, dtype="float32"), tmp_path / "t")


def test_a_flow_leaves_torchs_checks_of_arguments_on():
    program = """import hpcabc, numpy as np, torch
x = np.random.default_rng(1).normal(size=(2, 300))
hpcabc.infer((x[0], x.sum(axis=0)), [0], method="flow", budget=0.02)
print(torch.distributions.Distribution._validate_args)"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True).split()[-1] == "True"
