import numpy as np
import pytest
from gallery_problems import STANDARD, decades, integer, one_of, uniform
from scipy import stats

from hpcabc.densities.axes import axes_for
from hpcabc.densities.mixture import Mixture
from hpcabc.densities.mixture_network import COMPONENTS
from hpcabc.priors.prior import Prior
from hpcabc.priors.transforms import ParameterSpace
from hpcabc.rows import Sample
from hpcabc.summaries.features import Features, find_replicates

PRIORS = {
    "unbounded": (STANDARD, np.linspace(-25, 25, 5001)),
    "bounded": (uniform(2, 5), np.linspace(2, 5, 5001)),
    "logarithmic": (decades(1, 1000), np.geomspace(1, 1000, 5001)),
    "few whole numbers": (integer(3, 12), np.arange(3.0, 13)),
    "many whole numbers": (integer(0, 300), np.arange(301.0)),
    "categories": (one_of(1, 3, 7), np.array([1.0, 3, 7])),
}


def arbitrary_mixture(section):
    """Its weights are random, so that it is far from normal."""
    rng, prior = np.random.default_rng(1), Prior(section)
    values = prior.draw(1000, rng)
    sample = Sample(np.arange(1000), values, rng.normal(values, values.std(axis=0)))
    space = ParameterSpace(prior.names, prior, {}, {}, probit=False)
    features = Features.fit(sample.statistics, [])
    mixture = Mixture.start(space, axes_for(space, sample), features, sample, np.ones(1000), 5, "cpu", rng)
    mixture.weights[:] += rng.normal(0, 0.05, mixture.weights.shape) * mixture.networks.mask.numpy()
    return mixture, sample


@pytest.mark.parametrize(("prior", "grid"), PRIORS.values(), ids=PRIORS)
def test_the_density_sums_to_one_and_the_quantiles_follow_it(prior, grid):
    mixture, sample = arbitrary_mixture({"x": prior})
    rows, observed = np.full(len(grid), 5000), sample.statistics[0]
    density = np.exp(mixture.log_prob(Sample(rows, grid[:, None], np.tile(observed, (len(grid), 1)))))
    mass = density if mixture.axes[0].discrete else density * np.gradient(grid)
    assert mass.sum() == pytest.approx(1, abs=0.002)
    levels = (np.arange(2000) + 0.5) / 2000
    placed = mixture.place(
        levels[:, None], mixture.folds_of(np.full(2000, 5000)), mixture.given(observed), {}
    )
    assert np.abs((placed <= grid).mean(axis=0) - mass.cumsum()).max() < 0.003
    members = mixture.folds_of(np.full(2000, 5000))
    drawn = mixture.place(levels[:, None], members, mixture.given(observed), {}, in_order=False)
    assert np.abs((drawn <= grid).mean(axis=0) - mass.cumsum()).max() < 0.003 + COMPONENTS / 2000


@pytest.mark.parametrize("axes", [4, 40])
def test_points_that_share_their_statistics_are_treated_as_rows_are(axes):
    priors = [prior for prior, _ in PRIORS.values()][::-1]
    mixture, sample = arbitrary_mixture({f"x{at}": priors[at % len(priors)] for at in range(axes)})
    rng, rows, owners = np.random.default_rng(2), sample.take(slice(7)), np.arange(700) % 7
    given, members = mixture.given(rows.statistics, rows.rows), mixture.folds_of(rows.rows)[owners]
    values = mixture.place(levels := rng.uniform(0.001, 0.999, (700, axes)), members, given, {}, owners)
    points = rows.take(owners)._replace(parameters=values)
    assert mixture.log_prob_given(values, members, given, owners) == pytest.approx(
        mixture.log_prob(points), 1e-4
    )
    smooth = [not axis.discrete for axis in mixture.axes]
    np.testing.assert_allclose(mixture.residuals(points, rng)[:, smooth], levels[:, smooth], atol=1e-3)


def test_placing_undoes_the_residuals_within_bounds_that_depend_on_another_parameter():
    mixture, sample = arbitrary_mixture({"a": uniform(0, 5), "b": uniform("a", "a + 3"), "c": STANDARD})
    rng, rows, observed = np.random.default_rng(2), np.arange(5000, 5500), sample.statistics[0]
    levels = rng.uniform(0.001, 0.999, (500, 3))
    values = mixture.place(levels, mixture.folds_of(rows), mixture.given(observed), {})
    assert mixture.space.allows(values).all()
    found = mixture.residuals(Sample(rows, values, np.tile(observed, (500, 1))), rng)
    np.testing.assert_allclose(found, levels, atol=1e-3)


def test_outliers_do_not_hide_the_other_values():
    values = np.random.default_rng(1).standard_cauchy((5000, 1))
    seen = Features.fit(values, [])(np.array([[-1e12], [-1], [1], [1e12]]))[:, 0]
    assert seen[2] - seen[1] > 0.1 * (seen[3] - seen[0]) > 0


def test_repeated_measurements_are_told_from_other_statistics():
    rng = np.random.default_rng(1)
    x = rng.normal(size=(5000, 2))
    statistics = stats.norm(x[:, [0, 1, 0, 0, 0]], [1, 1, 1, 2, 1]).rvs(random_state=rng)
    assert find_replicates(statistics, x) == [[0, 2, 4]]


def test_only_a_statistic_that_the_parameter_nears_but_never_passes_is_an_edge():
    rng = np.random.default_rng(1)
    x = rng.uniform(0, 10, (2000, 1))
    data = x + rng.exponential(size=(2000, 5))
    statistics = np.column_stack([rng.normal(x), x + 50 + data[:, :1], data.mean(axis=1), data.min(axis=1)])
    space = ParameterSpace(["x"])
    assert axes_for(space, Sample(np.arange(2000), x, statistics))[0].moving_edges == (None, 3)
    assert axes_for(space, Sample(np.arange(2000), x, statistics[:, :3]))[0].moving_edges == (None, None)
