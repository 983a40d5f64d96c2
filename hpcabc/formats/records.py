"""What the readers of text that is not delimited share: lines that may end in a cut, and rows of cells."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np

from hpcabc.errors import InputError
from hpcabc.formats.decoding import open_text
from hpcabc.formats.delimited import not_a_number
from hpcabc.formats.frames import BATCH_VALUES
from hpcabc.formats.layout import LONGEST_LINE, Line, is_surely_cut
from hpcabc.formats.numbers import parse_number
from hpcabc.formats.reading import BrokenFile
from hpcabc.formats.sheet import Batch

Row = tuple[int, list[str]]  # the number of its line, and its cells


def filled_lines(path: Path) -> Iterator[Line]:
    """Each keeps its line break, if it has one."""
    with open_text(path, salvage=True) as file:
        for number, text in enumerate(iter(lambda: file.readline(LONGEST_LINE), ""), 1):
            if len(text) == LONGEST_LINE:
                raise InputError(f"{path}, line {number}: over {LONGEST_LINE:,} characters. Check the file.")
            if not text.endswith("\n") and is_surely_cut(text):
                raise cut_in(path, number)
            if text.strip():
                yield number, text


def cut_in(path: Path, line: int) -> BrokenFile:
    return BrokenFile(path, "the file seems cut", line=line)


def misfit(path: Path, line: Line, found: int, wanted: int) -> InputError:
    if found < wanted and not line[1].endswith("\n"):
        return cut_in(path, line[0])
    return InputError(
        f"{path}, line {line[0]}: {found} fields where {wanted} are expected. Mend or remove it."
    )


def _numbers(row: Row, path: Path, names: list[str], columns: Sequence[int]) -> list[float | None]:
    values = [parse_number(row[1][column]) for column in columns]
    if None in values:
        column = columns[values.index(None)]
        raise InputError(not_a_number(f"{path}, line {row[0]}", names[column], row[1][column], False))
    return values


def batches_of(
    rows: Callable[[], Iterator[Row]], path: Path, names: list[str], columns: Sequence[int], label: int | None
) -> Iterator[Batch]:
    stream, broken = rows(), None
    while not broken:
        numbers, labels = [], []
        try:
            for row in itertools.islice(stream, 1 + BATCH_VALUES // 8 // len(names)):
                numbers.append(_numbers(row, path, names, columns))
                labels.append(row[1][label or 0])
        except BrokenFile as error:
            broken = error
        if not numbers:
            break
        yield np.array(numbers, float), None if label is None else np.array(labels, dtype=object)
    if broken:
        raise broken
