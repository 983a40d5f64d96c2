"""The file that gives each sample's population."""

import unicodedata
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

from hpcabc.cautions import Caution
from hpcabc.errors import InputError, listing, suggestion
from hpcabc.formats.decoding import read_text
from hpcabc.formats.layout import SPACES, is_blank, is_comment, split_line
from hpcabc.formats.names import clean

_HEADERS = ("population", "populations", "pop", "deme")
Row = tuple[int, list[str]]  # a line's number and its cells


@dataclass(frozen=True)
class Populations:
    samples: dict[str, list[str]]  # of the VCF, by population
    others: list[str]  # populations that were not wanted
    cautions: list[Caution]


def _rows(path: Path, samples: Collection[str]) -> tuple[list[Row], int]:
    """With the column of the samples. The separator and the column are those that find the most."""
    lines = [one for one in enumerate(read_text(path).splitlines(), 1) if not is_blank(one[1])]
    best: tuple[int, list[Row], int] = 0, [], 0
    for separator in ("\t", ",", ";", "|", SPACES):
        rows = [
            (number, [*map(clean, split_line(text, separator))])
            for number, text in lines
            if not is_comment(text)
        ]
        found = {
            (at, cell) for _, cells in rows for at, cell in enumerate(cells) if cell in samples and cells[1:]
        }
        for column, count in sorted(Counter(at for at, _ in found).items()):
            best = (count, rows, column) if count > best[0] else best
    if not best[0]:
        raise InputError(
            f"{path} names none of the VCF's samples, which are {listing(samples, 4)}. Give a sample and its "
            "population on each line."
        )
    return best[1:]


def _population_column(path: Path, above: list[Row], rows: list[Row], sample_column: int) -> int:
    filled = {at for _, cells in rows for at, cell in enumerate(cells) if cell and at != sample_column}
    named = {at for _, cells in above for at, cell in enumerate(cells) if cell.lower() in _HEADERS}
    if len(columns := named & filled or filled) != 1:
        raise InputError(
            f"{path} has {len(filled)} columns beside its samples. Give just the population, or put the "
            "header 'population' over it."
        )
    return columns.pop()


def _assigned(path: Path, samples: Collection[str]) -> dict[str, str]:
    """Each sample's population, whether or not the VCF has it."""
    rows, own = _rows(path, samples)
    known = [row for row in rows if {*row[1][own : own + 1]} & {*samples}]
    above = [row for row in rows if row[0] < known[0][0]]
    column, found = _population_column(path, above, known, own), dict[str, str]()
    populations = Counter(name for _, cells in rows for name in cells[column : column + 1])
    headings = [cells for _, cells in above if populations["".join(cells[column : column + 1])] < 2]
    for number, cells in rows:
        if cells in headings or (number < known[0][0] and not any(cells[column : column + 1])):
            continue
        if len(cells) <= max(own, column) or not (cells[own] and cells[column]):
            raise InputError(f"{path}, line {number}: a sample or its population is blank. Give both.")
        if found.setdefault(cells[own], cells[column]) != cells[column]:
            raise InputError(
                f"{path}, line {number}: {cells[own]} is in both {found[cells[own]]} and {cells[column]}. "
                "Keep one of those lines."
            )
    return found


def read_populations(path: Path, samples: Collection[str], wanted: Collection[str]) -> Populations:
    """In the order of those that are `wanted`. If none is named, all are, in the file's order."""
    assigned = _assigned(path, dict.fromkeys(samples))
    present = [*dict.fromkeys(population for name, population in assigned.items() if name in samples)]
    spellings: dict[str, str] = {}
    for name in present:
        letters = "".join(filter(str.isalnum, unicodedata.normalize("NFKC", name).casefold()))
        if spellings.setdefault(letters, name) != name and not {name, spellings[letters]} <= {*wanted}:
            raise InputError(
                f"{path} has the populations '{spellings[letters]}' and '{name}'. Spell them alike, or name "
                "both in project if they differ."
            )
    for name in (name for name in wanted if name not in present):
        raise InputError(f"No sample of the VCF is in the population '{name}'. {suggestion(name, present)}")
    members = {own: [name for name in samples if assigned.get(name) == own] for own in wanted or present}
    absent = [name for name, own in assigned.items() if name not in samples and own in (wanted or [own])]
    unlisted = [name for name in samples if name not in assigned]
    cautions = [Caution("absent_samples", names=absent, file=path.name)] * bool(absent)
    cautions += [Caution("unlisted_samples", names=unlisted, file=path.name)] * bool(unlisted)
    return Populations(members, [name for name in present if name not in members], cautions)
