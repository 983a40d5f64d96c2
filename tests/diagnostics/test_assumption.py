import numpy as np
import pytest
from gallery_problems import GALLERY, uniform
from helpers import normal_model
from known_answers import Problem
from scipy.stats import norm

import hpcabc


@pytest.mark.parametrize("method", ["loclinear", "ridge", "nch"])
@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("minor mode", "wrong shape"),
        ("integer's parity", "wrong shape"),
        ("three modes", "wrong shape"),
        ("the paper's queue", "wrong shape"),
        ("200 useless statistics", "statistics show no relation"),
    ],
)
def test_a_method_that_does_not_suit_says_so(name, cause, method):
    error, _, warnings = GALLERY[name].score(GALLERY[name].solve(10_000, 1, method=method))
    assert error <= 1 or any(cause in text and "--method auto" in text for text in warnings)


@pytest.mark.parametrize("method", ["loclinear", "nch"])
@pytest.mark.parametrize(
    ("prior", "noise", "observed"),
    [
        ({"distribution": "gamma", "a": 0.05, "scale": 20}, 0.7, 1.2),
        ({"distribution": "lognorm", "s": 8}, 0.7, 1.2),
        ({"distribution": "beta", "a": 0.1, "b": 0.1}, 0.15, 0.3),
    ],
)
def test_a_tail_that_a_vague_prior_stretches_gives_a_warning(prior, noise, observed, method):
    problem = Problem({"rate": prior}, lambda rate: [norm(rate, noise)], [observed])
    for seed in range(1, 4):
        error, _, warnings = problem.score(problem.solve(10_000, seed, method=method))
        assert error <= 2 or any("wrong shape" in text for text in warnings)


@pytest.mark.parametrize("method", ["loclinear", "nch"])
def test_a_small_integer_has_its_exact_probability_over_several_tables(method):
    fits = [GALLERY["small integer"].solve(10_000, seed, method=method)[0] for seed in range(1, 9)]
    shares = [one.weights @ (one.adjusted[:, 0] == 3) for one in fits]
    likelihood = np.exp(-0.5 * ((3.3 - np.arange(1, 21)) / 0.4) ** 2)
    error = np.std(shares, ddof=1) / len(shares) ** 0.5
    assert error < 0.02
    assert np.mean(shares) == pytest.approx(likelihood[2] / likelihood.sum(), abs=3 * error)


def test_a_method_that_suits_seldom_warns():
    observed = np.random.default_rng(0).normal(0, 2**0.5, (40, 1))
    results = [hpcabc.infer(normal_model(seed=seed), observed, method="ridge", draws=1) for seed in range(10)]
    assert np.mean([bool(one.warnings) for result in results for one in result]) <= 0.03


def test_a_tail_that_stays_out_of_the_posterior_seldom_warns():
    """Next to a bound, the logit stretches what the fit implies for other rows, and that does no harm."""
    problem = Problem({"mean": uniform(-5, 5)}, lambda mean: [norm(mean, 0.4)] * 2, [4.6, 4.6])
    runs = [problem.score(problem.solve(10_000, seed, method="loclinear", draws=1)) for seed in range(20)]
    assert np.mean([error <= 1 and bool(warnings) for error, _, warnings in runs]) <= 0.25


def test_residuals_that_change_only_their_shape_near_the_observation_give_a_warning():
    rng = np.random.default_rng(1)
    s = rng.uniform(-1, 1, 4000)
    noise = np.where(np.abs(s) < 0.1, rng.normal(rng.choice([-0.98, 0.98], 4000), 0.2), rng.normal(size=4000))
    posterior = hpcabc.infer(({"x": s + noise}, {"s": s}), [0], method="loclinear", tolerance=1)[0]
    assert "unequal_residuals" in posterior.warning_kinds
