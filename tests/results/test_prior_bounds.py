"""A posterior against its prior's bound."""

import numpy as np
import pytest
from helpers import batched_job

import hpcabc
from hpcabc.results.prior_bounds import bound_warnings


def warned(tmp_path, low, high, observed, distribution="uniform", method="ridge"):
    """The statistic measures the parameter with an sd of a twentieth of the prior's width, on its scale."""
    scale = np.log if distribution == "loguniform" else np.asarray
    sd = (scale(high) - scale(low)) / 20
    prior = {"N": {"distribution": distribution, "low": low, "high": high}}
    job = batched_job(lambda params, rng: rng.normal(scale(params["N"]), sd), prior, "s", 10_000)
    table = hpcabc.simulate(job, tmp_path / f"{low}-{high}")
    result = hpcabc.infer(table, {"s": scale(np.array(observed, float))}, method=method)
    return [dict(zip(one.warning_kinds, one.warnings, strict=True)).get("prior_bound") for one in result]


@pytest.mark.parametrize("method", ["ridge", pytest.param("auto", marks=pytest.mark.slow)])
def test_it_names_the_bound_and_a_wider_prior_cures_it(tmp_path, method):
    below, near, above = warned(tmp_path, 2, 12, [0.9, 2.6, 13.1], method=method)
    assert "lower bound of N (2)" in below and "upper bound of N (12)" in above and near is None
    assert warned(tmp_path, -2, 16, [0.9, 13.1]) == [None, None]


def test_a_prior_over_decades_is_judged_on_its_own_scale(tmp_path):
    below, inside = warned(tmp_path, 2000, 2e6, [900, 6000], "loguniform")
    assert "lower bound of N (2000)" in below and inside is None


def test_a_natural_bound_is_no_fault(tmp_path):
    assert warned(tmp_path, 0, 1, [-0.11, 1.11]) == warned(tmp_path, -1, 1, [-1.22, 1.22]) == [None, None]
    assert list(map(bool, warned(tmp_path, 0, 10, [-1.1, 11.1]))) == [False, True]


def test_data_from_within_the_prior_seldom_press_on_it(tmp_path):
    rng = np.random.default_rng(1)
    found = warned(tmp_path, 2, 12, rng.normal(rng.uniform(2, 12, 300), 0.5))
    # An observation lies over one sd beyond either bound with a chance of 0.8%.
    assert sum(map(bool, found)) <= 2.5 + 4 * 2.5**0.5


@pytest.mark.parametrize(
    ("misfit", "set_aside", "named"), [(["s"], [], True), (["s"], ["s"], False), ([], [], False)]
)
def test_under_a_misfit_a_part_that_piles_up_at_a_bound_is_named(misfit, set_aside, named):
    x = np.random.default_rng(1).uniform(2, 9, 2000)
    prior = {"x": {"distribution": "uniform", "low": 2, "high": 9}}
    posterior = hpcabc.infer(({"x": x}, {"s": x}), [5.0], method="rejection", keep=200, prior=prior)[0]
    posterior.adjusted[:20] = 2.01
    posterior.update({"misfit": misfit, "set_aside": set_aside})
    assert ("lower bound of x" in str([*map(str, bound_warnings(posterior, knows_prior=True))])) == named
