"""DIYABC's reference table, binary or as text, with the header file that describes its columns."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from hpcabc.errors import InputError
from hpcabc.formats.decoding import require_file
from hpcabc.formats.diyabc_header import DiyabcHeader, header_beside, is_mutation_parameter, read_header
from hpcabc.formats.diyabc_text import is_fixed_width, open_fixed_width
from hpcabc.formats.reading import BrokenFile
from hpcabc.formats.sheet import Batch, Reader, Sheet

_BATCH_WORDS = 2_000_000


def _priors(header: DiyabcHeader) -> dict[str, dict[str, object]]:
    return {str(number): prior for number, prior in enumerate(header.priors, 1) if prior}


def _open_text(path: Path, header_file: Path | None) -> Sheet:
    sheet = open_fixed_width(path)
    header = header_file and read_header(header_file)
    if not header or header.columns[: len(sheet.parameters or header.columns)] != (
        sheet.parameters or sheet.names[1:]
    ):
        return sheet
    parameters = [name for name in sheet.names if any(name in prior for prior in header.priors)]
    statistics = sheet.statistics or [
        name for name in header.columns if name not in header.historical and not is_mutation_parameter(name)
    ]
    return replace(sheet, parameters=parameters, statistics=statistics, model_priors=_priors(header))


def open_diyabc(binary: Path, header_name: str | None) -> Sheet:
    require_file(binary)
    header_file = Path(header_name) if header_name else header_beside(binary)
    with binary.open("rb") as file:
        if (start := file.read(12)) and b"\0" not in start:
            return _open_text(binary, header_file)
    if len(start) < 12:
        raise BrokenFile(binary, "is empty")
    if header_file is None:
        raise InputError(f"{binary} needs its headerRF.txt. Put that beside it, or name both files.")
    header = read_header(header_file)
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

    def batch(values: np.ndarray, numbers: Sequence[int], label: int | None) -> Batch:
        return values[:, numbers], None if label is None else values[:, label].astype(int).astype(str)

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
                    yield from [batch(values[:row], numbers, label)] * bool(row)
                    raise BrokenFile(binary, f"is cut short in record {done + row + 1} of {records}")
                own = places[words[at] - 1]
                values[row, 0], values[row, own] = words[at], words[at + 1 : at + 1 + len(own)].view("<f4")
                at += 1 + len(own)
            done, offset = done + len(values), offset + 4 * at
            yield batch(values, numbers, label)
        if offset != binary.stat().st_size:
            raise BrokenFile(
                binary, f"holds more than its {records} records", "Let DIYABC finish writing it."
            )

    return Sheet(
        str(binary), names, read, frozenset(), True, parameters, statistics, "scenario", _priors(header)
    )


ENTRY = Reader(open_diyabc, (".bin",), claims=is_fixed_width)
