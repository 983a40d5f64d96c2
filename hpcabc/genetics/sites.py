"""Genotypes at variable sites, and the filters that simulated and observed ones both pass."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcabc.genetics.options import Options
from hpcabc.rows import Array

MISSING = -1
FILTERS = ("not variable among the samples", "too few calls", "singletons", "below min_frequency")


@dataclass(frozen=True)
class Samples:
    """The columns of a genotype matrix: gene copies, by population and then by individual."""

    copies: Mapping[str, int]
    width: int  # the copies of one individual

    @cached_property
    def columns(self) -> list[slice]:
        ends = np.cumsum([0, *self.copies.values()]).tolist()
        return list(map(slice, ends, ends[1:]))

    @property
    def total(self) -> int:
        return sum(self.copies.values())


@dataclass(frozen=True)
class Sites:
    genotypes: Array  # sites by gene copies: 0 for the ancestral allele, 1 for the other, or MISSING
    loci: Array
    called: Array  # sites by populations
    derived: Array

    @staticmethod
    def of(genotypes: Array, loci: Array, samples: Samples) -> "Sites":
        called, derived = (
            np.column_stack([found[:, own].sum(axis=1, dtype=np.int32) for own in samples.columns])
            for found in (genotypes != MISSING, genotypes == 1)
        )
        return Sites(genotypes, loci, called, derived)

    def __getitem__(self, chosen: Array) -> "Sites":
        return Sites(self.genotypes[chosen], self.loci[chosen], self.called[chosen], self.derived[chosen])

    def failed_filters(self, projection: Array, options: Options) -> Array:
        """By `FILTERS` and sites."""
        called, derived = self.called.sum(axis=1), self.derived.sum(axis=1)
        minor = np.minimum(derived, called - derived)
        return np.array(
            [
                minor == 0,
                (self.called < projection).any(axis=1),
                (minor == 1) & (not options.singletons),
                minor / np.maximum(called, 1) < options.min_frequency,
            ]
        )
