"""A VCF or BCF file's biallelic SNPs, a chunk at a time."""

import itertools
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import cyvcf2
import numpy as np

from hpcabc import stopping
from hpcabc.errors import InputError
from hpcabc.formats.decoding import open_text, require_file
from hpcabc.formats.names import clean, require_distinct
from hpcabc.genetics.regions import CONTIG
from hpcabc.genetics.sites import MISSING
from hpcabc.rows import Array

_CHUNK_CALLS, _CHUNK_SITES = 1 << 20, 4000
_PLACEHOLDERS = {"*", "<*>", "<NON_REF>", "<X>"}  # which are no base at this site
SEVERAL_ALLELES, NO_ANCESTOR = "more than two alleles", "no ancestral allele"
# Such a site does vary, so a simulation must lose its share of sites too.
_LOST = (SEVERAL_ALLELES, NO_ANCESTOR)
_KEPT, _FLIPPED = "kept", "flipped"
_OF_SITES = frozenset((_KEPT, _FLIPPED, *_LOST))


@dataclass(frozen=True)
class Form:
    """What only the records can tell."""

    width: int = 1  # the most gene copies in a call
    has_ancestors: bool | None = False  # None where they are not wanted


class OtherForm(Exception):
    """The reading must begin again with this one."""

    def __init__(self, form: Form) -> None:
        self.form = form


@dataclass(frozen=True)
class Chunk:
    places: Array
    genotypes: Array  # with no call at all for a site that is lost
    lost: Array


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    require_file(path)
    cyvcf2.cyvcf2.set_htslib_log_level(1)  # or it warns of each contig that the header lacks
    try:
        file = cyvcf2.VCF(str(path.absolute()), lazy=True)
    except Exception:  # it raises nothing more exact
        raise InputError(
            f"{path} does not begin as a VCF or BCF does. Its first line must be ##fileformat=VCFv4.2 or the "
            "like, and its #CHROM line needs tabs between the names of distinct samples."
        ) from None
    with closing(file):
        yield file


def _records(file: Any, path: Path) -> Iterator[Any]:
    count = 0
    try:
        for record in file:
            # htslib takes a blank or short line for a record with no alleles; to ask for them would crash.
            if record.end > record.start:
                yield record
            elif record.CHROM.strip():
                raise ValueError
            count += 1
    except Exception:
        raise InputError(
            f"{path} is damaged or cut short at its record {count + 1:,}. Mend that line, remove any blank "
            "ones, or copy the file again."
        ) from None


class Vcf:
    def __init__(self, path: Path) -> None:
        self.path = path
        with _opened(path) as file:
            self.samples = list(map(clean, file.samples))
            lines = (line.info(extra=True) for line in file.header_iter() if line.type == "CONTIG")
            self.declared_contigs = {line["ID"]: int(line.get(b"length", 0)) for line in lines}
        if not self.samples:
            raise InputError(f"{path} has no samples. Give a VCF with genotypes.")
        require_distinct(self.samples, str(path), "sample")

    @cached_property
    def contigs(self) -> list[str]:
        """Those of the header, or else of the records."""
        if self.declared_contigs:
            return list(self.declared_contigs)
        with open_text(self.path) as file:  # which is several times quicker than parsing the records
            names = dict.fromkeys(line.partition("\t")[0] for line in file)
        return [name for name in names if name.strip() and not name.startswith("#")]

    def records(self) -> Iterator[Any]:
        """cyvcf2 overlooks damage in the first record of an undeclared contig, and then crashes on it."""
        with _opened(self.path) as file:
            for name in () if self.declared_contigs else self.contigs:
                file.add_to_header(f"##contig=<ID={name}>")
            yield from _records(file, self.path)


