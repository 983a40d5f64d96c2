"""Streaming a delimited text file. Arrow parses it; lines that Arrow refuses are read one by one."""

import io
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np

from hpcabc.errors import InputError
from hpcabc.formats.decoding import open_text
from hpcabc.formats.layout import LONGEST_LINE, SPACES, Layout, Line, detect_layout, is_surely_cut, split_line
from hpcabc.formats.numbers import MISSING, parse_number
from hpcabc.formats.reading import BrokenFile, current_reading
from hpcabc.formats.sheet import Batch, Sheet

_BATCH_CHARACTERS = 8_000_000
_ROWS_TO_JUDGE_A_CUT = 20
_FIRST_CHARACTERS = 4000

Opener = Callable[[], AbstractContextManager[IO[str]]]


def not_a_number(where: str, name: str, cell: str, decimal_comma: bool) -> str:
    mark = "comma, as elsewhere in the file" if decimal_comma else "point"
    return (
        f"{where}: '{cell[:40]}' in column '{name}' is not a number. Write it with a decimal {mark}, "
        "with no unit, and no thousands separator unless the first rows have one."
    )


def _parse_lines(
    lines: list[Line], layout: Layout, path: Path, columns: Sequence[int], label: int | None
) -> Batch:
    numbers, labels = np.empty((len(lines), len(columns))), []
    for row, line in enumerate(lines):
        cells = layout.cells(line, path)
        values = [
            parse_number(cells[column], decimal_comma=layout.decimal_comma, grouped=layout.grouped)
            for column in columns
        ]
        if None in values:
            column = columns[values.index(None)]
            where = f"{path}, line {line[0]}"
            raise InputError(not_a_number(where, layout.names[column], cells[column], layout.decimal_comma))
        numbers[row] = values
        labels.append("" if label is None else cells[label])
    return numbers, None if label is None else np.array(labels, dtype=object)


def _parse_with_arrow(
    texts: list[str], layout: Layout, columns: Sequence[int], label: int | None
) -> Batch | None:
    """None unless the lines are plain enough for Arrow to read them just as `_parse_lines` would."""
    import pyarrow as pa
    from pyarrow import csv

    if layout.separator == SPACES:
        texts = [" ".join(text.split()) for text in texts]
    width = len(layout.names) + (len(layout.sample[0]) > len(layout.names))
    unnamed = [place for place in range(1, width) if place >= len(layout.names) or not layout.names[place]]
    types = {str(place): pa.float64() for place in (*columns, *unnamed)}
    types |= {} if label is None else {str(label): pa.string()}
    try:
        table = csv.read_csv(
            io.BytesIO("\n".join(texts).encode()),
            csv.ReadOptions(
                column_names=list(map(str, range(width))), block_size=4 * LONGEST_LINE, use_threads=False
            ),
            csv.ParseOptions(delimiter=layout.separator),
            csv.ConvertOptions(
                column_types=types,
                include_columns=list(types),
                null_values=MISSING,
                decimal_point="," if layout.decimal_comma else ".",
            ),
        )
    except pa.ArrowInvalid:
        return None
    if len(table) != len(texts) or any(table[str(place)].null_count < len(table) for place in unnamed):
        return None
    numbers = np.empty((len(table), len(columns)))
    for place, column in enumerate(columns):
        numbers[:, place] = table[str(column)].to_numpy()
    return numbers, None if label is None else table[str(label)].to_numpy()


def _sign_of_cut(last: Line, earlier: list[Line], layout: Layout, path: Path) -> str | None:
    """A file may end without a line break; but not in a short line, or a value shorter than all above it."""
    cells, width = split_line(last[1], layout.separator), len(layout.names)
    if "\0" in last[1]:
        return "the file is cut short"
    if len(cells) < width:
        return f"{len(cells)} fields where {width} are expected, so the file seems cut"
    lengths = [len(layout.cells(line, path)[-1]) for line in earlier[-200:]]
    is_short = len(lengths) + 1 >= _ROWS_TO_JUDGE_A_CUT and len(cells[width - 1]) < min(lengths)
    return "the file seems cut within its last value" if is_short or is_surely_cut(last[1]) else None


def _batches(
    path: Path, opener: Opener, layout: Layout, columns: Sequence[int], label: int | None
) -> Iterator[Batch]:
    with opener() as file:
        for _ in range(layout.first_data_line - 1):
            file.readline(LONGEST_LINE)
        first = layout.first_data_line
        earlier: list[Line] = []
        while text := file.read(_BATCH_CHARACTERS):
            texts = (text + file.readline(LONGEST_LINE)).split("\n")
            if len(texts[-1]) >= LONGEST_LINE:
                raise InputError(f"{path}, line {first + len(texts) - 1}: over {LONGEST_LINE:,} characters.")
            lines = [line for line in enumerate(texts, first) if not layout.skips(line[1])]
            first += len(texts) - 1
            earlier = earlier[-200:] + lines[-201:]
            is_open = lines and lines[-1][0] == first
            cut = _sign_of_cut(lines[-1], earlier[:-1], layout, path) if is_open else None
            if lines := lines[:-1] if cut else lines:
                quick = _parse_with_arrow([text for _, text in lines], layout, columns, label)
                batch = quick or _parse_lines(lines, layout, path, columns, label)
                layout.cells(lines[-1], path)  # a line of totals would be here, and Arrow takes it for a row
                yield batch
            if cut:
                raise BrokenFile(
                    path, cut, "Remove that line, or end it with a line break if it is whole.", first
                )
    if not earlier:
        raise BrokenFile(path, "has no line of numbers", "It needs a header, then one row on each line.")


def _layout_of(path: Path, opener: Opener) -> tuple[Layout, frozenset[int]]:
    """With its columns of text. A file that begins with the same header as the last needs no second look."""
    reading = current_reading()
    with opener() as file:
        header, start = file.readline(LONGEST_LINE), file.read(_FIRST_CHARACTERS)
    if reading.last_layout and reading.last_layout[0] == header:
        layout = reading.last_layout[1]
        if layout.separator == "," or "," not in start:
            return reading.last_layout[1:]
    with opener() as file:
        layout = detect_layout(file, path)
    text_columns = frozenset(place for place in range(len(layout.names)) if layout.is_text(place))
    layout = replace(layout, sample=layout.sample[:1])  # an import may hold thousands of files open like this
    if (
        (layout.header_line, layout.first_data_line) == (1, 2)
        and not layout.decimal_comma
        and not layout.grouped
    ):
        reading.last_layout = header, layout, text_columns
    return layout, text_columns


def open_delimited(path: Path, opener: Opener | None = None) -> Sheet:
    """`opener` gives the text of a file that holds it in another form."""
    opener = opener or partial(open_text, path, salvage=True)
    layout, text_columns = _layout_of(path, opener)
    return Sheet(str(path), layout.names, partial(_batches, path, opener, layout), text_columns, layout.named)
