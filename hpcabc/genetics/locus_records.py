"""A record for each sequenced locus: its diversity, divergence and linkage."""

import itertools
from collections.abc import Collection

import numpy as np

from hpcabc.genetics.sites import MISSING, Samples, Sites
from hpcabc.rows import Array


def record_fields(populations: Collection[str], lengths: Array) -> list[str]:
    own = [f"{what} in {name}" for what in ("segregating sites", "diversity", "r²") for name in populations]
    pairs = [f"divergence of {one} and {other}" for one, other in itertools.combinations(populations, 2)]
    return [*own, *pairs, *["callable length"] * bool(np.ptp(lengths))]


def _standard_dosages(genotypes: Array, width: int) -> Array:
    """Sites by individuals, centred and of length 1. They need no phase. An uncalled one has the mean."""
    copies = [genotypes[:, place::width] for place in range(width)]
    called, derived = sum(one != MISSING for one in copies), sum(one == 1 for one in copies)
    dosages, present = derived / np.maximum(called, 1), np.asarray(called) > 0
    centred = (dosages - dosages.sum(axis=1, keepdims=True) / present.sum(axis=1, keepdims=True)) * present
    return centred / np.maximum(np.sqrt(np.einsum("si,si->s", centred, centred)), 1e-6)[:, None]


class LocusRecords:
    """Adds up sites. Linkage is between each site and the one before it that varies in the population."""

    def __init__(self, samples: Samples, lengths: Array) -> None:
        self._samples, self._lengths, count = samples, lengths, len(samples.copies)
        self._sites, self._diversity, self._linkage, self._neighbours = np.zeros((4, count, len(lengths)))
        self._pairs = list(itertools.combinations(range(count), 2))
        self._divergence = np.zeros((len(self._pairs), len(lengths)))
        self._last = [(np.empty((0, own), np.int8), np.empty(0, int)) for own in samples.copies.values()]

    def _by_locus(self, loci: Array, values: Array | None = None) -> Array:
        return np.bincount(loci, values, len(self._lengths))

    def _add_linkage(self, population: int, genotypes: Array, loci: Array) -> None:
        genotypes, loci = map(np.concatenate, zip(self._last[population], (genotypes, loci), strict=True))
        self._last[population] = genotypes[-1:], loci[-1:]
        dosages, linked = _standard_dosages(genotypes, self._samples.width), loci[1:] == loci[:-1]
        squares = np.einsum("si,si->s", dosages[1:], dosages[:-1]) ** 2
        self._linkage[population] += self._by_locus(loci[1:][linked], squares[linked])
        self._neighbours[population] += self._by_locus(loci[1:][linked])

    def add(self, sites: Sites) -> None:
        shares = (sites.derived / sites.called).T
        for place, (share, called) in enumerate(zip(shares, sites.called.T, strict=True)):
            varies, unbiased = (share > 0) & (share < 1), called / np.maximum(called - 1, 1)
            self._sites[place] += self._by_locus(sites.loci[varies])
            self._diversity[place] += self._by_locus(sites.loci, 2 * share * (1 - share) * unbiased)
            self._add_linkage(
                place, sites.genotypes[varies, self._samples.columns[place]], sites.loci[varies]
            )
        for sums, (one, other) in zip(self._divergence, self._pairs, strict=True):
            sums += self._by_locus(sites.loci, shares[one] + shares[other] - 2 * shares[one] * shares[other])

    def statistics(self) -> dict[str, Array]:
        """By `record_fields`. Diversity and divergence are differences in the whole locus."""
        linkage = self._linkage / np.maximum(self._neighbours, 1)
        lengths = [self._lengths] * bool(np.ptp(self._lengths))
        return {
            "loci": np.vstack([self._sites, self._diversity, linkage, self._divergence, *lengths]).T.round(6)
        }
