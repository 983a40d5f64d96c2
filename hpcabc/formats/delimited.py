"""Streaming a delimited text file. Arrow parses it; lines that Arrow refuses are read one by one."""

import io
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from hpcabc.errors import InputError
from hpcabc.formats.decoding import open_text
from hpcabc.formats.layout import LONGEST_LINE, SPACES, Layout, Line, detect_layout
from hpcabc.formats.names import clean
from hpcabc.formats.numbers import MISSING, parse_number
from hpcabc.formats.sheet import Batch, Sheet

_BATCH_CHARACTERS = 8_000_000
_ROWS_TO_JUDGE_A_CUT = 20


def not_a_number(where: str, name: str, cell: str, decimal_comma: bool) -> str:
    mark = "comma, as elsewhere in the file" if decimal_comma else "point"
    return (
        f"{where}: '{cell[:40]}' in column '{name}' is not a number. Write it with a decimal {mark}, "
        "with no unit or thousands separator."
    )


def _parse_lines(
    lines: list[Line], layout: Layout, path: Path, columns: Sequence[int], label: int | None
) -> Batch:
    numbers, labels = np.empty((len(lines), len(columns))), []
    for row, line in enumerate(lines):
        cells = layout.cells(line, path)
        values = [parse_number(cells[column], decimal_comma=layout.decimal_comma) for column in columns]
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


def _refuse_if_cut(lines: list[Line], layout: Layout, path: Path) -> None:
    """A file may end without a line break; but not in a value shorter than all those above it."""
    lengths = [len(layout.cells(line, path)[-1]) for line in lines[-200:]]
    if len(lengths) >= _ROWS_TO_JUDGE_A_CUT and lengths[-1] < min(lengths[:-1]):
        raise InputError(
            f"{path}, line {lines[-1][0]}: the file seems cut within its last value. Remove that line, "
            "or end it with a line break if it is whole."
        )


def _batches(path: Path, layout: Layout, columns: Sequence[int], label: int | None) -> Iterator[Batch]:
    with open_text(path) as file:
        for _ in range(layout.first_data_line - 1):
            file.readline()
        first = layout.first_data_line
        earlier: list[Line] = []
        while text := file.read(_BATCH_CHARACTERS):
            texts = (text + file.readline(LONGEST_LINE)).split("\n")
            if len(texts[-1]) >= LONGEST_LINE:
                raise InputError(f"{path}, line {first + len(texts) - 1}: over {LONGEST_LINE:,} characters.")
            lines = [line for line in enumerate(texts, first) if not layout.skips(line[1])]
            first += len(texts) - 1
            if not lines:
                continue
            earlier = earlier[-200:] + lines[-200:]
            if lines[-1][0] == first:
                _refuse_if_cut(earlier, layout, path)
            quick = _parse_with_arrow([text for _, text in lines], layout, columns, label)
            numbers, labels = quick or _parse_lines(lines, layout, path, columns, label)
            layout.cells(lines[-1], path)  # a line of totals would be here, and Arrow takes it for a row
            yield (
                numbers,
                None if labels is None else np.array([clean(cell) for cell in labels], dtype=object),
            )


def open_delimited(path: Path) -> Sheet:
    with open_text(path) as file:
        layout = detect_layout(file, path)
    text_columns = frozenset(place for place in range(len(layout.names)) if layout.is_text(place))
    layout = replace(layout, sample=layout.sample[:1])  # an import may hold thousands of files open like this
    return Sheet(str(path), layout.names, partial(_batches, path, layout), text_columns, layout.named)
