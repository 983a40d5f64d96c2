"""Imported parameters of which many rows have exactly the same value."""

import numpy as np
import pytest
from helpers import UNIT
from scipy import stats

import hpcabc
from hpcabc.errors import InputError
from hpcabc.methods import METHODS
from hpcabc.priors.point_masses import PointMasses

PRIORS = {
    "zero or more": lambda rng, rows: rng.integers(2, size=rows) * rng.uniform(0, 5, rows),
    "zero in the middle": lambda rng, rows: rng.integers(2, size=rows) * rng.uniform(-3, 3, rows),
    "both ends": lambda rng, rows: rng.normal(1, 1.6, rows).clip(0, 2),
    "grid": lambda rng, rows: rng.choice([0, 0.1, 0.5, 1, 2.5], rows),
}


def table(prior, rows=4000):
    rng = np.random.default_rng(1)
    m = PRIORS[prior](rng, rows)
    return {"m": m}, rng.normal(m, 0.7)


def assert_exact_at_zero(posterior, prior):
    values = PRIORS[prior](np.random.default_rng(2), 10**6)
    exact = np.average(values == 0, weights=stats.norm.pdf(0.8, values, 0.7))
    near = min(posterior.effective_sample_size, 800)  # so many rows lie within half an sd of the observation
    error = 4 * (exact * (1 - exact) / near) ** 0.5
    assert posterior.weights @ (posterior.adjusted[:, 0] == 0) == pytest.approx(exact, abs=error)
    assert np.mean(posterior.draws[:, 0] == 0) == pytest.approx(exact, abs=error)


@pytest.mark.parametrize("method", sorted(set(METHODS) - {"anch"}))
def test_every_method_gives_a_point_mass_its_probability(method):
    result = hpcabc.infer(table("zero or more"), [0.8], method=method, budget=0.3)
    assert_exact_at_zero(result[0], "zero or more")
    assert list(result[0].estimates()) == list(result.to_pandas())[1:] == ["m"]
    assert result[0].residuals.shape == result[0].unadjusted.shape == result[0].adjusted.shape


@pytest.mark.parametrize("prior", list(PRIORS)[1:])
def test_the_masses_may_lie_anywhere_and_be_all_there_is(prior):
    (posterior,) = hpcabc.infer(table(prior), [0.8], budget=0.3)
    assert_exact_at_zero(posterior, prior)
    assert (posterior.settled, posterior.warnings) == (True, [])
    assert prior != "grid" or set(posterior.draws[:, 0]) == {0, 0.1, 0.5, 1, 2.5}


@pytest.mark.long
def test_a_mass_that_is_rare_in_the_prior_can_be_large_in_the_posterior():
    rng = np.random.default_rng(1)
    m = (rng.random(20_000) > 0.01) * rng.uniform(0, 5, 20_000)
    (posterior,) = hpcabc.infer(({"m": m}, rng.normal(m, 0.1)), [0.05])
    odds = 0.01 * stats.norm.pdf(0.05, 0, 0.1) / (0.99 * stats.norm.cdf(0.5) / 5)
    ((value, share),) = posterior.estimates()["m"]["point_masses"]
    assert (value, share / (1 - share)) == (0, pytest.approx(odds, rel=4 / 200**0.5))  # 200 rows have it


def test_bounds_formulas_and_constraints_hold_for_the_parameter_itself():
    rng = np.random.default_rng(1)
    m, x = rng.integers(2, size=8000) * rng.random(8000), rng.random(8000)
    m, x = m[m < x], x[m < x]
    prior = {"m": UNIT, "x": UNIT, "twice": {"expression": "2 * m"}, "constraints": ["m < x"]}
    rows = {"m": m, "x": x, "twice": 2 * m}, rng.normal(np.c_[m, x], 0.1)
    (posterior,) = hpcabc.infer(rows, [0.1, 0.2], prior=prior, method="ridge")
    m, x, twice = posterior.draws.T
    assert ((m >= 0) & (m < x) & (twice == 2 * m)).all()
    assert not any("constraints" in text for text in posterior.warnings)


def test_a_point_mass_that_the_bounds_rule_out_is_refused():
    with pytest.raises(InputError, match="has m = 0,"):
        hpcabc.infer(table("zero or more"), [0.8], method="ridge", transform={"m": "log"})


def test_validation_knows_only_the_parameter_itself():
    (found,) = hpcabc.validate(table("zero or more"), method="ridge", count=60).candidates
    assert (list(found["parameters"]), found["calibrated"]) == (["m"], True)


@pytest.mark.parametrize("law", [stats.uniform(), stats.norm(0, 0.1), stats.loguniform(1e-2, 10)])
def test_values_that_are_merely_rounded_are_no_point_masses(law):
    assert PointMasses.find("x", law.rvs(20_000, random_state=1).round(2)) is None


def test_a_warning_and_a_verdict_name_the_parameter_itself():
    rng = np.random.default_rng(1)
    m = rng.integers(2, size=6000) * rng.uniform(-3, 3, 6000)
    rows = {"m": m}, rng.normal(m**2, 0.3)
    (posterior,) = hpcabc.infer(rows, [4], method="loclinear", tolerance=1)
    assert "but for m they differ" in posterior.warnings[0]
    assert posterior.estimates()["m"]["settled"] is False
    (posterior,) = hpcabc.infer(rows, [4], budget=0.1)
    assert posterior.details["auto"]["doubt"]["parameter"] == "m"
