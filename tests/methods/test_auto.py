from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from gallery_problems import GALLERY
from helpers import UNIT, batched_job, cli, quantile_error, quantiles, shared_data, summary
from scipy import stats

import hpcabc
from hpcabc.methods.auto import Auto, steps

SYMMETRIC = {"x": {**UNIT, "low": -2, "high": 2}}


def mirrored(params, rng):
    return rng.normal(np.abs(params["x"]), 0.1)


def two_modes(centre):
    return lambda x: (stats.norm(-centre, 0.1).cdf(x) + stats.norm(centre, 0.1).cdf(x)) / 2


def worst_gap(posterior, cdf):
    """The Kolmogorov distance of the draws, in units of its Monte Carlo scale."""
    return stats.kstest(posterior.draws[:, 0], cdf).statistic * posterior.effective_sample_size**0.5


@pytest.mark.parametrize(("method", "right"), [("flow", True), ("auto", True), ("nch", False)])
def test_a_shape_that_changes_with_the_statistic(tmp_path, method, right):
    table = hpcabc.simulate(batched_job(mirrored, SYMMETRIC, simulations=6000), tmp_path / "t")
    posterior = hpcabc.infer(table, [0.4], method=method, tolerance=0.8, budget=0.25, draws=5000)[0]
    # The two modes' widths, which no single scale can give.
    width = np.abs(posterior.draws).std()
    assert (abs(width / 0.1 - 1) < 0.15) == right  # 4 standard errors of a width fitted on 400 nearby rows


def test_the_learned_distance_ignores_noise():
    rng = np.random.default_rng(1)
    x = rng.uniform(-2, 2, 10_000)
    data = ({"x": x}, np.column_stack([mirrored({"x": x}, rng), rng.normal(size=(10_000, 30))]))
    learned, plain = (
        hpcabc.infer(data, [1] + [0] * 30, method="rejection", keep=300, distance=d)
        for d in ("learned", "mad")
    )
    assert learned.settings["fitted_statistics"] == ["s1"]
    assert worst_gap(learned[0], two_modes(1)) < 2 < worst_gap(plain[0], two_modes(1))


def test_a_statistic_that_matters_only_with_another_is_kept():
    rng = np.random.default_rng(1)
    x, nuisance = rng.normal(size=(2, 5000))
    data = (
        {"x": x},
        {"blurred": rng.normal(x + nuisance, 0.1), "nuisance": nuisance, "noise": rng.normal(size=5000)},
    )
    result = hpcabc.infer(data, [1, 0, 0], method="ridge", distance="learned")
    assert result.settings["fitted_statistics"] == ["blurred", "nuisance"]


@pytest.mark.long
def test_two_statistics_whose_correlation_is_the_parameter_are_found_among_hundreds():
    rng, grid = np.random.default_rng(1), np.linspace(-0.9999, 0.9999, 20_001)
    r, m = rng.uniform(-1, 1, (2, 10_000))
    first, *noise = rng.normal(size=(201, 10_000))
    statistics = np.column_stack(
        [first, rng.normal(m, 0.1), *noise, rng.normal(r * first, (1 - r * r) ** 0.5)]
    )
    observed = [1.8, *[0] * 201, 1.7]
    result = hpcabc.infer(({"r": r, "m": m}, statistics), observed)
    assert result.settings["fitted_statistics"] == ["s1", "s2", "s203"]
    exact = np.average(grid, weights=stats.norm.pdf(1.7, 1.8 * grid, (1 - grid**2) ** 0.5))
    found = result[0].estimates()["r"]
    assert found["mean"] == pytest.approx(exact, abs=4 * found["sd"] / 400**0.5)  # 400 rows lie near


