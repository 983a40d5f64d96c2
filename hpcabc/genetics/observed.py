"""From a VCF to its statistics, the design of its study, and an account of what was read."""

from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from hpcabc.cautions import Caution
from hpcabc.errors import InputError, listing
from hpcabc.genetics.design import Design, GapSample, Tally
from hpcabc.genetics.options import Options
from hpcabc.genetics.populations import read_populations
from hpcabc.genetics.regions import CONTIG, Regions, read_bed
from hpcabc.genetics.sites import FILTERS, MISSING, Samples, Sites
from hpcabc.genetics.vcf import Chunk, Form, OtherForm, Reader, Vcf
from hpcabc.rows import Array

_LINKED_SHARE = 0.05  # below which linkage adds next to nothing to the noise
_SURELY_SOME = 20  # expected sites
_OUTSIDE = "outside the mask"


@dataclass(frozen=True)
class Observed:
    design: Design
    statistics: dict[str, Array]
    account: list[str]
    cautions: list[Caution]


def regions_of(options: Options, folder: Path, vcf: Vcf | None) -> tuple[Regions | None, list[Caution]]:
    sizes = options.linkage_distance, options.locus_length
    if options.mask:
        return Regions.of(read_bed(folder / options.mask), *sizes), []
    if not options.is_sequenced or not (vcf or (options.loci and options.callable_length)):
        return None, []
    lengths = dict.fromkeys(vcf.contigs, 0) | vcf.declared_contigs if vcf else {}
    cautions = [Caution("invariant_loci")] * bool(vcf and not vcf.declared_contigs and not options.loci)
    if not options.callable_length:
        if not all(lengths.values()) or options.loci:
            raise InputError(
                "With a mutation rate, the sequenced length must be known. Give a BED file as the option "
                "mask, or callable_length if each contig is one locus."
            )
        cautions.append(Caution("all_callable", bases=sum(lengths.values())))
    if (unseen := (options.loci or len(lengths)) - len(lengths)) < 0:
        raise InputError(f"The VCF has {len(lengths):,} contigs, and loci is {options.loci:,}. Raise it.")
    names = [*lengths, *(f"\t{number}" for number in range(unseen))]
    return Regions.of(
        ((name, 0, options.callable_length or lengths[name]) for name in names), *sizes
    ), cautions


def _projection(options: Options, samples: Samples) -> dict[str, int] | None:
    if (given := options.project) is None:
        return None
    sizes = [*given.values()] if isinstance(given, dict) else given
    sizes = sizes if isinstance(sizes, list) else [sizes] * len(samples.copies)
    if len(sizes) != len(samples.copies):
        raise InputError(
            f"project has {len(sizes)} numbers, for the populations {listing(samples.copies)}. Name them, as "
            f"in project = {{ {min(samples.copies)} = {sizes[0] if sizes else 10} }}."
        )
    return dict(zip(samples.copies, sizes, strict=True))


