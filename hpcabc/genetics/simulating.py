"""Genotypes from msprime, with the errors and the missing calls of the real study."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import demes
import msprime
import numpy as np

from hpcabc.genetics.design import Design
from hpcabc.genetics.history import ImpossibleHistory
from hpcabc.genetics.options import Options
from hpcabc.genetics.regions import Regions
from hpcabc.genetics.sites import MISSING, Sites
from hpcabc.rows import Array, split
from hpcabc.weighted import golden_levels

_SITES_AT_A_TIME = 4000
_FEWEST_TRIED, _MOST_TRIES = 500, 1000  # candidates for SNPs: at a time, and for each
_SPAN_CLASSES = 8  # in a doubling. The loci of one class are simulated together, at its longest span.


@dataclass(frozen=True)
class Rates:
    mutation_rate: float
    recombination_rate: float
    miscall_rate: float
    ancestral_error_rate: float


def _mutations_on_a_locus(mean_of_those_with_any: float) -> float:
    """The mean of a Poisson count, from its mean where it is not 0."""
    mean = mean_of_those_with_any
    for _ in range(200):
        mean = -mean_of_those_with_any * math.expm1(-mean)
    return mean


class _Genealogies:
    """Independent trees, each with its samples in an order in which every branch leads to a run of them."""

    def __init__(self, trees: Iterator[Any], count: int, samples: int, mutations: float) -> None:
        """`mutations` is the mean of a tree that gives one SNP however many it has, or 0 if each is one."""
        children, times = np.empty((count, 2 * samples - 2), np.int32), np.empty((count, 2 * samples - 1))
        for place, tree in enumerate(trees):  # edges come in pairs, by their parents' times
            children[place], times[place] = tree.edges_child, tree.nodes_time
        each, lengths = np.arange(count), np.zeros(times.shape)
        self._below, self._first = np.ones(times.shape, np.int32), np.zeros(times.shape, np.int32)
        joins = list(zip(range(samples, times.shape[1]), children.T[::2], children.T[1::2], strict=True))
        for parent, left, right in joins:
            self._below[:, parent] = self._below[each, left] + self._below[each, right]
        for parent, left, right in reversed(joins):
            self._first[each, left] = self._first[:, parent]
            self._first[each, right] = self._first[:, parent] + self._below[each, left]
        np.put_along_axis(lengths, children, times[:, samples:].repeat(2, axis=1), axis=1)
        lengths[:, :-1] -= times[:, :-1]
        totals, self._samples = lengths.sum(axis=1), samples
        weights = -np.expm1(-mutations * totals / totals.mean()) if mutations else totals
        self._trees, self._branches = weights.cumsum() / weights.sum(), (lengths / totals[:, None]).cumsum()
        self._used = 0

    def snps(self, count: int, rng: np.random.Generator) -> Array:
        """The trees take turns in proportion to their weights, so that few SNPs share one."""
        turns, self._used = golden_levels(self._used, count), self._used + count
        trees = np.searchsorted(self._trees[:-1], turns, side="right")
        nodes = np.searchsorted(self._branches[:-2], trees + rng.random(count), side="right")
        trees, nodes = np.divmod(nodes, self._below.shape[1])
        offsets = self._first[trees, : self._samples] - self._first[trees, nodes][:, None]
        return ((offsets >= 0) & (offsets < self._below[trees, nodes][:, None])).view(np.int8)


@dataclass(frozen=True)
class Simulation:
    """One data set."""

    graph: demes.Graph
    design: Design
    options: Options
    rates: Rates
    rng: np.random.Generator

    def _seed(self) -> int:
        return int(self.rng.integers(1, 2**32))

    def _ancestries(self, demography: msprime.Demography, count: int, **more: Any) -> Iterator[Any]:
        return msprime.sim_ancestry(
            [
                msprime.SampleSet(copies, name, ploidy=1)
                for name, copies in self.design.samples.copies.items()
            ],
            demography=demography,
            ploidy=self.options.ploidy,
            num_replicates=count,
            random_seed=self._seed(),
            record_provenance=False,
            **more,
        )

    def _as_read(self, genotypes: Array, loci: Array, like: Array | None) -> Sites:
        """`like` are the observed sites whose missing calls they get."""
        if rate := self.rates.miscall_rate:
            genotypes = genotypes ^ (self.rng.random(genotypes.shape) < rate)
        if rate := self.rates.ancestral_error_rate:
            genotypes = genotypes ^ (self.rng.random((len(loci), 1)) < rate)
        if self.design.gaps and like is not None:
            genotypes = np.where(self.design.gaps.at(like, genotypes.shape[1]), MISSING, genotypes)
        return Sites.of(genotypes, loci, self.design.samples)

    def _passes(self, sites: Sites) -> Array:
        return np.asarray(~sites.failed_filters(self.design.sizes, self.options).any(axis=0))

    def _snps(self, demography: msprime.Demography) -> Iterator[Sites]:
        """For each observed SNP, the first that passes the filters with that one's missing calls."""
        design, count = self.design, min(self.design.snps, self.options.genealogies)
        count, thinning = max(count, 100), design.snps_before_thinning / design.snps
        mutations = _mutations_on_a_locus(thinning) if thinning > 1 else 0
        genealogies = _Genealogies(
            self._ancestries(demography, count), count, design.samples.total, mutations
        )
        for span in split((0, design.snps), _SITES_AT_A_TIME):
            waiting, tries_left = np.arange(*span), _MOST_TRIES * max(span[1] - span[0], _FEWEST_TRIED)
            while len(waiting):
                tries = waiting.repeat(-(-_FEWEST_TRIED // len(waiting)))
                like = tries * len(design.gaps.loci) // design.snps if design.gaps else None
                sites = self._as_read(genealogies.snps(len(tries), self.rng), 0 * tries, like)
                passed = np.flatnonzero(self._passes(sites))
                done, first = np.unique(tries[passed], return_index=True)
                yield sites[passed[first]]
                waiting, tries_left = np.setdiff1d(waiting, done, assume_unique=True), tries_left - len(tries)
                if tries_left < 0:
                    raise ImpossibleHistory("next to no SNP passes the filters")

    def _loci(self, demography: msprime.Demography, regions: Regions) -> Iterator[tuple[Array, Array, Array]]:
        """For each locus, its sites' genotypes, places and loci."""
        classes, model = np.ceil(np.log2(regions.spans) * _SPAN_CLASSES), msprime.BinaryMutationModel()
        for own in np.unique(classes):
            loci = np.flatnonzero(classes == own).tolist()
            sizes = {
                "sequence_length": regions.spans[loci].max(),
                "recombination_rate": self.rates.recombination_rate,
            }
            for locus, ancestry in zip(loci, self._ancestries(demography, len(loci), **sizes), strict=True):
                mutated = msprime.sim_mutations(
                    ancestry,
                    self.rates.mutation_rate,
                    random_seed=self._seed(),
                    model=model,
                    discrete_genome=False,
                    record_provenance=False,
                )
                places = regions.origins[locus] + mutated.sites_position.astype(np.int64)
                yield mutated.genotype_matrix(), places, np.full(len(places), locus)

    def _sequenced(self, demography: msprime.Demography, regions: Regions) -> Iterator[Sites]:
        each, gaps, sites_so_far = self._loci(demography, regions), self.design.gaps, 0

        def chunk_of(locus: tuple[Array, Array, Array]) -> int:
            nonlocal sites_so_far
            return (sites_so_far := sites_so_far + len(locus[1])) // _SITES_AT_A_TIME

        for _, chunk in itertools.groupby(each, chunk_of):
            genotypes, places, loci = map(np.concatenate, zip(*chunk, strict=True))
            loci = loci[is_callable := regions.locus_at(places) == loci]
            like = gaps.sites_like(loci, self.rng) if gaps else None
            yield self._as_read(genotypes[is_callable].astype(np.int8), loci, like)

    def sites(self) -> Iterator[Sites]:
        """Sequenced loci give every site that the calls would show, and so also some that fail a filter."""
        try:
            demography, regions = msprime.Demography.from_demes(self.graph), self.design.regions
            yield from self._sequenced(demography, regions) if regions else self._snps(demography)
        except (ValueError, msprime._msprime.InputError, msprime._msprime.LibraryError) as error:
            raise ImpossibleHistory(error) from None

    def kept_sites(self) -> Iterator[Sites]:
        if not self.design.regions:  # each SNP was chosen for passing the filters
            return self.sites()
        return (sites[self._passes(sites)] for sites in self.sites())
