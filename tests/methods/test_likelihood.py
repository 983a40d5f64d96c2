from dataclasses import replace

import numpy as np
import pytest
from gallery_problems import GALLERY, STANDARD, WIDE, uniform
from helpers import LIMIT, UNIT, batched_job, normal_model, quantile_error
from known_answers import Problem
from scipy import stats

import hpcabc
from hpcabc import InputError
from hpcabc.methods.auto import Auto
from hpcabc.methods.auto.likelihoods import gains_over
from hpcabc.methods.likelihood import posterior as likelihood
from hpcabc.methods.likelihood.fit import LikelihoodFit
from hpcabc.methods.method import TrainingTable
from hpcabc.priors.prior import Prior
from hpcabc.priors.transforms import ParameterSpace
from hpcabc.rounds.support import estimate_support
from hpcabc.rows import Sample
from hpcabc.summaries.distance import Metric
from hpcabc.tasks import Here

PROBLEMS = {
    **{
        name: GALLERY[name]
        for name in ("three modes", "mixed parameters", "decades, no prior", "detection limit")
    },
    "a constraint that only the rows show": replace(GALLERY["constraint"], prior_given=False),
    "too many statistics to model each": Problem(
        {"m": WIDE}, lambda m: [stats.norm(m, 2)] * 40, np.linspace(-2, 4, 40)
    ),
}


@pytest.mark.parametrize("problem", PROBLEMS.values(), ids=PROBLEMS)
@pytest.mark.long
def test_known_answers(problem):
    error, _, warnings = problem.score(problem.solve(10_000, 1, method="likelihood", budget=0.25))
    assert error <= 1
    assert not [text for text in warnings if "sampler" in text or "disagree on" in text]


@pytest.mark.slow
def test_failed_simulations_count_against_their_parameters(tmp_path):
    def fails_more_for_small_x(params, rng):
        return np.where(rng.random(len(params["x"])) < params["x"], rng.binomial(3, params["x"]), np.nan)

    table = hpcabc.simulate(
        batched_job(fails_more_for_small_x, {"x": UNIT}, simulations=8000), tmp_path / "t"
    )
    posterior = hpcabc.infer(table, [1], method="likelihood", budget=0.3, keep=1000)[0]
    assert (
        quantile_error(posterior, stats.beta(3, 3).cdf, "x")
        < LIMIT
        < quantile_error(posterior, stats.beta(2, 3).cdf, "x")
    )


def test_a_later_round_stays_in_its_support(tmp_path):
    job = batched_job(prior={"x": uniform(-200, 200)}, simulations=4000) | {"observed": {"s": 50}}
    posterior = hpcabc.run(
        job, tmp_path, method="likelihood", rounds=2, budget=0.1, keep=1000, report=False
    ).rounds[-1][0]
    proposed = hpcabc.open_table(tmp_path / "round-2.zarr").to_pandas()["x"]
    assert proposed.min() < posterior.draws.min() < posterior.draws.max() < proposed.max()
    assert quantile_error(posterior, stats.norm(50).cdf, "x") < LIMIT


def test_the_edge_of_a_support_does_not_count_against_the_likelihood():
    """The likelihood starts as a linear fit, which is exact here, so no mixture can score better."""
    rng, run = np.random.default_rng(1), Here()
    prior = Prior({"x": uniform(-20, 20), "y": uniform(-20, 20)})
    support = estimate_support(prior, rng.normal(0, 0.2, (2000, 2)), np.ones(2000), rng)
    values, space = prior.from_unit(support.propose(4000, rng)), ParameterSpace(prior.names, prior)
    sample = Sample(np.arange(len(values)), values, rng.normal(values))
    rows, scale = (lambda: sample), np.ones(2)
    table = TrainingTable(space, 4000, scale, Metric(scale), rows, rows, None, support, True, "mad", "cpu")
    mixture, fit = Auto(0.1).train(table, rng, run).mixture, LikelihoodFit.train(table, 0.02, rng, run, 1)
    found = gains_over(
        mixture,
        fit.likelihood.log_prob_of_each,
        fit.prior,
        sample.take(fit.likelihood.holds_out(sample.rows)),
        rng,
    )
    assert found.mean() > -3 * stats.sem(found)


def test_a_derived_parameter_with_no_prior_is_a_warning():
    rng = np.random.default_rng(1)
    a, b = rng.normal(size=(2, 3000))
    rows = {"a": a, "b": b, "total": a + b}, rng.normal([a, b]).T
    warnings = hpcabc.infer(rows, [0, 0], method="likelihood", budget=0.02)[0].warnings
    assert any("depend closely on each other" in text for text in warnings)


def test_a_sampler_that_cannot_cope_says_so(monkeypatch):
    monkeypatch.setattr(likelihood, "_PRIOR_DRAWS", 4)
    monkeypatch.setattr(likelihood, "_PARTICLES", 9)
    warnings = hpcabc.infer(normal_model(), [1], method="likelihood", budget=0.02)[0].warnings
    assert "sampler is unreliable" in warnings[0]


def test_too_few_rows():
    with pytest.raises(InputError, match="Too few kept rows for likelihood"):
        hpcabc.infer(normal_model(60), [0], method="likelihood")


@pytest.mark.long
def test_auto_takes_the_likelihood_where_it_scores_better_and_does_not_learn_it_where_all_is_easy():
    def points(x, y, root_x, root_y):
        return [stats.norm(x, root_x**2), stats.norm(y, root_y**2)] * 3

    signs = {"positive": lambda root_x, root_y, **_: (root_x > 0) & (root_y > 0)}
    prior = dict.fromkeys(["x", "y", "root_x", "root_y"], uniform(-3, 3))
    hard = Problem(prior, points, [0.5, -2, 1.5, 1, -0.3, -0.4], events=signs)
    result = hard.solve(6000, 1, budget=0.5)
    assert result[0].details["auto"]["method"] == "likelihood"
    assert hard.score(result)[0] <= 1
    easy = hpcabc.infer(normal_model(), [1], prior={"x": STANDARD}, budget=0.2)[0]
    assert "likelihood" not in [one["method"] for one in easy.details["auto"]["candidates"]]


@pytest.mark.slow
def test_auto_tries_the_likelihood_where_a_small_table_has_no_more_to_teach_the_mixture():
    names, observed, noise = list("abcdefgh"), np.linspace(-0.2, 1.2, 8), 0.15
    problem = Problem(
        dict.fromkeys(names, UNIT), lambda **each: [stats.norm(each[name], noise) for name in names], observed
    )
    posterior = problem.solve(1000, 1)[0]
    assert posterior.details["auto"]["method"] == "likelihood"
    for name, value in zip(names, observed, strict=True):
        exact = stats.truncnorm(-value / noise, (1 - value) / noise, value, noise)
        # An observation at the prior's edge has about a tenth of the rows to go by.
        assert abs(posterior.estimates()[name]["mean"] - exact.mean()) < 4 * exact.std() / 100**0.5
