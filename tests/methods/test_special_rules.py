"""Each special rule of the densities and of `auto` must pay. These tests fail without it.

Each was switched off in turn, with 10,000 rows, on the gallery, the seven tasks and the raw data. Below is
what was lost on the problem where it matters most: in nats of the mixture's log density of held-out rows,
or else in multiples of the gallery's limit. The tests repeat most of these on small tables.

- A statistic that a parameter never passes is its bound. Lost: 6.3, on the queue.
- Local fits compete near the observation. Lost: 1.8, on the outbreak that may die out.
- A likelihood sees a skewed count on the log scale. Lost: 1.2, on a population size.
- Each row is left out of the mixture's linear fit. Lost: 0.6, on two rates with 1,500 rows.
- A tie in the likelihood's trial is followed up on a hard problem. Lost: 0.03 of C2ST, on two_moons.
- A flat local fit must win by more than luck. Lost: a half more error in a normal mean.
- Training goes on in further stages. Lost: 0.02 of C2ST, on `spectrum`.
- The optimiser is SOAP, and not plain Adam. Lost: 0.93 nats on `spectrum`, and 0.11 on average.
- Repeated measurements are also seen in order of size. Lost: 0.91 nats, on `nests`.
- A skewed parameter is on the log scale. Lost: 0.63 nats, on two rates.
- A statistic that spans decades is also seen on the log scale. Lost: 0.47 nats, on lotka_volterra.
- The linear fit takes one view of each statistic. Lost: 0.33 nats, on `loci`.
- Each of a few whole numbers has its own probability. Lost: 0.26 nats, on parity.
- With no prior, an abrupt end of the rows is a bound. Lost: 0.05 nats, on two rates.
"""

from dataclasses import replace

import numpy as np
import pytest
from gallery_problems import GALLERY, STANDARD, WIDE, counts, decades, uniform
from known_answers import Problem
from scipy import stats

from hpcabc.densities import axes, soap
from hpcabc.methods.auto import Auto, mixtures
from hpcabc.methods.auto.blend import Corrected
from hpcabc.methods.auto.likelihoods import LikelihoodCandidate
from hpcabc.methods.likelihood.fit import LikelihoodFit
from hpcabc.methods.method import Nearby, TrainingTable
from hpcabc.priors.prior import Prior
from hpcabc.priors.transforms import ParameterSpace
from hpcabc.rows import Sample
from hpcabc.selection.records import Chunk, Neighbourhood
from hpcabc.summaries import features, smoothing
from hpcabc.summaries.distance import Metric, learn_metric
from hpcabc.tasks import Here, generator_for
from hpcabc.threads import serial_libraries

NORMAL = Problem({"m": STANDARD}, lambda m: [stats.norm(m)], [0])


@pytest.fixture(autouse=True)
def _one_thread():
    with serial_libraries():
        yield


def rows_of(problem, count, seed):
    parameters, statistics = problem.draw(count, seed)
    return Sample(np.arange(count) + seed * 10**6, np.column_stack([*parameters.values()]), statistics)


def table_of(problem, count=900):
    sample, prior = rows_of(problem, count, 1), Prior(problem.prior)
    space, scale = (
        ParameterSpace(prior.names, prior if problem.prior_given else None),
        sample.statistics.std(axis=0),
    )
    rows = lambda: sample  # noqa: E731
    return TrainingTable(space, count, scale, Metric(scale), rows, rows, None, None, True, "mad", "cpu")


def all_rows_near(table, observed):
    sample = table.sample()
    distances = table.metric.distances(sample.statistics, observed)
    return Neighbourhood(Chunk(*sample, np.zeros(table.rows, int)), distances, np.ones(table.rows))


# A problem, and what to replace so that the rule is off.
RULES = {
    "a parameter over decades is on the log scale": (
        GALLERY["only a product is known"],
        (axes, "skewness", lambda values: 0),
    ),
    "a parameter with heavy tails is bent": (
        Problem({"m": {"distribution": "cauchy"}}, lambda m: [stats.norm(m, np.hypot(1, m) / 2)], [0]),
        (axes, "_HEAVY_TAILS", np.inf),
    ),
    "a few whole numbers have probabilities of their own": (
        GALLERY["integer's parity"],
        (axes, "_MOST_LEVELS", 0),
    ),
    "without a prior, the rows show the bounds": (
        Problem({"m": uniform(-1, 1)}, lambda m: [stats.norm(m, 2)], [0], prior_given=False),
        (axes, "_abrupt_edges", lambda axis, values: (-np.inf, np.inf)),
    ),
    "a statistic can be a bound": (GALLERY["maximum of uniforms"], (axes, "_ABRUPT", -1)),
    "a statistic over decades is seen on the log scale": (
        GALLERY["decades"],
        (features, "_WIDE_RATIO", np.inf),
    ),
    "the linear fit takes one view of each statistic": (
        Problem(
            {"N": decades(10, 1e4)}, lambda N: [counts(N * gain, 3) for gain in np.geomspace(1, 90, 150)], [0]
        ),
        (features.Features, "linear_sets", lambda self: [np.arange(len(self.columns))]),
    ),
    "repeated measurements are seen in order": (
        GALLERY["Cauchy values"],
        (mixtures, "find_replicates", lambda *_: []),
    ),
    "training goes on while it gains": (GALLERY["thin curved ridge"], (mixtures.Stages, "may_go_on", False)),
}


@pytest.mark.parametrize(("problem", "off"), RULES.values(), ids=RULES)
def test_the_mixture_predicts_new_rows_better_because(monkeypatch, problem, off):
    table, new = table_of(problem), rows_of(problem, 4000, 2)
    with_rule = Auto(0.5).train(table, generator_for(1), Here()).mixture.log_prob(new)
    monkeypatch.setattr(*off)
    gains = (with_rule - Auto(0.5).train(table, generator_for(1), Here()).mixture.log_prob(new)).clip(-5, 5)
    assert gains.mean() > 4 * stats.sem(gains)


