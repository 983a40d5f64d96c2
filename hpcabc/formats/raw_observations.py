"""Observed sets and series, of any length: a row for each observation, or a row for each record."""

import os
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from hpcabc.arrays import Shape, split_element
from hpcabc.errors import InputError, listing, log
from hpcabc.formats.grid import Grid, grid_of_file, grid_of_object
from hpcabc.formats.names import NameIndex, clean
from hpcabc.formats.observations import Observation, matched_columns, row_names, unless_all_bad
from hpcabc.formats.reading import Reading, reading_as
from hpcabc.formats.structure import elements_of, layout_of
from hpcabc.raw_data import Layout, RawArray, RawData, Records
from hpcabc.rows import Array

_GROUPING = "observation"  # the column that tells which observation a record belongs to


def _by_observation(grid: Grid, array: RawArray) -> Array | None:
    """Records by values: the columns of a grid that has a row for each observation. None if it has not."""
    elements, width = elements_of(array.name, grid.names), array.columns.shape[1]
    records = sorted({index[0] for index in elements})
    if not elements or (width > 1 and len(records) == len(elements) == width):
        return None
    if len(records) * width != len(elements) or records[-1] - records[0] >= len(records):
        raise InputError(
            f"In {grid.origin}, '{array.name}' lacks some of its columns, or has others. Give {width} for "
            "each record, and number the records without a break."
        )
    return np.array([elements[index] for index in sorted(elements)]).reshape(-1, width)


def _by_record(grid: Grid, array: RawArray, is_alone: bool) -> list[int]:
    """The columns of its values, in a grid that has a row for each record."""
    elements, width = elements_of(array.name, grid.names), array.columns.shape[1]
    if width == 1 and (place := NameIndex(grid.names).find(array.name)) is not None:
        return [place]
    if len(elements) == width:
        return [elements[index] for index in sorted(elements)]
    others = [place for place, name in enumerate(grid.names) if name and name.lower() != _GROUPING]
    if len(others) > width:  # such as remarks
        others = [place for place in others if any(re.search(r"\d", str(row[place])) for row in grid.rows)]
    if is_alone and len(others) == width:
        if width > 1:
            log.info(f"Each record is read in the order {listing(grid.names[at] for at in others)}.")
        return others
    wanted = [array.name] if width == 1 else [f"{array.name}[{place}]" for place in range(width)]
    raise InputError(
        f"In {grid.origin} there are no records of '{array.name}'. Its names: {listing(grid.names)}. Give a "
        f"row for each record under {listing(wanted)}, or a row for each observation under the table's names."
    )


def _chosen(values: Array, used: Array) -> Array:
    """`used` is the table's records by values. Any further records go as its last one does."""
    values = values.reshape(-1, used.shape[1])
    records = used[np.minimum(np.arange(len(values)), len(used) - 1)].any(axis=1)
    return values[records][:, used.any(axis=0)]


def _checked(values: Array, array: RawArray, place: str) -> Array:
    """Blank records beyond both the table's length and the last value only fill up a row of the file."""
    for record in np.flatnonzero(np.isinf(values).any(axis=1)):
        raise InputError(
            f"{place}: record {record + 1} of '{array.name}' has an infinite value. Give that value, or NA."
        )
    last = max(np.flatnonzero(~np.isnan(values).all(axis=1)), default=-1)
    return values[: max(last + 1, len(array.columns))]


def _element_names(array: RawArray, records: int, table: Sequence[str]) -> Iterator[str]:
    """The table's own, and more like them."""
    inner: list[Shape] = [split_element(table[column])[1][1:] for column in array.columns[0]]
    for record in range(records):
        if record < len(array.columns):
            yield from (table[column] for column in array.columns[record])
        else:
            last = split_element(table[array.columns[-1, 0]])
            number = record + 1 - len(array.columns) + (last[1][0] if last[1] else len(array.columns))
            for index in inner:
                yield array.name + (
                    "".join(f"[{at}]" for at in (number, *index)) if last[1] else f"({number})"
                )


def _observation(
    name: str,
    grid: Grid,
    rows: list[int],
    columns: list[Array],
    layout: Layout,
    table: Sequence[str],
    used: list[Array],
) -> Observation:
    """`columns` are those of the plain statistics, and then those of each array."""
    place = grid.places[rows[0]] if len(rows) == 1 else f"{grid.origin}, observation '{name}'"
    try:
        plain, *others = (
            np.array([grid.numbers(row, own.ravel().tolist()) for row in rows]) for own in columns
        )
        for statistic, values in zip(layout.plain_names, plain.T, strict=True):
            if len(given := np.unique(values[~np.isnan(values)])) > 1 or np.isinf(given).any():
                raise InputError(
                    f"{place}: the statistic '{statistic}' needs one finite value. Give it that, or NA."
                )
        arrays = [
            _checked(_chosen(values, own), array, place)
            for values, own, array in zip(others, used, layout.arrays, strict=True)
        ]
        if all(np.isnan(own).all() for own in (plain, *arrays)):
            raise InputError(f"{place}: there are no records. Give at least one.")
    except InputError as problem:
        return Observation(name, np.zeros(0), str(problem))
    plain, pairs = np.fmax.reduce(plain), list(zip(arrays, layout.arrays, strict=True))
    names = [element for values, array in pairs for element in _element_names(array, len(values), table)]
    values, records, start = np.concatenate([*map(np.ravel, arrays), plain]), [], 0
    values[np.isnan(values)] = np.nan  # without any sign, since seeds follow from the values' bits
    for own in arrays:
        positions = start + np.arange(max(len(own), 1) * own.shape[1]).reshape(1, -1, own.shape[1])
        records.append(Records(positions, np.array([len(own)])))
        start += own.size
    places = RawData(start + np.arange(len(plain))[None], records)
    return Observation(name, values, None, [*names, *layout.plain_names], places, layout)


def read_raw_observations(
    observed: Any,
    layout: Layout,
    table: Sequence[str],
    encoding: str | None = None,
    whole: Sequence[str] = (),
) -> Sequence[Observation]:
    """`table` has the names that the layout is of. Its arrays are given in full, as they are in `whole`."""
    structure, whole = {array.name: array.kind for array in layout.arrays}, whole or table
    needed = {*table, *(whole[place] for name in structure for place in elements_of(name, whole).values())}
    given = [name for name in whole if name in needed]
    full = layout_of(structure, given) or layout
    used = [np.isin(given, table)[array.columns] for array in full.arrays]
    with reading_as(Reading(encoding), logged=True):
        is_file = isinstance(observed, str | os.PathLike)
        grid = (grid_of_file if is_file else grid_of_object)(observed, given, full)
    plain = np.array(matched_columns(grid, layout.plain_names), int)
    wide = [own for array in full.arrays if (own := _by_observation(grid, array)) is not None]
    groups: dict[str, list[int]] = {}
    if len(wide) == len(layout.arrays):
        columns, taken = [plain, *wide], {place for own in (plain, *wide) for place in own.flat}
        groups = {name: [row] for row, name in enumerate(row_names(grid, taken))}
    else:
        columns = [
            plain,
            *(np.array(_by_record(grid, array, layout.is_one_array)) for array in full.arrays),
        ]
        grouping = NameIndex(grid.names).find(_GROUPING)
        for row, cells in enumerate(grid.rows):
            groups.setdefault("1" if grouping is None else clean(str(cells[grouping])), []).append(row)
    return unless_all_bad(
        [_observation(name, grid, rows, columns, layout, table, used) for name, rows in groups.items()], grid
    )
