import sys

import numpy as np
import pytest
from helpers import LEVELS, LIMIT, UNIT, batched_job, quantile_error, quantiles, system_tool
from scipy import stats

import hpcabc
from hpcabc import InputError
from hpcabc.methods import METHODS
from hpcabc.priors.prior import Prior

COV = np.array([[1, 0.6, -0.3], [0.6, 4, 0.5], [-0.3, 0.5, 0.5]])
MEAN = np.array([1, -2, 0.0])
NORMAL = {"distribution": "multivariate_normal", "mean": MEAN.tolist(), "cov": COV.tolist()}
COUNTS, ROWS = np.array([12, 6, 2]), 10_000
NEAR = ROWS * 7 / 231  # within one count of the observation; all 231 outcomes are equally likely


def dirichlet(*alpha):
    return {"distribution": "dirichlet", "alpha": list(alpha)}


def counts(params, rng):
    return {"n": rng.multinomial(20, params["p"])}


def counts_job(simulations=ROWS, **table):
    job = batched_job(counts, {"p": dirichlet(1, 1, 1)}, ["n"], simulations, **table)
    return job | {"observed": {"n": COUNTS.tolist()}}


def assert_dirichlet(posterior, alpha):
    """A fit that borrows from far rows has a larger sample, but knows no more than the near ones."""
    errors = np.sqrt(LEVELS * (1 - LEVELS) / min(NEAR, posterior.effective_sample_size))
    for place, own in enumerate(alpha):
        levels = stats.beta(own, sum(alpha) - own).cdf(quantiles(posterior, f"p[{place}]"))
        assert np.abs((levels - LEVELS) / errors).max() < 4
    for values in (posterior.draws, posterior.adjusted):
        np.testing.assert_allclose(values.sum(axis=1), 1, atol=1e-6)
        assert values.min() >= 0


@pytest.mark.parametrize(
    ("entry", "exact"),
    [
        (dirichlet(0.5, 2, 4, 1), stats.dirichlet([0.5, 2, 4, 1])),
        (NORMAL, stats.multivariate_normal(MEAN, COV)),
    ],
)
def test_draws_and_densities_are_those_of_scipy(entry, exact):
    prior = Prior({"b": entry})
    ours, theirs = prior.draw(20_000, np.random.default_rng(1)), exact.rvs(20_000, random_state=2)
    for direction in np.random.default_rng(3).normal(size=(6, ours.shape[1])):
        assert stats.ks_2samp(ours @ direction, theirs @ direction).pvalue > 0.001
    points = theirs[:50]
    expected = exact.logpdf(points.T if entry["distribution"] == "dirichlet" else points)
    np.testing.assert_allclose(prior.log_density(prior.columns(points)), expected, atol=1e-6)


def test_any_prior_takes_a_size_and_formulas_name_its_elements():
    section = {
        "top": UNIT,
        "b": {"distribution": "uniform", "low": [0, -1, -2], "high": "top", "size": 3},
        "k": {"distribution": "integer", "low": 1, "high": 3, "size": 2},
        "rows": dirichlet(1, 2) | {"size": 3},
        "total": {"expression": "sum(b) - b[2]"},
        "constraints": ["min(k) < max(k)"],
    }
    prior = Prior(section)
    found = prior.as_arguments(prior.draw(2000, np.random.default_rng(1)))
    assert prior.names[1:5] == ["b[0]", "b[1]", "b[2]", "k[0]"] and "rows[2][1]" in prior.names
    np.testing.assert_allclose(found["b"].min(axis=0), [0, -1, -2], atol=0.02)
    np.testing.assert_allclose(found["total"], found["b"][:, :2].sum(axis=1), atol=1e-12)
    np.testing.assert_allclose(found["rows"].sum(axis=2), np.ones((2000, 3)))
    assert (found["b"] < found["top"][:, None]).all()
    assert found["k"].dtype == np.int64 and np.ptp(found["k"], axis=1).all()
    assert Prior(prior.section).section == prior.section


@pytest.mark.parametrize("method", METHODS)
def test_every_method_gives_the_conjugate_proportions(tmp_path, method):
    options = {"budget": 0.1} if METHODS[method].adjusts else {"keep": 40}
    result = hpcabc.run(counts_job(), tmp_path, method=method, report=False, predictive=0, **options)
    assert_dirichlet(result[0], COUNTS + 1)


