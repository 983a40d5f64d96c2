import logging

import numpy as np
import pandas as pd
import pytest
from gallery_problems import integer, one_of, uniform
from helpers import UNIT, batched_job, normal_model
from scipy import integrate, stats

import hpcabc
from hpcabc import InputError

pytestmark = pytest.mark.xdist_group("estimators")
SLOPES = np.array([[1, 1, 0, 1, 1], [0, 0, 1, 1, -1]])
GAPS = {"whole": [], "one gap": [3], "three gaps": [0, 1, 4]}
# A fit from 8,000 rows learns each of five moments of a region from some hundreds of them.
FIT_ERROR = 1 / 400**0.5


def exact(observed):
    slopes = SLOPES[:, present := ~np.isnan(observed)]
    covariance = np.linalg.inv(np.eye(2) + slopes @ slopes.T)
    return stats.multivariate_normal(covariance @ slopes @ observed[present], covariance)


def simulated(count, gaps=()):
    truths = (rng := np.random.default_rng(5)).normal(size=(count, 2))
    (observed := rng.normal(truths @ SLOPES))[:, gaps] = np.nan
    return truths, observed


@pytest.mark.parametrize("gaps", GAPS.values(), ids=GAPS)
def test_draws_and_densities_are_the_exact_ones(stored, gaps):
    estimator, shifts, ratios, divergences = hpcabc.load_estimator(stored), [], [], []
    for observed in simulated(20, gaps)[1]:
        truth, draws = exact(observed), estimator.sample(observed, 4000)
        sd, points = np.sqrt(np.diag(truth.cov)), truth.rvs(2000, random_state=1)
        shifts.append((draws.mean(axis=0) - truth.mean) / sd)
        ratios.append(np.log(draws.std(axis=0) / sd))
        divergences.append(np.mean(truth.logpdf(points) - estimator.log_prob(points, observed)))
    assert np.sqrt(np.mean(np.square([shifts, ratios]), axis=(1, 2))).max() < 2 * FIT_ERROR
    assert -(FIT_ERROR**2) < np.mean(divergences) < 5 * (2 * FIT_ERROR) ** 2 / 2


@pytest.mark.parametrize("gaps", GAPS.values(), ids=GAPS)
def test_intervals_cover_and_are_called_settled(stored, gaps):
    truths, observed = simulated(600, gaps)
    table = hpcabc.infer(stored, observed, draws=1).table()
    for name, truth in zip("ab", truths.T, strict=True):
        covered = (table[f"{name}_q2.5"] < truth) & (truth < table[f"{name}_q97.5"])
        assert covered.mean() == pytest.approx(0.95, abs=3.5 * (0.95 * 0.05 / 600) ** 0.5)
        assert table[f"{name}_settled"].mean() > 0.85
    assert (table.missing == len(gaps)).all()


def test_an_observation_unlike_the_training_rows_is_told(stored, caplog):
    result = hpcabc.infer(stored, [[0, 0, 0, 0, 0], [0, 0, 0, 0, 7.0], [40, 40, 0, 40, 40]])
    assert [one.settled for one in result] == [True, False, False]
    assert (result[1].details["misfit"], result[2].warning_kinds[0]) == (["z"], "outside_table")
    robust = hpcabc.infer(stored, [0, 0, 0, 0, 7.0], robust=True)[0]
    assert robust.details["set_aside"] == ["z"]
    assert np.abs(robust.draws.mean(axis=0)).max() < 3 * FIT_ERROR
    caplog.clear()
    with caplog.at_level(logging.WARNING):
        hpcabc.load_estimator(stored).sample([0, 0, 0, 0, 7.0])
    assert "disagrees most in z" in caplog.text


def test_leaving_a_statistic_out_is_the_same_as_a_gap(stored):
    without = hpcabc.infer(stored, dict(zip("vwxyz", range(5), strict=True)), without="z")[0]
    np.testing.assert_array_equal(without.draws, hpcabc.infer(stored, [0, 1, 2, 3, np.nan])[0].draws)


def test_draws_repeat_only_with_a_seed_and_points_may_have_names(stored):
    estimator, observed = hpcabc.load_estimator(stored), np.zeros(5)
    assert not np.array_equal(estimator.sample(observed, 5), estimator.sample(observed, 5))
    np.testing.assert_array_equal(*(estimator.sample(observed, 5, seed=1) for _ in "12"))
    assert estimator.sample(np.zeros((3, 5)), 7).shape == (3, 7, 2)
    by_name = estimator.log_prob(pd.DataFrame({"b": [1, 2], "a": [0, 0]}), observed)
    np.testing.assert_array_equal(by_name, estimator.log_prob([[0, 1], [0, 2]], observed))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda one: one.sample(np.zeros(5), 0), "at least 1"),
        (lambda one: one.sample(np.full(5, np.nan)), "every statistic is missing"),
        (lambda one: one.log_prob(np.zeros((4, 3)), np.zeros(5)), "a column for each of a"),
        (lambda one: one.log_prob({"a": [0]}, np.zeros(5)), "no value for b"),
        (lambda one: one.log_prob([0, 0], np.zeros((2, 5))), "one observation"),
        (lambda one: hpcabc.infer(one, np.zeros(5), method="nch"), "cannot take --method"),
        (lambda one: hpcabc.train(normal_model(), method="ridge"), "Drop --method"),
        (lambda one: hpcabc.train(normal_model(50)), "at least 100 rows"),
    ],
)
def test_what_an_estimator_cannot_do_is_refused(stored, call, message):
    with pytest.raises(InputError, match=message):
        call(hpcabc.load_estimator(stored))


