"""A VCF or BCF file's biallelic SNPs, a chunk at a time."""

import itertools
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import cyvcf2
import numpy as np

from hpcabc import stopping
from hpcabc.errors import InputError
from hpcabc.formats.decoding import require_file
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
def _opened(path: Path, **options: Any) -> Iterator[Any]:
    require_file(path)
    cyvcf2.cyvcf2.set_htslib_log_level(1)  # or it warns of each contig that the header lacks
    try:
        file = cyvcf2.VCF(str(path.absolute()), lazy=True, **options)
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
        with _opened(self.path, samples=[]) as file:
            return [*dict.fromkeys(record.CHROM for record in _records(file, self.path))]

    def records(self) -> Iterator[Any]:
        """cyvcf2 overlooks damage in the first record of an undeclared contig, and then crashes on it."""
        with _opened(self.path) as file:
            for name in () if self.declared_contigs else self.contigs:
                file.add_to_header(f"##contig=<ID={name}>")
            yield from _records(file, self.path)


def _treatment(record: Any, form: Form) -> str:
    if record.FILTER not in (None, "PASS"):
        return "failed by their FILTER"
    reference, others = record.REF, record.ALT
    if len(others) != 1 or others[0] in _PLACEHOLDERS:
        others = [one for one in others if one not in _PLACEHOLDERS]
    if len(reference) != 1 or (others and all(len(one) != 1 for one in others)):
        return "not SNPs"
    if len(others) > 1:
        return SEVERAL_ALLELES
    if form.has_ancestors is None or not others:
        return _KEPT
    ancestral = record.INFO.get("AA")
    if not form.has_ancestors:
        if ancestral:
            raise OtherForm(replace(form, has_ancestors=True))
        return _KEPT
    ancestral = str(ancestral).partition("|")[0].upper()
    return (
        _KEPT
        if ancestral == reference.upper()
        else _FLIPPED
        if ancestral == others[0].upper()
        else NO_ANCESTOR
    )


class Reader:
    """One pass over the file. `dropped` counts the records that gave no site, by the reason."""

    def __init__(self, vcf: Vcf, samples: Sequence[str], form: Form, contigs: Sequence[str]) -> None:
        self._vcf, self._form = vcf, form
        self._rows = [vcf.samples.index(name) for name in samples]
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
        held = record = None
        for record in self._vcf.records():
            if (treatment := _treatment(record, self._form)) not in (_KEPT, _FLIPPED, *_LOST):
                self.dropped[treatment] += 1
                continue
            place = self.contigs.setdefault(record.CHROM, len(self.contigs)) * CONTIG + record.start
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
            alleles = np.array(calls)[:, self._rows, :-1].reshape(len(some), -1)
            genotypes = np.where((alleles < 0) | (alleles > 1), MISSING, alleles).astype(np.int8)
            if _FLIPPED in treatments:
                flipped = np.array([one is _FLIPPED for one in treatments])
                genotypes ^= flipped[:, None] & (genotypes != MISSING)
            self.dropped.update(one for one in treatments if one in _LOST)
            yield Chunk(np.array(places), genotypes, np.array([one in _LOST for one in treatments]))