def test_rounds_keep_proportions_whole_also_in_single_precision(tmp_path):
    result = hpcabc.run(counts_job(dtype="float32"), tmp_path, method="ridge", rounds=2, report=False)
    assert_dirichlet(result[0], COUNTS + 1)
    second = hpcabc.open_table(tmp_path / "round-2.zarr").to_pandas()["p[0]"]
    assert second.mean() > 1 / 3 + 10 * second.sem()


def test_a_new_prior_on_proportions(tmp_path):
    table = hpcabc.simulate(counts_job(), tmp_path / "t")
    result = hpcabc.infer(table, COUNTS, method="ridge", new_prior={"p": dirichlet(2, 6, 3)})
    assert_dirichlet(result[0], COUNTS + np.array([2, 6, 3]))
    with pytest.raises(AssertionError):
        assert_dirichlet(result[0], COUNTS + 1)


def noisy_vector(params, rng):
    return {"y": rng.normal(params["b"])}


@pytest.mark.parametrize(("method", "scale"), [("loclinear", 1), ("auto", 1), ("loclinear", 0.5)])
def test_a_multivariate_normal_is_conjugate_and_so_is_a_new_one(tmp_path, method, scale):
    table = hpcabc.simulate(batched_job(noisy_vector, {"b": NORMAL}, ["y"], 5000), tmp_path / "t")
    observed, new = np.array([2, -1, 0.5]), {"b": NORMAL | {"cov": (scale * COV).tolist()}}
    options = {"new_prior": new} if scale != 1 else {}
    (posterior,) = hpcabc.infer(table, observed, method=method, budget=0.1, **options)
    cov = np.linalg.inv((precision := np.linalg.inv(scale * COV)) + np.eye(3))
    for place, mean in enumerate(cov @ (precision @ MEAN + observed)):
        assert (
            quantile_error(posterior, stats.norm(mean, cov[place, place] ** 0.5).cdf, f"b[{place}]") < LIMIT
        )


ECHO = (
    "import json, sys\nfor line in sys.stdin: print(json.dumps(json.loads(line)['params']['b']), flush=True)"
)


@pytest.mark.parametrize("kind", ["python", "r", "batched r", "program", "persistent"])
def test_each_kind_of_simulator_gets_the_vector(tmp_path, kind):
    (tmp_path / "m.R").write_text(
        "f <- function(params) if (is.matrix(params$b)) params$b[, 1:3] else params$b"
    )
    model = {
        "python": {"simulator": lambda params, rng: params["b"][:3]},
        "r": {"simulator": f"{tmp_path}/m.R:f"},
        "batched r": {"simulator": f"{tmp_path}/m.R:f", "batched": True},
        "program": {"command": ["echo", "{b[0]}", "{b[1]}", "{b[2]}"]},
        "persistent": {"command": [sys.executable, "-c", ECHO], "persistent": True},
    }[kind]
    if "r" in kind.split():
        system_tool("Rscript")
    job = {"model": model | {"statistics": ["u", "v", "w"]}, "prior": {"a": UNIT, "b": NORMAL}}
    rows = hpcabc.simulate(job, tmp_path / "t", simulations=6).to_pandas()
    np.testing.assert_allclose(rows[["u", "v", "w"]], rows[["b[0]", "b[1]", "b[2]"]])


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        (NORMAL | {"mean": [0, 0], "cov": [[1, 2], [2, 1]]}, "not positive definite"),
        (NORMAL | {"mean": [0, 0], "cov": [[1, 1], [1, 1]]}, "not positive definite"),
        (NORMAL | {"mean": [0, 0], "cov": [[-1, 0], [0, 1]]}, "not positive definite"),
        (NORMAL | {"mean": [0, 0], "cov": [[1, 0.2], [0.5, 1]]}, "not symmetric"),
        (NORMAL | {"mean": [0, 0]}, "a row and a column for each value"),
        (NORMAL | {"cov": [[1, 0], [0]]}, "lists of one length"),
        (dirichlet(1, 0), "two positive numbers or more"),
        (dirichlet(1), "two positive numbers or more"),
        (dirichlet(1, "a"), "finite numbers"),
        (UNIT | {"size": 0}, "whole number from 1"),
        (UNIT | {"size": 2.5}, "whole number from 1"),
        (UNIT | {"size": 3, "high": [1, 2]}, "has 2 values, and size is 3"),
    ],
)
def test_a_bad_vector_is_refused_before_any_table(tmp_path, entry, message):
    with pytest.raises(InputError, match=f"prior of 'b'.*{message}"):
        hpcabc.simulate(batched_job(prior={"b": entry}), tmp_path / "t")
    assert not (tmp_path / "t").exists()
