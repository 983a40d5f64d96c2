"""DIYABC's reference table as text. Its columns have a fixed width, and a scenario leaves some blank."""

import bisect
import itertools
import math
import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from hpcabc.errors import InputError
from hpcabc.formats.diyabc_header import column_names, is_mutation_parameter
from hpcabc.formats.layout import Line
from hpcabc.formats.names import require_distinct
from hpcabc.formats.reading import BrokenFile
from hpcabc.formats.records import Row, batches_of, filled_lines, misfit
from hpcabc.formats.sheet import Sheet

_FIRST_WIDTH, _WIDTH = 5, 14  # DIYABC's own
_HEAD_LINES, _HEAD_CHARACTERS = 1000, 5_000_000
_FIRST_WIDTH_AFTER_PREAMBLE = 7
# What `diyabc -x` writes above the names.
_PROMISE = re.compile(r"\s*(\d+) simulated data sets\s*")
_PREAMBLE = re.compile(
    r"\s*(?:scenario \d+ *: *)?(\d+) (simulated data sets|scenario\(s\)|parameters|summary statistics)\s*"
)
_WORD = re.compile(r"\S+")


def is_fixed_width(start: str) -> bool:
    """Whether it is such a table, and could not be read as plain text."""
    header, *rows = start.split("\n")
    if _PROMISE.fullmatch(header):
        return True
    if not re.match(r" *scenario +\S", header) or re.search(r"[,;\t]", start):
        return False
    names = column_names(header)
    gapped = (" " * _WIDTH in row.strip() and len(row.split()) < len(names) for row in rows[:-1])
    return names != header.split() or any(gapped) or any(map(is_mutation_parameter, names))


def _column_starts(head: list[str], count: int, first_width: int) -> list[int]:
    """From where the rows have characters. If a column is blank in them all, from the usual widths."""
    filled = np.zeros(max(map(len, head)) + 1, int)
    for text in head:
        for word in _WORD.finditer(text):
            filled[word.start() + 1 : word.end() + 1] = 1
    edges = np.flatnonzero(np.diff(filled, append=0))
    if len(edges) == 2 * count:
        return [0, *((edges[1:-1:2] + edges[2::2]) // 2).tolist()]
    return [0, *range(first_width, first_width + _WIDTH * (count - 1), _WIDTH)]


def _data_lines(path: Path) -> Iterator[Line]:
    """As many as the preamble promises, since DIYABC writes the last one twice."""
    left = math.inf
    for line in filled_lines(path):
        if promise := _PROMISE.fullmatch(line[1]):
            left = int(promise[1])
        elif left and not _PREAMBLE.fullmatch(line[1]) and line[1].split(None, 1)[0] != "scenario":
            left -= 1
            yield line
    if 0 < left < math.inf:
        raise BrokenFile(path, f"lacks the last {left:,} of the rows that its first line promises")


def _rows(path: Path, starts: list[int]) -> Iterator[Row]:
    for line in _data_lines(path):
        cells = line[1].split()
        if len(cells) != len(starts):
            places = [bisect.bisect(starts, sum(word.span()) / 2) - 1 for word in _WORD.finditer(line[1])]
            if len(set(places)) < len(cells) or places[-1] != len(starts) - 1:
                raise misfit(path, line, len(cells), len(starts))
            placed = dict(zip(places, cells, strict=True))
            cells = [placed.get(place, "") for place in range(len(starts))]
        yield line[0], cells


def open_fixed_width(path: Path) -> Sheet:
    head, lines = list[str](), filled_lines(path)
    try:
        for _, text in itertools.islice(lines, _HEAD_LINES):
            head.append(text)
            if len(head) * len(text) > _HEAD_CHARACTERS:
                break
    except BrokenFile:
        pass  # it is reported after its whole rows
    counts = {found[2]: int(found[1]) for text in head if (found := _PREAMBLE.fullmatch(text))}
    if len(head := [text for text in head if not _PREAMBLE.fullmatch(text)]) < 2:
        raise BrokenFile(path, "has no line of numbers")
    if (names := column_names(head[0]))[0] != "scenario":
        raise InputError(f"{path} is no table of DIYABC's, whose first column is 'scenario'. Check --format.")
    require_distinct(names, str(path))
    starts = _column_starts(head[1:], len(names), _FIRST_WIDTH_AFTER_PREAMBLE if counts else _FIRST_WIDTH)
    read = partial(batches_of, partial(_rows, path, starts), path, names)
    sheet = Sheet(str(path), names, read, model_column="scenario")
    # The parameters of mutation come last before the statistics.
    after_mutation = next((at for at, name in enumerate(reversed(names)) if is_mutation_parameter(name)), 0)
    if 0 < (count := counts.get("summary statistics", after_mutation)) < len(names):
        return replace(sheet, parameters=names[1:-count], statistics=names[-count:])
    return sheet
