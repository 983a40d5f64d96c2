"""The exact answers of benchmarks/field.py are exact."""

import numpy as np
import pytest
from field import BY_NAME
from scipy import stats


@pytest.mark.parametrize("name", BY_NAME)
def test_the_likelihood_is_that_of_the_simulator(name):
    """Over data simulated at one point, the likelihood ratio of any other point has a mean of 1."""
    problem, rng = BY_NAME[name], np.random.default_rng(1)
    points = problem.from_unit(np.outer([0.5, 0.505], np.ones(len(problem.prior))))
    logs = [problem.log_likelihood(points, one) for one in problem.simulate(points[[0] * 400], rng)]
    ratios = np.exp(np.diff(logs)[:, 0])
    assert ratios.mean() == pytest.approx(1, abs=4 * stats.sem(ratios))


def test_the_exact_draws_have_the_posterior_that_is_known_for_a_shared_effect(tmp_path):
    observed, draws = BY_NAME["nests"].case(1, tmp_path)
    known = stats.norm(observed.mean(), (1 + observed.var() / len(observed)) ** 0.5)
    assert stats.kstest(draws[:, 0], known.cdf).pvalue > 0.001
