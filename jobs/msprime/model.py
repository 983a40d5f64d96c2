"""An msprime simulator (pip install msprime): two populations that split from one."""

import msprime


def simulate(params, rng, samples, length):
    demography = msprime.Demography()
    for name in ("A", "B", "ancestor"):
        demography.add_population(name=name, initial_size=params["N"])
    demography.add_population_split(time=params["split"], derived=["A", "B"], ancestral="ancestor")
    # msprime has a generator of its own, so its seeds come from rng.
    tree_seed, mutation_seed = rng.integers(1, 2**32, 2)
    trees = msprime.sim_ancestry(
        {"A": samples, "B": samples},
        demography=demography,
        sequence_length=length,
        recombination_rate=1e-8,
        random_seed=tree_seed,
    )
    trees = msprime.sim_mutations(trees, rate=1e-8, random_seed=mutation_seed)
    populations = [trees.samples(0), trees.samples(1)]
    return [trees.diversity(populations).mean(), trees.divergence(populations)]
