"""The callable stretches of a genome, and the loci that they make up."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from hpcabc.errors import InputError
from hpcabc.formats.decoding import open_text
from hpcabc.rows import Array

CONTIG = 1 << 36  # A place is its contig's number times this, plus its position from 0.
Stretch = tuple[str, int, int]  # as in a BED file


def read_bed(path: Path) -> Iterator[Stretch]:
    with open_text(path) as file:
        for number, line in enumerate(file, 1):
            if not (cells := line.split()) or cells[0] in ("track", "browser") or cells[0].startswith("#"):
                continue
            if not (
                len(cells) > 2
                and all(map(str.isdecimal, cells[1:3]))
                and int(cells[1]) <= int(cells[2]) < CONTIG
            ):
                raise InputError(
                    f"{path}, line {number}: '{line.strip()[:60]}' is not a contig, a start and an end. Give "
                    "those on each line, as whole numbers from 0, and put # before any header."
                )
            yield cells[0], int(cells[1]), int(cells[2])


def _joined(starts: Array, stops: Array) -> tuple[Array, Array]:
    """Sorted, with no overlaps."""
    starts, stops = np.sort(starts), np.sort(stops)
    apart = starts[1:] > stops[:-1]
    return starts[np.r_[True, apart]], stops[np.r_[apart, True]]


def _in_windows(starts: Array, stops: Array, loci: Array, length: int) -> tuple[Array, Array, Array]:
    """Each locus cut into windows of that length, from its own start."""
    origins = starts[np.searchsorted(loci, loci)]
    first, last = (starts - origins) // length, (stops - 1 - origins) // length
    own = np.repeat(np.arange(len(starts)), last - first + 1)
    edges = origins[own] + length * (first[own] + np.arange(len(own)) - np.searchsorted(own, own))
    starts, stops = np.maximum(starts[own], edges), np.minimum(stops[own], edges + length)
    return starts, stops, np.unique(edges, return_inverse=True)[1]


@dataclass(frozen=True)
class Regions:
    contigs: list[str]
    starts: Array  # places, in order
    stops: Array
    loci: Array  # of each stretch

    @staticmethod
    def of(stretches: Iterable[Stretch], linkage_distance: int, locus_length: int | None) -> "Regions":
        """Stretches that are no further apart than `linkage_distance` are one locus."""
        contigs: dict[str, int] = {}
        places = (
            [(offset := contigs.setdefault(contig, len(contigs)) * CONTIG) + start, offset + stop]
            for contig, start, stop in stretches
            if start < stop
        )
        if not len(found := np.fromiter(places, np.dtype((np.int64, 2)))):
            raise InputError(
                "The mask has no callable base. Give a BED file of the stretches that were read."
            )
        starts, stops = _joined(*found.T)
        loci = np.r_[0, np.cumsum(starts[1:] - stops[:-1] > linkage_distance)]
        cut = _in_windows(starts, stops, loci, locus_length) if locus_length else (starts, stops, loci)
        return Regions(list(contigs), *cut)

    def locus_at(self, places: Array) -> Array:
        """-1 for a place that is not callable."""
        stretch = np.searchsorted(self.starts, places, side="right") - 1
        return np.where((stretch >= 0) & (places < self.stops[stretch]), self.loci[stretch], -1)

    @cached_property
    def lengths(self) -> Array:
        """The callable bases of each locus."""
        return np.bincount(self.loci, self.stops - self.starts).astype(np.int64)

    @cached_property
    def origins(self) -> Array:
        return self.starts[np.diff(self.loci, prepend=-1) > 0]

    @cached_property
    def spans(self) -> Array:
        return self.stops[np.diff(self.loci, append=self.loci[-1] + 1) > 0] - self.origins

    def linked_share(self, distance: int) -> float:
        """Roughly, of the bases that lie so near the locus before their own."""
        gaps = self.origins[1:] - (self.origins + self.spans)[:-1]
        return float(np.clip(distance - gaps, 0, self.spans[1:]).sum() / self.spans.sum())
