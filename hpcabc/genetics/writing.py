"""Simulated sites as a VCF, for trying a study out."""

from collections import Counter
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from hpcabc.genetics.simulating import Simulation
from hpcabc.genetics.sites import MISSING, Samples, Sites

_ALLELES = np.array(["0", "1", "."])
_APART, _ON_A_CONTIG = 100_000, 10_000  # for unlinked sites: bases, and sites


def sample_names(samples: Samples) -> dict[str, str]:
    """With the population of each."""
    each = samples.copies.items()
    return {
        f"{name}_{number + 1}": name for name, copies in each for number in range(copies // samples.width)
    }


def write_vcf(path: Path, chunks: Iterable[Sites], samples: Samples, loci: int = 0) -> None:
    """Each of the `loci` is a contig with its sites numbered in order. With none, sites lie far apart."""
    header = [
        "##fileformat=VCFv4.2",
        *(f"##contig=<ID=contig{number + 1}>" for number in range(loci)),
        '##INFO=<ID=AA,Number=1,Type=String,Description="Ancestral allele">',
        '##FORMAT=<ID=GT,Number=1,Type=String,Description="Genotype">',
        "\t".join(["#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT", *sample_names(samples)]),
    ]
    written, step = Counter[int](), 1 if loci else _APART
    with path.open("w", encoding="utf-8") as file:
        print(*header, sep="\n", file=file)
        for sites in chunks:
            calls = _ALLELES[sites.genotypes].reshape(-1, samples.total // samples.width, samples.width)
            for locus, own in zip(sites.loci.tolist(), calls.tolist(), strict=True):
                written[contig := locus if loci else written.total() // _ON_A_CONTIG] += 1
                start = f"contig{contig + 1}\t{written[contig] * step}\t.\tA\tT\t.\tPASS\tAA=A\tGT"
                print(start, *map("/".join, own), sep="\t", file=file)


def write_study(simulation: Simulation, vcf: Path, populations: Path, missing: float) -> None:
    """That share of the individuals' calls is left out at random."""
    samples, regions = simulation.design.samples, simulation.design.regions

    def with_gaps(sites: Sites) -> Sites:
        gaps = simulation.rng.random((len(sites.loci), samples.total // samples.width)) < missing
        return Sites.of(
            np.where(gaps.repeat(samples.width, axis=1), MISSING, sites.genotypes), sites.loci, samples
        )

    write_vcf(vcf, map(with_gaps, simulation.sites()), samples, len(regions.lengths) if regions else 0)
    populations.write_text(
        "".join(f"{name}\t{own}\n" for name, own in sample_names(samples).items()), "utf-8"
    )
