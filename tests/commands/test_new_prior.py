import numpy as np
import pytest
from helpers import LIMIT, UNIT, batched_job, cli, normal_model, quantile_error, summary
from scipy import stats

import hpcabc
from hpcabc import InputError


def normal(mean, sd):
    return {"distribution": "normal", "mean": mean, "sd": sd}


@pytest.fixture(scope="module")
def wide(tmp_path_factory):
    job = batched_job(prior={"x": normal(0, 2)}, simulations=30_000)
    return hpcabc.simulate(job, tmp_path_factory.mktemp("wide") / "t").path


@pytest.mark.parametrize("method", ["rejection", "nch", "auto", "likelihood"])
@pytest.mark.parametrize(("mean", "sd"), [(0, 0.4), (2, 1.5)], ids=["narrower", "shifted"])
@pytest.mark.slow
def test_it_gives_the_conjugate_posterior(wide, method, mean, sd):
    posterior = hpcabc.infer(wide, [1], method=method, new_prior={"x": normal(mean, sd)}, budget=0.2)[0]
    variance = 1 / (1 + sd**-2)
    exact = stats.norm(variance * (1 + mean / sd**2), variance**0.5)
    assert quantile_error(posterior, exact.cdf, "x") < LIMIT
    assert (
        stats.kstest(posterior.draws[:, 0], exact.cdf).statistic
        < 2.5 / min(1000, posterior.effective_sample_size) ** 0.5
    )
    assert not posterior.warnings


def nothing(params, rng):
    return rng.random(len(params["a"]))


def test_dependent_bounds_constraints_and_categories(tmp_path):
    kinds = {"distribution": "categorical", "values": ["x", "y", "z"]}
    old = {"a": UNIT, "b": UNIT, "kind": kinds, "sum": {"expression": "a + b"}}
    table = hpcabc.simulate(batched_job(nothing, old, simulations=20_000), tmp_path / "t")
    new = {"b": UNIT | {"high": "a"}, "kind": kinds | {"values": ["z", "x"], "probabilities": [0.8, 0.2]}}
    posterior = hpcabc.infer(
        table, [0.5], method="rejection", tolerance=1, new_prior=new | {"constraints": ["a > 0.2"]}
    )[0]
    assert quantile_error(posterior, stats.uniform(0.2, 0.8).cdf, "a") < LIMIT
    assert (posterior.draws[:, 1] <= posterior.draws[:, 0]).all()
    shares = posterior.estimates()["kind"]["probabilities"]
    assert shares == pytest.approx(
        {"x": 0.2, "y": 0, "z": 0.8}, abs=4 * 0.4 / posterior.effective_sample_size**0.5
    )
    for prior, message in (
        ({"b": UNIT | {"high": 1.25}}, r"(19|20)\.\d% of the new prior's mass.*: b "),
        ({"kind": kinds | {"values": ["x", "w"]}}, "no rows: kind"),
        ({"a": 0.5}, "'a' is of another kind"),
        ({"aa": UNIT}, "Did you mean 'a'"),
    ):
        with pytest.raises(InputError, match=message):
            hpcabc.infer(table, [0.5], new_prior=prior)


def test_it_counts_the_rows_that_remain_and_warns_when_they_are_few(wide, tmp_path):
    (tmp_path / "new.toml").write_text('[prior]\nx = { distribution = "normal", mean = 1, sd = 0.02 }')
    (tmp_path / "o.csv").write_text("s\n1\n")
    files = "--observed", tmp_path / "o.csv", "--new-prior", tmp_path / "new.toml", "--out", tmp_path / "out"
    assert "effectively only" in cli("infer", wide, *files, "--method", "rejection", "--no-report")
    expected = 30_000 * stats.norm(0, 2).pdf(1) * 0.02 * 2 * np.pi**0.5
    assert summary(tmp_path / "out")[0]["new_prior"]["effective_rows"] == pytest.approx(
        expected, rel=4 / 250**0.5
    )


def test_the_tables_own_prior_must_be_known_and_must_cover_the_new_one(wide):
    with pytest.raises(InputError, match="has no rows: x"):
        hpcabc.infer(wide, [1], new_prior={"x": normal(8, 1)})
    options = {"new_prior": {"x": normal(0, 0.5)}, "method": "ridge"}
    with pytest.raises(InputError, match="Add --prior"):
        hpcabc.infer(normal_model(), [1], **options)
    assert not hpcabc.infer(normal_model(), [1], prior={"x": normal(0, 1)}, **options)[0].warnings
    assert (
        "do not look like"
        in hpcabc.infer(normal_model(), [1], prior={"x": normal(0, 2)}, **options)[0].warnings[-1]
    )