@pytest.mark.slow
def test_auto_is_reproducible_and_trains_one_shared_fit_for_all_observations(tmp_path, monkeypatch):
    table = hpcabc.simulate(batched_job(simulations=3000), tmp_path / "t")
    trainings, train = [], Auto.train
    monkeypatch.setattr(Auto, "train", lambda *arguments: trainings.append(1) or train(*arguments))
    observed = np.linspace(-1, 1, 12)[:, None]
    first = hpcabc.infer(table, observed, budget=0.05)
    assert len(trainings) == 1
    pd.DataFrame(observed, columns=["s"]).to_csv(tmp_path / "o.csv", index=False)
    cli(
        "infer",
        table.path,
        "--observed",
        tmp_path / "o.csv",
        "--out",
        tmp_path / "out",
        "--budget",
        0.05,
        ranks=2,
    )
    assert first.summary()["observations"] == summary(tmp_path / "out")
    assert (
        max(
            quantile_error(one, stats.norm(s / 2, 0.5**0.5).cdf, "x")
            for one, (s,) in zip(first, observed, strict=True)
        )
        < 4 * 2**0.5
    )


@pytest.mark.parametrize(("rows", "methods"), [(40, {"rejection"}), (500, {"mixture", "local mixture"})])
def test_small_tables_get_simple_methods(tmp_path, rows, methods):
    choice = hpcabc.infer(hpcabc.simulate(batched_job(simulations=rows), tmp_path / "t"), [1])[0].details[
        "auto"
    ]
    assert choice["method"] in methods
    assert choice["reason"]


def test_an_observation_gets_the_same_posterior_alone_as_among_forty_others():
    problem = GALLERY["decades, no prior"]
    alone, among = (problem.solve(3000, 1, others, budget=0.1)[0] for others in (0, 40))
    np.testing.assert_array_equal(alone.draws, among.draws)


def sharp_spot(rows=4000):
    """x follows s loosely, except near s = 1, where few rows lie and it is pinned down."""
    rng = np.random.default_rng(1)
    s = rng.uniform(-10, 10, rows)
    return {"x": rng.normal(s, np.where(np.abs(s - 1) < 0.4, 0.1, 1))}, {"s": s}


def test_the_effort_goes_to_the_observations_that_need_it_and_the_rest_are_told(monkeypatch):
    monkeypatch.setattr(steps, "POLICY", replace(steps.POLICY, thorough_fits=1))
    result = hpcabc.infer(sharp_spot(), [[-6], [1], [0.98], [7]], budget=0.05)
    assert not result[0].warnings
    assert not result[3].warnings
    served, unserved = sorted([result[1], result[2]], key=lambda one: len(one.warnings))
    assert served.details["auto"]["method"] == "local mixture"
    assert served.estimates()["x"]["sd"] == pytest.approx(0.1, rel=4 / (2 * 50) ** 0.5)
    assert "with fewer others, or raise --budget" in unserved.warnings[0]


def test_many_exact_matches_need_no_fit():
    rng = np.random.default_rng(1)
    x = rng.random(12_000)
    posterior = hpcabc.infer(({"x": x}, {"s": rng.binomial(4, x)}), [1], budget=0.01)[0]
    assert "exactly" in posterior.details["auto"]["reason"]
    assert quantile_error(posterior, stats.beta(2, 4).cdf, "x") < 4


def test_a_second_round_keeps_modes_apart(tmp_path):
    job = batched_job(mirrored, {"x": {**UNIT, "low": -10, "high": 10}}, simulations=5000) | {
        "observed": {"s": 6}
    }
    result = hpcabc.run(job, tmp_path, method="rejection", keep=150, rounds=2, report=False)
    proposed = hpcabc.open_table(tmp_path / "round-2.zarr").to_pandas()["x"]
    assert np.abs(np.abs(proposed) - 6).max() < 1.5
    assert worst_gap(result[0], two_modes(6)) < 2


def test_auto_on_musigma2():
    folder = shared_data("musigma2")
    table = pd.read_csv(folder / "table.csv", index_col=0)
    posterior = hpcabc.infer(table, folder / "observed.csv", parameters=["mu", "sigma2"])[0]
    np.testing.assert_allclose(quantiles(posterior, "mu")[[0, -1]], [3.307, 3.532], atol=0.01)
