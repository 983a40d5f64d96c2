"""DIYABC's binary reference table, with the header file that names its columns."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hpcabc.errors import InputError
from hpcabc.formats.decoding import read_text, require_file
from hpcabc.formats.sheet import Batch, Reader, Sheet

_PRIOR = re.compile(r"\s*(\S+)\s+[NTA]\s+(\w\w)\[\s*([-+\d.eE]+)\s*,\s*([-+\d.eE]+)\s*,.*\]\s*")
_CONDITION = re.compile(r"\s*(\w+)\s*([<>]=?)\s*(\w+)\s*")
_BATCH_WORDS = 2_000_000


@dataclass(frozen=True)
class _Header:
    columns: list[str]  # of its last line, after "scenario"
    historical: set[str]
    scenarios: list[list[str]]  # each one's varying parameters, in order of first appearance
    priors: list[dict[str, Any]]


def _read_header(path: Path) -> _Header:
    text = read_text(path)
    lines = [line for line in text.splitlines() if line.strip()]
    story, _, rest = text.partition("historical parameters priors")
    texts = re.split(r"^scenario\s+\d+.*$", story, flags=re.MULTILINE)[1:]
    if not texts or not rest or lines[-1].split()[0] != "scenario":
        raise InputError(f"{path} is not a whole DIYABC header: it lacks scenarios, priors or column names.")
    rest_lines = rest.partition("loci description")[0].splitlines()
    priors = [found for line in rest_lines if (found := _PRIOR.fullmatch(line))]
    conditions = [found for line in rest_lines if (found := _CONDITION.fullmatch(line))]
    # Only the range of a prior matters to an imported table, so other shapes are kept as their bounds.
    varying = {
        found[1]: {"distribution": "loguniform" if found[2] == "LU" else "uniform", "low": low, "high": high}
        for found in priors
        if (low := float(found[3])) < (high := float(found[4]))
    }
    scenarios = [
        list(dict.fromkeys(w for w in re.split(r"[\s+\-*/()]+", text) if w in varying)) for text in texts
    ]
    sections = []
    for names in scenarios:
        rules = [f"`{c[1]}` {c[2]} `{c[3]}`" for c in conditions if c[1] in names and c[3] in names]
        sections.append(
            {**{name: varying[name] for name in names}, **({"constraints": rules} if rules else {})}
        )
    return _Header(lines[-1].split()[1:], {found[1] for found in priors}, scenarios, sections)


def _find_header(binary: Path) -> Path:
    names = (binary.stem.replace("reftable", "header") + ".txt", "headerRF.txt", "header.txt")
    for name in names:
        if (header := binary.with_name(name)).is_file():
            return header
    raise InputError(f"{binary} needs its headerRF.txt. Put that beside it, or name both files.")


def open_diyabc(binary: Path, header_name: str | None) -> Sheet:
    require_file(binary)
    header_file = Path(header_name) if header_name else _find_header(binary)
    header = _read_header(header_file)
    mismatch = InputError(
        f"{binary} does not fit the scenarios of {header_file}. Use the header that made it."
    )
    scenarios = len(header.scenarios)
    counts = np.fromfile(binary, "<i4", 3 + 2 * scenarios).tolist()
    if (
        len(counts) < 3 + 2 * scenarios
        or counts[1] != scenarios
        or not 0 <= counts[-1] <= len(header.columns)
    ):
        raise mismatch
    records, statistics = counts[0], header.columns[len(header.columns) - counts[-1] :]
    listed = header.columns[: len(header.columns) - len(statistics)]
    mutation = [name for name in listed if name not in header.historical]
    layouts = [[*names, *mutation, *statistics] for names in header.scenarios]
    if [len(layout) - len(statistics) for layout in layouts] != counts[2 + scenarios : -1]:
        raise mismatch
    used = dict.fromkeys(name for names in header.scenarios for name in names)
    parameters = [name for name in dict.fromkeys([*listed, *used]) if name in used or name in mutation]
    names = ["scenario", *parameters, *statistics]
    place_of = {name: place for place, name in enumerate(names)}
    places = [np.array([place_of[name] for name in layout], int) for layout in layouts]

    def read(numbers: Sequence[int], label: int | None) -> Iterator[Batch]:
        done, offset = 0, 4 * len(counts)
        while done < records:
            words = np.fromfile(binary, "<i4", _BATCH_WORDS + len(names), offset=offset)
            values, at = np.full((min(records - done, 1 + _BATCH_WORDS // len(names)), len(names)), np.nan), 0
            for row in range(len(values)):
                if at < len(words) and not 1 <= words[at] <= scenarios:
                    raise InputError(
                        f"{binary}: record {done + row + 1} names no scenario. The file is damaged."
                    )
                if at >= len(words) or at + 1 + len(places[words[at] - 1]) > len(words):
                    raise InputError(
                        f"{binary} is cut short in record {done + row + 1} of {records}. Copy it again."
                    )
                own = places[words[at] - 1]
                values[row, 0], values[row, own] = words[at], words[at + 1 : at + 1 + len(own)].view("<f4")
                at += 1 + len(own)
            done, offset = done + len(values), offset + 4 * at
            yield values[:, numbers], None if label is None else values[:, label].astype(int).astype(str)
        if offset != binary.stat().st_size:
            raise InputError(f"{binary} holds more than its {records} records. Let DIYABC finish writing it.")

    priors = {str(number): prior for number, prior in enumerate(header.priors, 1) if prior}
    return Sheet(str(binary), names, read, frozenset(), True, parameters, statistics, "scenario", priors)


ENTRY = Reader(open_diyabc, (".bin",))
