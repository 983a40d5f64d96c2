"""Known answers that benchmarks and tests share."""

import numpy as np

from hpcabc.simulators.expansion import summarise


def segregating_sites_probabilities(theta, most, sequences=100):
    """P(S = 0..most) for each θ. While j lineages remain, the number of mutations is geometric."""
    chances = np.zeros((len(theta), most + 1))
    chances[:, 0] = 1
    for lineages in range(2, sequences + 1):
        mutates = theta / (theta + lineages - 1)
        for count in range(1, most + 1):
            chances[:, count] += mutates * chances[:, count - 1]
        chances *= (1 - mutates)[:, None]
    return chances


def infinite_sites_posterior(levels, sites=10, prior_mean=50):
    """Exact quantiles of θ in the paper's Example 1, and the prior probability of that many sites."""
    step = 1e-3
    theta = np.arange(step / 2, 40, step)
    mass = (
        segregating_sites_probabilities(theta, sites)[:, sites]
        * np.exp(-theta / prior_mean)
        / prior_mean
        * step
    )
    return np.interp(levels, np.cumsum(mass) / mass.sum(), theta + step / 2), mass.sum()


def expansion_with_msprime(t0, size, alpha, rng, samples=100, loci=50):
    """One data set of the paper's Example 2."""
    import msprime

    onset = t0 / 20
    demography = msprime.Demography()
    demography.add_population(initial_size=size / alpha, growth_rate=-np.log(alpha) / onset)
    demography.add_population_parameters_change(onset, initial_size=size, growth_rate=0)
    model = msprime.SMM(lo=1, hi=121, root_distribution=np.eye(121)[60])
    trees = msprime.sim_ancestry(
        samples // 2,
        demography=demography,
        sequence_length=1,
        num_replicates=loci,
        random_seed=rng.integers(1, 2**32),
    )
    repeats = np.zeros((samples, 1, loci), int)
    for locus, tree in enumerate(trees):
        mutated = msprime.sim_mutations(tree, rate=5e-4, model=model, random_seed=rng.integers(1, 2**32))
        for variant in mutated.variants():
            repeats[:, 0, locus] = np.array(variant.alleles, int)[variant.genotypes]
    return summarise(repeats)[0]
