"""Example 2 of the paper: microsatellites in a population that grew exponentially.

All loci of all rows in a batch advance together, one coalescent event at a time.
"""

from collections.abc import Mapping

import numpy as np

from hpcabc.rows import Array

STATISTICS = ("variance", "heterozygosity", "ln_beta1", "ln_beta2", "g", "expansion_index", "s1_minus_s0")


def _event_times(
    onset: Array, ancestral_copies: Array, alpha: Array, samples: int, rng: np.random.Generator
) -> Array:
    """Generations before the present of each coalescence, oldest first: (samples - 1) by loci."""
    lineages = np.arange(samples, 1, -1)[:, None]
    waits = rng.standard_exponential((samples - 1, len(onset))) / (lineages * (lineages - 1) / 2)
    scaled = np.cumsum(waits, axis=0)[::-1]
    # Invert the cumulative coalescence rate: exponential back to the onset, linear before it.
    growth = -np.log(alpha)
    growth[growth == 0] = 1e-12
    scaled_onset = np.maximum(onset, 1e-12) * alpha * np.expm1(growth) / (growth * ancestral_copies)
    recent = np.log1p(np.minimum(scaled, scaled_onset) * (np.expm1(growth) / scaled_onset)) * (onset / growth)
    return recent + np.maximum(scaled - scaled_onset, 0) * ancestral_copies


def _net_steps(expected: Array, rng: np.random.Generator) -> Array:
    """The sum of a Poisson number of steps of ±1."""
    mutations = rng.poisson(expected)
    # One random bit a step is several times quicker than a binomial draw.
    bits = rng.bit_generator.random_raw(expected.shape)
    up = np.bitwise_count(bits >> (64 - np.minimum(mutations, 64)).astype(np.uint64)).astype(np.int64)
    if (many := mutations > 64).any():
        up[many] = rng.binomial(mutations[many], 0.5)
    return 2 * up - mutations


def _repeat_numbers(times: Array, mutation_rate: float, rng: np.random.Generator) -> Array:
    """Grow each tree from its root by splitting a random lineage: samples by loci."""
    events, loci = times.shape
    repeats = np.zeros((events + 1, loci), dtype=np.int64)
    born = np.empty((events + 1, loci))
    born[:2] = times[0]
    splitting = (rng.random(times.shape) * np.arange(1, events + 1)[:, None]).astype(int) * loci
    splitting += np.arange(loci)
    lengths = np.zeros(times.shape)
    for event in range(1, events):
        lengths[event] = born.ravel()[splitting[event]] - times[event]
        born.ravel()[splitting[event]] = born[event + 1] = times[event]
    steps = _net_steps(mutation_rate * np.maximum(lengths, 0), rng)
    for event in range(1, events):
        repeats[event + 1] = repeats.ravel()[splitting[event]] + steps[event]
        repeats.ravel()[splitting[event]] = repeats[event + 1]
    return repeats + _net_steps(mutation_rate * born, rng)


@np.errstate(all="ignore")
def summarise(repeats: Array) -> Array:
    """The seven statistics from repeat numbers shaped (samples, rows, loci); see docs/paper.md."""
    samples, rows, loci = repeats.shape
    repeats = repeats - repeats.min(axis=0)
    width = int(repeats.max()) + 1
    cells = repeats + width * np.arange(rows * loci).reshape(rows, loci)
    counts = np.bincount(cells.ravel(), minlength=rows * loci * width).reshape(rows, loci, width)
    sizes = np.arange(width)
    squares = (sizes - (counts * sizes).sum(axis=2, keepdims=True) / samples) ** 2
    variance = (counts * squares).sum(axis=2) / (samples - 1)
    fourth_moment = (counts * squares**2).sum(axis=2) / samples
    pairs = samples * (samples - 1)
    identical = (counts * (counts - 1)).sum(axis=2) / pairs
    one_apart = 2 * (counts[:, :, 1:] * counts[:, :, :-1]).sum(axis=2) / pairs

    def imbalance(v: Array, p0: Array) -> Array:
        return np.log(2 * v) - np.log((p0**-2.0 - 1) / 2)

    mean_variance, polymorphic = variance.mean(axis=1), variance > 0
    return np.column_stack(
        [
            mean_variance,
            1 - identical.mean(axis=1),
            imbalance(mean_variance, identical.mean(axis=1)),
            np.where(polymorphic, imbalance(variance, identical), 0).sum(axis=1) / polymorphic.sum(axis=1),
            variance.var(axis=1, ddof=1) / (4 * mean_variance**2 / 3 + mean_variance / 6),
            1 - (fourth_moment.mean(axis=1) - mean_variance / 2) / (5 * mean_variance**2),
            (one_apart - identical).mean(axis=1),
        ]
    )


def simulate(
    params: Mapping[str, Array],
    rng: np.random.Generator,
    samples: int = 100,
    loci: int = 50,
    mutation_rate: float = 5e-4,
    generation_years: float = 20,
    ploidy: int = 2,
) -> Array:
    """`N_A` individuals began to grow `t0` years ago, to `N_A / alpha` today."""
    onset, size, alpha = (np.repeat(params[name].astype(float), loci) for name in ("t0", "N_A", "alpha"))
    if (onset < 0).any() or (size <= 0).any() or (alpha <= 0).any():
        raise ValueError("t0 must not be negative, and N_A and alpha must be positive")
    times = _event_times(onset / generation_years, ploidy * size, alpha, samples, rng)
    return summarise(_repeat_numbers(times, mutation_rate, rng).reshape(samples, -1, loci))
