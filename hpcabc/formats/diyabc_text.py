"""DIYABC's reference table as text. Its columns have a fixed width, and a scenario leaves some blank."""

import bisect
import itertools
import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from hpcabc.errors import InputError
from hpcabc.formats.diyabc_header import column_names
from hpcabc.formats.names import require_distinct
from hpcabc.formats.reading import BrokenFile
from hpcabc.formats.records import Row, batches_of, filled_lines, misfit
from hpcabc.formats.sheet import Sheet

_FIRST_WIDTH, _WIDTH = 5, 14  # DIYABC's own
_HEAD_LINES, _HEAD_CHARACTERS = 1000, 5_000_000
_WORD = re.compile(r"\S+")


def is_fixed_width(start: str) -> bool:
    """Whether it is such a table, and could not be read as plain text."""
    header, *rows = start.split("\n")
    if not re.match(r" *scenario +\S", header) or re.search(r"[,;\t]", start):
        return False
    names = column_names(header)
    gapped = (" " * _WIDTH in row.strip() and len(row.split()) < len(names) for row in rows[:-1])
    return names != header.split() or any(gapped)


def _column_starts(head: list[str], count: int) -> list[int]:
    """From where the rows have characters. If a column is blank in them all, from the usual widths."""
    filled = np.zeros(max(map(len, head)) + 1, int)
    for text in head:
        for word in _WORD.finditer(text):
            filled[word.start() + 1 : word.end() + 1] = 1
    edges = np.flatnonzero(np.diff(filled, append=0))
    if len(edges) == 2 * count:
        return [0, *((edges[1:-1:2] + edges[2::2]) // 2).tolist()]
    return [0, *range(_FIRST_WIDTH, _FIRST_WIDTH + _WIDTH * (count - 1), _WIDTH)]


def _rows(path: Path, starts: list[int]) -> Iterator[Row]:
    for line in filled_lines(path):
        if (cells := line[1].split())[0] == "scenario":
            continue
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
    if len(head) < 2:
        raise BrokenFile(path, "has no line of numbers")
    if (names := column_names(head[0]))[0] != "scenario":
        raise InputError(f"{path} is no table of DIYABC's, whose first column is 'scenario'. Check --format.")
    require_distinct(names, str(path))
    rows = partial(_rows, path, _column_starts(head[1:], len(names)))
    return Sheet(str(path), names, partial(batches_of, rows, path, names), model_column="scenario")
