"""The joint spectrum of two populations that split, at unlinked sites: 12 by 12 Poisson counts.

The expected counts are exact. Each sample's allele counts drift as in a Moran model of its own size.
"""

import numpy as np
from field_exact import Problem
from field_problems import LOG
from scipy import stats

COPIES = 11  # of each site, from each population
SITES, MUTATION_RATE = 2_000_000, 1.25e-8
SINGLETONS = [1, COPIES + 1]  # their places among the cells

_COUNTS = np.arange(COPIES + 1)
_JUMPS = _COUNTS * (COPIES - _COUNTS) / 2
_DRIFT = np.diag(_JUMPS[:-1], 1) + np.diag(_JUMPS[1:], -1) - 2 * np.diag(_JUMPS)
_RATES, _MODES = map(np.real, np.linalg.eig(_DRIFT))
_RATES, _INVERSE = _RATES - 1e-9, np.linalg.inv(_MODES)  # no rate is then 0
_TOTALS = _COUNTS[:, None] + _COUNTS
_IS_POLYMORPHIC = (_TOTALS > 0) & (_TOTALS < 2 * COPIES)
_AT_EQUILIBRIUM = (
    _IS_POLYMORPHIC * stats.hypergeom.pmf(_COUNTS, 2 * COPIES, COPIES, _TOTALS) / _TOTALS.clip(1)
)


def _after(spectra, sizes, generations):
    """Each population drifts, and gains mutations of its own."""
    for size in sizes:
        times = (generations / (2 * size))[:, None] * _RATES
        spectra = ((_MODES * np.exp(times)[:, None]) @ _INVERSE).mT @ spectra
        arisen = 2 * size * MUTATION_RATE * SITES * COPIES
        spectra[:, :, 0] += arisen[:, None] * (_MODES[1] * np.expm1(times) / _RATES) @ _INVERSE
        spectra = spectra.mT
    return spectra


def expected(theta):
    """A fifth parameter is a factor by which both populations grew, 200 generations ago."""
    first, second, ancestral, split, *growth = theta.T
    spectra = (4 * ancestral * MUTATION_RATE * SITES)[:, None, None] * _AT_EQUILIBRIUM
    recent, factor = np.full(len(theta), 200), growth[0] if growth else 1
    spectra = _after(
        _after(spectra, (first, second), split - recent), (first * factor, second * factor), recent
    )
    return (spectra * _IS_POLYMORPHIC).reshape(len(theta), -1).clip(0)


def simulate(theta, rng):
    return rng.poisson(expected(theta))


def log_likelihood(theta, x):
    means = expected(theta)
    return np.nansum(x * np.log(means + 1e-300) - means, 1)


def miscalled(x, rate, rng, sites=50_000):
    """Each allele is read as the other at this rate, at the polymorphic sites and at `sites` others."""
    counts = np.r_[sites, x[1:]].astype(int)
    true = np.column_stack(np.divmod(np.arange(len(x)).repeat(counts), COPIES + 1))
    read = rng.binomial(true, 1 - rate) + rng.binomial(COPIES - true, rate)
    return np.bincount(read @ [COPIES + 1, 1], minlength=len(x)) * _IS_POLYMORPHIC.ravel()


_PRIOR = dict.fromkeys(("first", "second", "ancestral"), (LOG, 2000, 50_000)) | {"split": (LOG, 500, 20_000)}
SPLIT = Problem("split", "vector", _PRIOR, simulate, log_likelihood)
GROWTH = Problem("split and growth", "vector", _PRIOR | {"growth": (LOG, 3, 30)}, simulate, log_likelihood)
