"""A file of observed data, as a summary function gets it."""

import os
from typing import Any

import numpy as np

from hpcabc.arrays import gathered
from hpcabc.formats.decoding import read_text
from hpcabc.formats.grid import Grid, grid_of_file, grid_of_records
from hpcabc.formats.names import clean
from hpcabc.formats.numbers import parse_number
from hpcabc.formats.opening import format_of, open_sheet, split_member
from hpcabc.formats.workbooks import workbook_text
from hpcabc.rows import Array


def _column(grid: Grid, place: int) -> Array:
    """Text, if that is most of what it holds. Otherwise a cell that is no number is refused."""
    texts = [clean(str(row[place])) for row in grid.rows]
    if 2 * sum(parse_number(text.replace(",", ".")) is None for text in texts) > sum(map(bool, texts)):
        return np.array(texts)
    return np.concatenate([grid.numbers(row, [place]) for row in range(len(texts))])


def read_data(location: os.PathLike[str]) -> Any:
    """Its columns by name, which are numbers if it has one row. With no names, an array."""
    path, member = split_member(os.fspath(location))
    if (kind := format_of(path)) in (None, "excel"):
        grid, is_named = grid_of_records(workbook_text(path, member) if kind else read_text(path), path)
    elif not (sheet := open_sheet(os.fspath(location))).named:
        return np.concatenate(
            [values for values, _ in sheet.read(list(range(len(sheet.names))), None)]
        ).squeeze()
    else:
        grid, is_named = grid_of_file(os.fspath(location), []), True
    columns = {name: _column(grid, place) for place, name in enumerate(grid.names) if name}
    if not is_named:
        return np.column_stack(list(columns.values())).squeeze()
    if len(grid.rows) == 1:
        return gathered({name: values[0] for name, values in columns.items()})
    return gathered(columns)
