"""A simulator's sets and series, whose length may differ from row to row. The table pads them with NaN."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from hpcabc.arrays import Shape, Shapes, column_names
from hpcabc.errors import InputError, listing
from hpcabc.formats.structure import padded_rows
from hpcabc.job.loading import Job
from hpcabc.raw_data import Layout
from hpcabc.rows import Array
from hpcabc.simulators.protocol import RowFailure


class ArraysFound(InputError):
    """The statistics have other shapes than was assumed. No row with those has been stored yet."""

    def __init__(self, shapes: Shapes, names: list[str] | None = None) -> None:
        """`names` are those that a summary gave, where none were known."""
        super().__init__(shapes, names)
        self.shapes, self.names = shapes, names

    def added_to(self, job: Job) -> Job:
        return replace(job, shapes=self.shapes, found_statistics=self.names or job.found_statistics)

    def __str__(self) -> str:
        columns = listing(column_names(self.shapes, self.shapes))
        return (
            f"The simulator returns arrays, so its statistics are {columns}. "
            "Give the observation under those names, or give each array as a list."
        )


class LongerArray(ArraysFound):
    """A set or series has more records than there are columns for."""


def widest(first: Shapes, second: Shapes) -> Shapes:
    return {name: max(shape, second.get(name, ())) for name, shape in first.items()}


def _as_records(value: Any) -> Array:
    """A mapping has a column for each value of a record, as a data frame does."""
    if isinstance(value, dict):
        return np.column_stack(list(value.values())).astype(float)
    return np.atleast_1d(np.asarray(value, dtype=float))


def read_records(name: str, value: Any, lead: Shape, known: Shape | None) -> Array:
    """Rows by records by any further axes. `lead` has the number of rows, if they come in a batch."""
    try:
        if lead and getattr(value, "dtype", object) is not object and value.dtype.kind in "fiub":
            rows = np.asarray(value, float)
        else:
            rows = padded_rows(list(map(_as_records, value if lead else [value])))
    except (TypeError, ValueError) as error:
        raise RowFailure(f"'{name}' is not an array of numbers: {error}") from None
    if rows.ndim < 2 or len(rows) != math.prod(lead):
        raise InputError(
            f"The simulator returned shape {rows.shape} for '{name}', in a batch of {lead[0]} rows. "
            "Give an array of records for each row."
        )
    if known is None or rows.shape[2:] == known[1:]:
        return rows
    if rows.size and (rows.ndim > 2 or rows.shape[1] != math.prod(known[1:])):  # or it is a single record
        raise InputError(
            f"The simulator returned records of shape {rows.shape[2:]} for '{name}', where the table's have "
            f"{known[1:]}. The first axis counts the records, and only that may change from row to row."
        )
    return rows.reshape(len(rows), min(1, rows.size), *known[1:])


def room_for(records: int, most: int | None) -> int:
    """A power of two, so that a table's final width does not depend on the order of its rows."""
    return most or 1 << (records - 1).bit_length()


def with_room(rows: Array, room: int, most: int | None) -> Array:
    """A row with more than `most` records is infinite, and so fails."""
    padded = np.full((len(rows), room, *rows.shape[2:]), np.nan)
    padded[:, : rows.shape[1]] = rows[:, :room]
    if most:
        padded[~np.isnan(rows[:, most:]).all(axis=tuple(range(1, rows.ndim)))] = np.inf
    return padded


def _fault_of(layout: Layout, row: Array, largest: float) -> str | None:
    """Why a row is not whole, if that lies in its records."""
    for array in layout.arrays:
        values = row[array.columns]
        if (np.abs(values) > largest).any():
            return f"'{array.name}' is infinite, or longer than max_records"
        alone = Layout([array], layout.plain[:0], [])
        if not np.isnan(values).all() and not alone.whole(np.where(np.isinf(row), 0, row)[None])[0]:
            return f"'{array.name}' has a NaN in a record, or before the end of its series"
    return (
        None if len(layout.plain) else f"'{layout.arrays[0].name}' is empty, and there is no other statistic"
    )


def faults(
    statistics: Array, names: list[str], layout: Layout | None, largest: float
) -> dict[int, RowFailure]:
    """By the offsets of the rows that cannot be stored. Absent records are no fault."""
    storable = np.abs(statistics) <= largest
    whole = storable.all(axis=1)
    if layout:
        whole = layout.whole(statistics) & (storable | np.isnan(statistics)).all(axis=1)
        storable[:, np.setdiff1d(range(storable.shape[1]), layout.plain)] = True
    found = {}
    for offset in np.flatnonzero(~whole).tolist():
        reason = layout and _fault_of(layout, statistics[offset], largest)
        name = names[storable[offset].argmin()]
        found[offset] = RowFailure(reason or f"the statistic '{name}' is NaN or infinite")
    return found