@lru_cache(maxsize=4096)
def _treatment(has_ancestors: bool, passes: str | None, ancestral: Any, reference: str, *alleles: str) -> str:
    if passes not in (None, "PASS"):
        return "failed by their FILTER"
    others = [one for one in alleles if one not in _PLACEHOLDERS]
    if len(reference) != 1 or (others and all(len(one) != 1 for one in others)):
        return "not SNPs"
    if len(others) > 1:
        return SEVERAL_ALLELES
    if not has_ancestors or not others:
        return _KEPT
    choices = {reference.upper(): _KEPT, others[0].upper(): _FLIPPED}
    return choices.get(str(ancestral).partition("|")[0].upper(), NO_ANCESTOR)


class Reader:
    """One pass over the file. `dropped` counts the records that gave no site, by the reason."""

    def __init__(self, vcf: Vcf, samples: Sequence[str], form: Form, contigs: Sequence[str]) -> None:
        self._vcf, self._form = vcf, form
        starts = ((form.width + 1) * vcf.samples.index(name) for name in samples)
        self._columns = [start + copy for start in starts for copy in range(form.width)]
        self._size = max(1, min(_CHUNK_SITES, _CHUNK_CALLS // len(vcf.samples)))
        self._no_calls = np.full((len(vcf.samples), form.width + 1), MISSING, np.int16)
        self.contigs = {name: number for number, name in enumerate(contigs)}
        self.dropped = Counter[str]()

    def _calls(self, record: Any) -> Array:
        """Samples by copies, and a last column of phases."""
        try:
            calls = record.genotype.array()
        except Exception:
            raise InputError(
                f"{self._vcf.path} has no genotypes at {record.CHROM}:{record.POS}. Give a VCF with GT in "
                "every record; a short last line means that the file was cut."
            ) from None
        if calls.shape == self._no_calls.shape:
            return calls
        if (width := calls.shape[1] - 1) > self._form.width:
            raise OtherForm(replace(self._form, width=width))
        return np.hstack([calls[:, :width], self._no_calls[:, width:]])

    def _sites(self) -> Iterator[tuple[int, str, Array]]:
        """Records of one place that follow each other are the alleles of one site."""
        held = record = contig = None
        has_ancestors, offset = self._form.has_ancestors, 0
        for record in self._vcf.records():
            ancestral = None if has_ancestors is None else record.INFO.get("AA")
            if ancestral and not has_ancestors:
                raise OtherForm(replace(self._form, has_ancestors=True))
            treatment = _treatment(has_ancestors, record.FILTER, ancestral, record.REF, *record.ALT)
            if treatment not in _OF_SITES:
                self.dropped[treatment] += 1
                continue
            if (name := record.CHROM) != contig:
                contig, offset = name, self.contigs.setdefault(name, len(self.contigs)) * CONTIG
            place = offset + record.start
            if held and held[0] == place:
                self.dropped[SEVERAL_ALLELES] += 1
                held = place, SEVERAL_ALLELES, self._no_calls
                continue
            if held:
                yield held
            held = place, treatment, self._no_calls if treatment in _LOST else self._calls(record)
        if record:
            self._calls(record)  # even if it was dropped, since that shows whether the file was cut
        if held:
            yield held

    def chunks(self) -> Iterator[Chunk]:
        sites = self._sites()
        while some := list(itertools.islice(sites, self._size)):
            stopping.check()
            places, treatments, calls = zip(*some, strict=True)
            alleles = (
                np.frombuffer(b"".join(calls), np.int16).reshape(len(some), -1).take(self._columns, axis=1)
            )
            genotypes, lost = alleles.astype(np.int8), np.zeros(len(some), bool)
            genotypes |= -(alleles.view(np.uint16) > 1).view(np.int8)  # any other allele is MISSING
            if treatments.count(_KEPT) < len(some):
                flipped, lost = (np.array([one in own for one in treatments]) for own in ([_FLIPPED], _LOST))
                genotypes ^= flipped[:, None] & (genotypes != MISSING)
                self.dropped.update(itertools.compress(treatments, lost))
            yield Chunk(np.array(places), genotypes, lost)
