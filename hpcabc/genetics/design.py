"""What a simulation takes from the data, so that its noise is that of the real study."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xxhash

from hpcabc.errors import InputError
from hpcabc.genetics.locus_records import LocusRecords
from hpcabc.genetics.options import Options
from hpcabc.genetics.regions import Regions
from hpcabc.genetics.sites import Samples, Sites
from hpcabc.genetics.spectra import Spectra
from hpcabc.rows import Array

_MOST_PATTERNS = 20_000


@dataclass(frozen=True)
class Gaps:
    """The missing calls of observed sites, in the order of their loci."""

    packed: Array  # sites by gene copies, in bits
    loci: Array

    def at(self, sites: Array, copies: int) -> Array:
        return np.unpackbits(self.packed[sites], axis=1, count=copies).view(bool)

    def sites_like(self, loci: Array, rng: np.random.Generator) -> Array:
        """A site of each of these loci, or any site if the locus has none."""
        first, stop = (np.searchsorted(self.loci, loci, side) for side in ("left", "right"))
        return rng.integers(first * (first < stop), np.where(first < stop, stop, len(self.loci)))


class GapSample:
    """Keeps evenly spaced sites, ever further apart, so that its memory is bounded."""

    def __init__(self, copies: int) -> None:
        self._packed, self._loci = np.empty((0, (copies + 7) // 8), np.uint8), np.empty(0, int)
        self._seen, self._step = 0, 1

    def add(self, missing: Array, loci: Array) -> None:
        chosen = slice(-self._seen % self._step, None, self._step)
        self._packed = np.vstack([self._packed, np.packbits(missing[chosen], axis=1)])
        self._loci, self._seen = np.r_[self._loci, loci[chosen]], self._seen + len(loci)
        while len(self._loci) > _MOST_PATTERNS:
            self._packed, self._loci, self._step = self._packed[::2], self._loci[::2], 2 * self._step

    def gaps(self) -> Gaps | None:
        """Their order within a locus is lost, since it does not matter."""
        order = np.lexsort([*self._packed.T, self._loci])
        return Gaps(self._packed[order], self._loci[order]) if self._packed.any() else None


@dataclass(frozen=True)
class Design:
    samples: Samples
    projection: Mapping[str, int]
    gaps: Gaps | None = None
    regions: Regions | None = None  # of sequenced loci
    snps: int = 0  # if they are unlinked
    snps_before_thinning: int = 0

    @property
    def sizes(self) -> Array:
        return np.array([*self.projection.values()])

    @cached_property
    def described(self) -> dict[str, Any]:
        """As a table records it."""
        found: dict[str, Any] = {
            "gene copies": dict(self.samples.copies),
            "projection": dict(self.projection),
        }
        arrays = [np.array([self.samples.width, self.snps_before_thinning])]
        if regions := self.regions:
            found |= {"loci": len(regions.lengths), "callable bases": int(regions.lengths.sum())}
            origins = regions.origins[regions.loci]
            arrays += [regions.starts - origins, regions.stops - origins]
        else:
            found["SNPs"] = self.snps
        share = np.bitwise_count(self.gaps.packed).mean(axis=0).sum() / self.samples.total if self.gaps else 0
        arrays += [self.gaps.packed, self.gaps.loci] if self.gaps else []
        checksum = xxhash.xxh3_64_hexdigest(b"".join(one.astype("<i8").tobytes() for one in arrays))
        return found | {"missing calls": f"{share:.1%}", "checksum": checksum}


class Tally:
    """The statistics of the sites that pass the filters, whether simulated or observed."""

    def __init__(self, design: Design, options: Options, statistics: Collection[str]) -> None:
        self._parts: list[Spectra | LocusRecords] = []
        if "sfs" in statistics:
            self._parts.append(Spectra(design.projection, is_folded=options.folded))
        if "loci" in statistics and design.regions:
            self._parts.append(LocusRecords(design.samples, design.regions.lengths))

    def add(self, kept: Sites) -> None:
        for part in self._parts if len(kept.loci) else ():
            part.add(kept)

    def statistics(self) -> dict[str, Array]:
        return {name: values for part in self._parts for name, values in part.statistics().items()}


def design_without_data(options: Options, regions: Regions | None) -> Design:
    """For a job whose observation is no VCF, such as a spectrum from another program."""
    if not isinstance(options.project, dict) or not (regions or options.snps):
        size = "loci and callable_length" if options.is_sequenced else "snps"
        raise InputError(
            'The size of the study is not known. Give observed = "study.vcf"; or else the options '
            f"{size}, and each population's gene copies as in project = {{ north = 20 }}."
        )
    is_whole = not any(copies % options.ploidy for copies in options.project.values())
    samples, snps = Samples(options.project, options.ploidy if is_whole else 1), options.snps or 0
    return Design(samples, options.project, None, regions, snps, snps)