def test_the_density_of_whole_numbers_categories_and_constraints_sums_to_one(tmp_path):
    prior = {
        "n": integer(1, 3),
        "kind": one_of(0, 1),
        "t": UNIT,
        "u": uniform(0, 2),
        "constraints": ["t < u"],
    }
    prior["gap"] = {"expression": "u - t"}
    table = hpcabc.simulate(batched_job(prior=prior, statistics="vwxyz", simulations=1500), tmp_path / "t")
    hpcabc.train(table, tmp_path / "e", budget=0.1)
    estimator, observed = hpcabc.load_estimator(tmp_path / "e"), [2, 1, 0.5, 1, 0.5]
    n, _, t, u, gap = estimator.sample(observed, 4000).T
    assert ((t < u) & np.isclose(gap, u - t) & np.isin(n, [1, 2, 3])).all()
    grid = np.meshgrid([1, 2, 3], [0, 1], *(np.arange(0.005, end, 0.01) for end in (1, 2)), indexing="ij")
    points = {name: axis.ravel() for name, axis in zip(["n", "kind", "t", "u"], grid, strict=True)}
    masses = np.exp(estimator.log_prob(points, observed)).reshape(3, -1).sum(axis=1) * 0.01**2
    assert masses == pytest.approx(np.bincount(n.astype(int))[1:] / 4000, abs=4 * (0.25 / 4000) ** 0.5)
    assert estimator.log_prob([[1.5, 0, 0.2, 1, 0], [1, 0, 0.9, 0.1, 0]], observed).tolist() == [-np.inf] * 2


def test_a_point_mass_has_its_probability_beside_the_density(tmp_path):
    def ramp(params, rng):
        return rng.normal(params["x"], 0.5)[:, None]

    prior = {"on": one_of(0, 1), "size": uniform(1, 2), "x": {"expression": "on * size"}}
    table = hpcabc.simulate(batched_job(ramp, prior, simulations=3000), tmp_path / "t").to_pandas()
    estimator, grid = hpcabc.train((table[["x"]], table[["s"]]), budget=0.2), np.linspace(1.001, 1.999, 200)
    odds = stats.norm.pdf(0.6, 0, 0.5) / integrate.quad(stats.norm(0.6, 0.5).pdf, 1, 2)[0]
    mass, rest = np.exp(estimator.log_prob([0], [0.6])[0]), np.exp(estimator.log_prob(grid, [0.6])).mean()
    assert mass == pytest.approx(odds / (1 + odds), abs=4 * (0.25 / 500) ** 0.5)
    assert (mass, rest) == pytest.approx(
        [on := np.mean(estimator.sample([0.6], 4000) == 0), 1 - on], abs=0.04
    )


@pytest.mark.slow
def test_an_estimator_of_a_set_takes_blank_records_but_no_further_ones(tmp_path):
    def records(params, rng):
        return {"x": rng.normal(params["x"][:, None], 2, (len(params["x"]), 24))}

    job = batched_job(records, statistics=["x"], simulations=4000)
    job["model"]["structure"] = {"x": "set"}
    hpcabc.train(hpcabc.simulate(job, tmp_path / "t"), tmp_path / "e", budget=0.2)
    estimator, rng = hpcabc.load_estimator(tmp_path / "e"), np.random.default_rng(1)
    whole = rng.normal(rng.normal(size=(60, 1)), 2, (60, 24))
    for is_present in (np.arange(24) < 24, np.arange(24) < 12, np.arange(24) % 3 > 0):
        found = hpcabc.infer(estimator, np.where(is_present, whole, np.nan)).table()
        sd = (1 + is_present.sum() / 4) ** -0.5
        means = whole @ is_present / 4 * sd**2
        line = stats.linregress(means, found.x_mean)
        assert abs(line.slope - 1) < 4 * line.stderr < 4 * FIT_ERROR
        assert found.x_sd.mean() == pytest.approx(sd, rel=2 * FIT_ERROR)
    values = whole[0]
    assert hpcabc.infer(estimator, {"x": values[:12]}, out=tmp_path / "out")[0].details["misfit"] == []
    with pytest.raises(InputError, match="Infer it with the table"):
        estimator.sample({"x": np.r_[values, values]})
