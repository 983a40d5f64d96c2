import numpy as np
import pytest
from references import expansion_with_msprime, segregating_sites_probabilities
from scipy import stats

from hpcabc.simulators import builtin, expansion


def constant(rows, **values):
    return {name: np.full(rows, float(value)) for name, value in values.items()}


def test_infinite_sites_counts_are_a_sum_of_geometrics():
    counts = builtin.infinite_sites(constant(50_000, theta=2), np.random.default_rng(1))[:, 0].astype(int)
    expected = segregating_sites_probabilities(np.array([2.0]), 25)[0, :25]
    observed = np.bincount(np.minimum(counts, 25))
    assert stats.chisquare(observed, np.append(expected, 1 - expected.sum()) * len(counts)).pvalue > 1e-3


@pytest.mark.parametrize("statistics", [5, 10, 20])
def test_the_queue_equals_the_papers_recursion(statistics):
    rng = np.random.default_rng(1)

    def one():
        waits, gaps = rng.exponential(1 / 0.2, 50), []
        for customer in range(50):
            gaps.append(rng.uniform(1, 5) + max(0, waits[: customer + 1].sum() - sum(gaps)))
        return np.quantile(gaps, np.linspace(0, 1, statistics))

    ours = builtin.queue(constant(5000, theta1=1, theta2=5, theta3=0.2), rng, statistics=statistics)
    assert stats.ks_2samp(ours, np.array([one() for _ in range(1000)])).pvalue.min() > 1e-3 / statistics


@pytest.mark.parametrize(("t0", "size", "alpha"), [(18_000, 1500, 0.0012), (2000, 5000, 0.1)])
@pytest.mark.long
def test_expansion_agrees_with_msprime(t0, size, alpha):
    rng, options = np.random.default_rng(1), {"samples": 40, "loci": 10}
    ours = expansion.simulate(constant(3000, t0=t0, N_A=size, alpha=alpha), rng, **options)
    theirs = np.array([expansion_with_msprime(t0, size, alpha, rng, **options) for _ in range(400)])
    assert stats.ks_2samp(ours, theirs).pvalue.min() > 1e-3 / 7


def test_expansion_at_constant_size_meets_theory():
    values = expansion.simulate(constant(400, t0=0, N_A=5000, alpha=0.01), np.random.default_rng(1))
    theta = 4 * 5000 * 5e-4
    errors = (values[:, :2].mean(axis=0) - [theta / 2, 1 - (1 + 2 * theta) ** -0.5]) / stats.sem(
        values[:, :2]
    )
    assert np.abs(errors).max() < 4


def test_expansion_statistics_equal_their_definitions():
    repeats = np.random.default_rng(1).integers(-3, 4, (12, 1, 5))
    repeats[:, 0, 0] = 2  # a monomorphic locus
    loci = repeats[:, 0].T
    gaps = np.array([[abs(a - b) for i, a in enumerate(locus) for b in locus[:i]] for locus in loci])
    v, p0, k = (
        loci.var(axis=1, ddof=1),
        (gaps == 0).mean(axis=1),
        ((loci.T - loci.mean(axis=1)) ** 4).mean(axis=0),
    )
    expected = [
        v.mean(),
        1 - p0.mean(),
        np.log(2 * v.mean()) - np.log((p0.mean() ** -2 - 1) / 2),
        np.mean(np.log(2 * v[1:]) - np.log((p0[1:] ** -2 - 1) / 2)),
        v.var(ddof=1) / (4 * v.mean() ** 2 / 3 + v.mean() / 6),
        1 - (k.mean() - v.mean() / 2) / (5 * v.mean() ** 2),
        ((gaps == 1).mean(axis=1) - p0).mean(),
    ]
    np.testing.assert_allclose(expansion.summarise(repeats)[0], expected)