def test_steps_along_the_principal_axes_of_each_layers_inputs_learn_more_than_adams(monkeypatch):
    table, new = table_of(GALLERY["the paper's queue"], 4000), rows_of(GALLERY["the paper's queue"], 4000, 2)
    start = mixtures.Stages.start(table, 0.4, generator_for(1))
    with_rule = start.next(Here()).mixture.log_prob(new)
    monkeypatch.setattr(soap, "_FIRST_TURN", -1)
    gains = (with_rule - start.next(Here()).mixture.log_prob(new)).clip(-5, 5)
    assert gains.mean() > 4 * stats.sem(gains)


@pytest.mark.parametrize(
    ("name", "off"),
    [("decades", ("_knee", lambda *_: np.inf)), ("Cauchy values", ("_HEAVY_TAIL", np.inf))],
)
def test_the_likelihood_gives_better_posteriors_for_bending_its_statistics(monkeypatch, name, off):
    table, new = table_of(GALLERY[name]), rows_of(GALLERY[name], 600, 2)
    grid = np.quantile(table.sample().parameters, np.linspace(0, 1, 300), axis=0)

    def log_posteriors():
        likelihood = LikelihoodFit.train(table, 0.2, generator_for(1), Here(), members=1).likelihood
        logs = [
            likelihood.log_prob_by_all(np.vstack([truth, grid]), one)[0]
            for truth, one in zip(*new[1:], strict=True)
        ]
        return np.array(logs)[:, 0] - np.logaddexp.reduce(logs, axis=1)

    with_rule = log_posteriors()
    monkeypatch.setattr(smoothing, *off)
    gains = (with_rule - log_posteriors()).clip(-5, 5)
    assert gains.mean() > 4 * stats.sem(gains)


def test_a_row_is_left_out_of_the_linear_fit_too():
    """Otherwise the residuals of 60 statistics on 200 rows would have a spread of 0.6."""
    problem = Problem({"m": STANDARD}, lambda m: [stats.norm(m, sd) for sd in np.linspace(0.1, 0.9, 60)], [0])
    table, rng = table_of(problem, 200), generator_for(1)
    levels = mixtures.Stages.start(table, 1, rng).mixture.residuals(table.sample(), rng)
    assert stats.norm.ppf(levels).std() == pytest.approx(1, abs=4 / (2 * 200) ** 0.5)


def test_the_residuals_correct_a_mixture_that_is_off_centre_and_too_narrow():
    table, rng, observed = table_of(NORMAL, 4000), generator_for(1), np.ones(1)
    mixture = mixtures.Stages.start(table, 1, rng).mixture
    wrong = replace(mixture, intercepts=mixture.intercepts + 0.3, units=0.8 * mixture.units)
    near = all_rows_near(table, observed)
    corrected = Corrected(wrong, near, observed, {}, rng)
    for values in (corrected.adjust(near.weights, rng), corrected.draw(4000, rng)):
        assert values.mean() == pytest.approx(0.5, abs=4 / 4000**0.5)
        assert values.std() == pytest.approx(0.5**0.5, rel=4 / 4000**0.5)


@pytest.mark.parametrize("still_learning", [True, False])
def test_a_trial_that_ties_is_followed_up_only_if_the_problem_is_hard(monkeypatch, still_learning):
    monkeypatch.setattr(mixtures.Stages, "still_learning", still_learning)
    monkeypatch.setattr(LikelihoodCandidate, "against", lambda _, fit, *__: LikelihoodCandidate(fit, 0.0))
    trained = Auto(0.02).train(table_of(NORMAL, 1000), generator_for(1), Here())
    assert (trained.likelihood is not None) == still_learning


@pytest.mark.parametrize("false_mode", [False, True])
def test_a_likelihood_gets_no_share_with_a_mode_that_the_held_out_rows_cannot_test(monkeypatch, false_mode):
    problem = Problem({"m": WIDE}, lambda m: [stats.norm(m, 0.3)], [2])
    table, rng, observed = table_of(problem, 2000), generator_for(1), np.array([2.0])
    mixture = mixtures.Stages.start(table, 1, rng).mixture
    fit = LikelihoodFit.train(table, 0.02, rng, Here())
    true = type(fit.likelihood).log_prob_by_all
    monkeypatch.setattr(
        type(fit.likelihood),
        "log_prob_by_all",
        lambda self, m, s: true(self, np.abs(m) if false_mode else m, s),
    )
    nearby = Nearby(all_rows_near(table, observed), None, False, False, True, None, Here())
    assert (LikelihoodCandidate(fit, 0.0).at(observed, nearby, mixture, rng).share() == 0) == false_mode


def test_few_informative_statistics_need_no_network_for_their_distance():
    _, parameters, statistics = rows_of(NORMAL, 1000, 1)
    found = (
        learn_metric(parameters, statistics, "cpu", generator_for(1), only_to_reduce=one)
        for one in (True, False)
    )
    assert [metric.name for metric in found] == ["scaled", "learned"]


def test_statistics_that_tell_only_together_are_found_by_shuffling_each():
    rng = generator_for(1)
    x, others = rng.normal(size=(3000, 1)), rng.normal(size=(3000, 6))
    blurred = rng.normal(x + 0.4 * others[:, :4].sum(axis=1, keepdims=True), 0.1)
    assert learn_metric(x, np.hstack([blurred, others]), "cpu", rng).columns.tolist() == [0, 1, 2, 3, 4]