class _Pass:
    """Through the file, under one projection."""

    def __init__(self, design: Design, regions: Regions | None, options: Options, tally: Tally) -> None:
        self.design, self._regions, self._options, self.tally = design, regions, options, tally
        self.gaps, self.dropped = GapSample(design.samples.total), Counter[str]()
        self.kept = self.unthinned = self.close = 0
        self.contigs: set[int] = set()
        # The sites with each number of calls, that lack nothing else.
        self.by_calls = np.zeros((len(design.sizes), max(design.samples.copies.values()) + 1), int)
        self._last_place = -CONTIG

    def _drop(self, reason: str, sites: Array) -> None:
        self.dropped[reason] += int(sites.sum())

    def _count_calls(self, sites: Sites, failed: Array) -> None:
        called = sites.called[~np.delete(failed, FILTERS.index("too few calls"), axis=0).any(axis=0)]
        short = called < self.design.sizes
        for counts, own, is_short in zip(self.by_calls, called.T, short.T, strict=True):
            counts += np.bincount(own[short.sum(axis=1) == is_short], minlength=len(counts))

    def _thin(self, places: Array, kept: Array) -> None:
        last = self._last_place
        for at, place in zip(np.flatnonzero(kept).tolist(), places[kept].tolist(), strict=True):
            kept[at] = abs(place - last) >= (self._options.thin or 0)
            last = place if kept[at] else last

    def add(self, chunk: Chunk) -> None:
        loci = self._regions.locus_at(chunk.places) if self._regions else np.zeros(len(chunk.places), int)
        self.contigs |= {*np.unique(chunk.places // CONTIG).tolist()}
        self._drop(_OUTSIDE, (loci < 0) & ~chunk.lost)
        if self.design.regions:
            self.gaps.add(chunk.genotypes[loci >= 0] == MISSING, loci[loci >= 0])
        usable = (loci >= 0) & ~chunk.lost
        sites, places = (
            Sites.of(chunk.genotypes[usable], loci[usable], self.design.samples),
            chunk.places[usable],
        )
        failed, kept = sites.failed_filters(self.design.sizes, self._options), np.ones(len(places), bool)
        self._count_calls(sites, failed)
        for reason, own in zip(FILTERS, failed, strict=True):
            self._drop(reason, own & kept)
            kept &= ~own
        self.unthinned += int(kept.sum())
        if self._options.thin:
            self._thin(places, kept)
        places = np.r_[self._last_place, places[kept]]
        self.close += int(np.sum(np.abs(np.diff(places)) < self._options.linkage_distance))
        self.kept, self._last_place = self.kept + len(places) - 1, int(places[-1])
        self.tally.add(sites := sites[kept])
        if not self.design.regions:
            self.gaps.add(sites.genotypes == MISSING, 0 * sites.loci)

    def kept_by_projection(self) -> Array:
        """For each population, by its number of gene copies."""
        return self.by_calls[:, ::-1].cumsum(axis=1)[:, ::-1]


def _account(path: Path, done: _Pass, members: Mapping[str, list[str]], is_folded: bool) -> Iterator[str]:
    dropped = +(done.dropped + Counter({"thinned out": done.unthinned - done.kept}))
    form = "folded" if is_folded else "unfolded"
    yield f"Read {path.name}: {done.kept:,} of {done.kept + dropped.total():,} sites are kept, {form}."
    if dropped:
        yield f"Dropped: {'; '.join(f'{count:,} {reason}' for reason, count in dropped.most_common())}."
    for (name, size), kept in zip(done.design.projection.items(), done.kept_by_projection(), strict=True):
        copies = done.design.samples.copies[name]
        sizes = sorted({max(1, round(copies * tenths / 10)) for tenths in (3, 5, 6, 7, 8, 9, 10)} - {size})
        others = ", ".join(f"{kept[one]:,} at {one}" for one in sizes)
        yield (
            f"{name}: {len(members[name]):,} samples, projected to {size} of {copies} gene copies."
            + f" Other projections would keep {others}." * bool(others)
        )


class _Reading:
    def __init__(self, path: Path, folder: Path, options: Options, statistics: Collection[str]) -> None:
        if not options.populations:
            raise InputError(
                'A VCF needs the option populations = "populations.txt", a file with a sample and its '
                "population on each line."
            )
        if options.snps:
            raise InputError("The VCF gives the number of SNPs. Remove the option snps.")
        self._vcf, self._options, self._statistics = Vcf(path), options, statistics
        wanted = [*options.project] if isinstance(options.project, dict) else []
        self._populations = read_populations(folder / options.populations, self._vcf.samples, wanted)
        self._regions, self._cautions = regions_of(options, folder, self._vcf)

    def _through(self, form: Form, design: Design, statistics: Collection[str]) -> _Pass:
        names = [name for own in self._populations.samples.values() for name in own]
        reader = Reader(self._vcf, names, form, self._regions.contigs if self._regions else ())
        done = _Pass(design, self._regions, self._options, Tally(design, self._options, statistics))
        for chunk in reader.chunks():
            done.add(chunk)
        done.dropped += reader.dropped
        return done

    def _data_cautions(self, done: _Pass, form: Form) -> Iterator[Caution]:
        options, regions = self._options, done.design.regions
        if form.has_ancestors is False:
            yield Caution("reference_as_ancestral")
        if form.width != options.ploidy and "ploidy" not in options.model_fields_set:
            yield Caution("other_ploidy", found=form.width)
        share = regions.linked_share(options.linkage_distance) if regions else done.close / done.kept
        if share > _LINKED_SHARE and regions:
            yield Caution("linked_loci", share=share, distance=options.linkage_distance)
        elif share > _LINKED_SHARE:
            yield Caution("linked_sites", share=share, distance=options.linkage_distance)
        if regions:
            bases = np.bincount(regions.origins // CONTIG, regions.lengths)
            likely = np.flatnonzero(bases / bases.sum() * done.kept > _SURELY_SOME).tolist()
            if empty := [regions.contigs[at] for at in likely if at not in done.contigs]:
                yield Caution("empty_contigs", names=[name.strip() for name in empty])

    def read(self, form: Form) -> Observed:
        """Without a projection, a first pass finds those that keep the most gene copies in all."""
        options, members = self._options, self._populations.samples
        samples = Samples({name: form.width * len(own) for name, own in members.items()}, form.width)
        design = Design(
            samples, dict.fromkeys(members, 1), None, self._regions if options.is_sequenced else None
        )
        if not (projection := _projection(options, samples)):
            kept = self._through(form, design, ()).kept_by_projection()
            best = (kept * np.arange(kept.shape[1])).argmax(axis=1).clip(1).tolist()
            projection = dict(zip(members, best, strict=True))
        fits = all(size <= samples.copies[name] for name, size in projection.items())
        design = replace(design, projection=projection)
        done = self._through(form, design, self._statistics if fits else ())
        account = list(_account(self._vcf.path, done, members, options.folded))
        if others := self._populations.others:
            account.append(f"Left out, since project does not name them: {listing(others)}.")
        if not done.kept:
            raise InputError(
                "\n".join([*account, "No site is left. Check project, the mask and the filters."])
            )
        if done.dropped[_OUTSIDE] and not options.mask:
            raise InputError(
                f"{done.dropped[_OUTSIDE]:,} sites lie beyond their contig's length, or on a contig that the "
                "header lacks. Correct callable_length, or give the sequenced stretches as the option mask."
            )
        snps = (0, 0) if design.regions else (done.kept, done.unthinned)
        design = replace(design, gaps=done.gaps.gaps(), snps=snps[0], snps_before_thinning=snps[1])
        cautions = [*self._populations.cautions, *self._cautions, *self._data_cautions(done, form)]
        return Observed(design, done.tally.statistics(), account, cautions)


def read_observed(path: Path, folder: Path, options: Options, statistics: Collection[str]) -> Observed:
    reading = _Reading(path, folder, options, statistics)
    has_ancestors = None if options.folded or options.ancestral == "REF" else options.ancestral == "AA"
    form = Form(1, has_ancestors)
    while True:
        try:
            return reading.read(form)
        except OtherForm as other:
            form = other.form
