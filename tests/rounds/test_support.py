import numpy as np
import pytest
from helpers import UNIT, batched_job
from scipy import stats

import hpcabc
from hpcabc.priors.prior import Prior
from hpcabc.priors.support import Support
from hpcabc.rounds import support as supports
from hpcabc.rounds.support import estimate_support


def cube(dimensions):
    return Prior({f"x{axis}": UNIT for axis in range(dimensions)})


def normal(dimensions, sd=0.03):
    return lambda rng, rows: rng.normal(0.5, sd, (rows, dimensions))


def banana(rng, rows):
    x = rng.normal(size=rows)
    return 0.3 + 0.02 * np.column_stack([x, x**2 + 0.2 * rng.normal(size=rows)])


def ridge(rng, rows):
    return rng.uniform(0.1, 0.9, (rows, 1)) + rng.normal(0, 1e-5, (rows, 3))


def four_modes(rng, rows):
    return rng.choice([0.2, 0.8], (rows, 2)) + rng.normal(0, 5e-5, (rows, 2))


def partly_known(rng, rows):
    return np.hstack([rng.normal(0.5, 0.003, (rows, 4)), rng.random((rows, 16))])


SHAPES = {
    "1d": normal(1),
    "3d": normal(3),
    "10d": normal(10, 0.02),
    "skewed": lambda rng, rows: rng.gamma(1.5, 0.01, (rows, 2)),
    "banana": banana,
    "ridge": ridge,
    "four modes": four_modes,
    "partly known": partly_known,
}


def support_of(shape, rng, rows=750):
    sample = shape(rng, rows)
    return estimate_support(cube(sample.shape[1]), sample, 1 - rng.random(rows) ** 2, rng)


@pytest.mark.parametrize("shape", SHAPES.values(), ids=SHAPES)
def test_the_support_holds_fresh_posterior_mass_and_is_small(shape):
    for seed in range(4):
        rng = np.random.default_rng(seed)
        support = support_of(shape, rng)
        assert support.contains(shape(rng, 20_000)).mean() >= 0.995
        assert 0 < support.volume(rng) < 0.4


@pytest.mark.parametrize(
    "shape", [normal(1, 5e-8), normal(3, 1e-3), normal(10, 0.01), ridge, four_modes, partly_known]
)
def test_drawing_from_a_millionth_of_the_prior_wastes_few_proposals(shape):
    rng = np.random.default_rng(1)
    support = support_of(shape, rng)
    assert support.volume(rng) < 2e-6
    assert len(support.propose(10_000, rng)) > 100


def test_restricted_draws_follow_the_prior_inside_overlapping_patches():
    rng = np.random.default_rng(1)
    prior = Prior(
        {
            "a": {"distribution": "exponential", "mean": 1},
            "b": {**UNIT, "high": "a + 1"},
            "n": {"distribution": "poisson", "mu": 9},
        }
    )

    def patch(centre):
        sample = np.column_stack([rng.normal(centre, 0.1, (500, 2)), rng.integers(7, 10, 500)])
        return estimate_support(prior, sample, np.ones(500), rng).patches[0]

    support = Support.from_lists(Support((patch(0.6), patch(0.9))).to_lists())
    unit = rng.random((200_000, 3))
    by_rejection = prior.from_unit(unit[support.contains(unit)])
    ours = prior.draw(20_000, rng, support)
    assert stats.ks_2samp(ours, by_rejection).pvalue.min() > 1e-3
    values, counts = np.unique(ours[:, 2], return_counts=True)
    expected = stats.poisson(9).pmf(values)
    assert stats.chisquare(counts, expected / expected.sum() * len(ours)).pvalue > 1e-3


def test_choosing_the_kernels_width_makes_a_curved_support_smaller(monkeypatch):
    def wave(rng, rows):
        x = rng.uniform(0.2, 0.8, rows)
        return np.column_stack([x, rng.normal(0.5 + 0.1 * np.sin(20 * x), 0.003)])

    def log_volumes():
        return np.log([support_of(wave, rng).volume(rng) for rng in np.random.default_rng(1).spawn(6)])

    chosen = log_volumes()
    monkeypatch.setattr(supports, "_KERNEL_SHARPNESS", (0.4,))
    gains = log_volumes() - chosen
    assert gains.mean() > 4 * stats.sem(gains)


def test_room_around_many_parameters_keeps_the_edge_from_narrowing_the_next_round(tmp_path, monkeypatch):
    names = [f"s{place}" for place in range(20)]
    prior = {f"x{place}": {"distribution": "normal", "mean": 0, "sd": 20} for place in range(20)}
    job = batched_job(prior=prior, statistics=names, simulations=20_000) | {
        "observed": dict.fromkeys(names, 0)
    }

    def spreads(out):
        return hpcabc.run(job, tmp_path / out, method="loclinear", rounds=2, report=False, predictive=0)[
            0
        ].draws.std(axis=0)

    with_room = spreads("with")
    monkeypatch.setattr(supports, "_room", lambda *_: 0)
    assert stats.ttest_ind(with_room, spreads("without"), alternative="greater").pvalue < 0.001


def test_a_tight_support_is_the_boundary_of_an_svm_on_the_standardised_sample():
    from sklearn.svm import OneClassSVM

    rng = np.random.default_rng(1)
    sample, probes = normal(3)(rng, 750), normal(3, 0.06)(rng, 20_000)
    support = estimate_support(cube(3), sample, 1 - rng.random(750) ** 2, rng, tight=True)
    centre, spread = sample.mean(axis=0), sample.std(axis=0)
    svm = OneClassSVM(nu=0.005, gamma=1 / 3, tol=1e-6).fit((sample - centre) / spread)
    stored = Support.from_lists(support.to_lists())
    assert np.mean(stored.contains(probes) != (svm.predict((probes - centre) / spread) > 0)) < 1e-3
    assert support.volume(rng) < support_of(normal(3), rng).volume(rng) / 2


def test_a_tight_support_of_one_parameter_is_the_range_of_the_first_posterior(tmp_path):
    job = batched_job() | {"observed": {"s": 0}}
    result = hpcabc.run(job, tmp_path, method="loclinear", rounds=2, support="tight", report=False)
    first = result.rounds[0][0]
    drawn = np.concatenate([part.parameters for part in hpcabc.Table(tmp_path / "round-2.zarr").read_all()])
    within = first.adjusted[first.weights > 0]
    assert within.min() - 1e-6 <= drawn.min() < np.quantile(within, 0.01)
    assert within.max() + 1e-6 >= drawn.max() > np.quantile(within, 0.99)
