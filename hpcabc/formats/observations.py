"""Observed statistics, from a file or from Python, matched to a table's by name."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hpcabc.errors import InputError, ShapeError, listing
from hpcabc.formats.arrays import element_names, split_element
from hpcabc.formats.delimited import not_a_number
from hpcabc.formats.grid import Grid, grid_of_file, grid_of_object
from hpcabc.formats.names import NameIndex, clean, require_distinct
from hpcabc.formats.numbers import parse_number
from hpcabc.formats.reading import Reading, reading_as
from hpcabc.rows import Array

_NAME_COLUMNS = ("", "name", "observation", "id", "population", "sample")


@dataclass(frozen=True)
class Observation:
    name: str
    values: Array  # in the order of the statistics asked for
    problem: str | None = None  # why it cannot be used


def _match(grid: Grid, wanted: Sequence[str]) -> list[int]:
    index = NameIndex(grid.names)
    exact = set(grid.names) & set(wanted)
    found = {name: index.find(name) for name in wanted}
    # A column that is one statistic's exact name cannot stand in for another.
    matched = {
        n: at for n, at in found.items() if at is not None and (n in exact or grid.names[at] not in exact)
    }
    if (missing := [name for name in wanted if name not in matched]) or len(set(matched.values())) < len(
        wanted
    ):
        spare = [name for place, name in enumerate(grid.names) if name and place not in matched.values()]
        hint = f" Its other names: {listing(spare)}." if spare else ""
        has_elements = any(split_element(name)[1] for name in (*missing, *spare))
        raise (ShapeError if has_elements else InputError)(
            f"In {grid.origin} there is no value for {listing(missing or wanted)}.{hint} Give it the "
            "table's statistic names, or choose among them with --statistics."
        )
    return list(matched.values())


def _row_names(grid: Grid, used: list[int]) -> list[str]:
    def holds_names(place: int) -> bool:
        cells = [str(row[place]) for row in grid.rows]
        is_text = all(parse_number(cell.replace(",", ".")) is None for cell in cells)
        return any(cells) and (grid.names[place].lower() in _NAME_COLUMNS or is_text)

    column = next(
        (place for place in range(len(grid.names)) if place not in used and holds_names(place)), None
    )
    given = ["" if column is None else clean(str(row[column])) for row in grid.rows]
    names = [name or str(number) for number, name in enumerate(given, 1)]
    require_distinct(names, grid.origin, "observation")
    return names


def read_observations(observed: Any, wanted: Sequence[str], encoding: str | None = None) -> list[Observation]:
    """One for each row. A bad row is marked, not raised, unless no row is good."""
    with reading_as(Reading(encoding), logged=True):
        is_file = isinstance(observed, str | os.PathLike)
        grid = grid_of_file(observed, wanted) if is_file else grid_of_object(observed, wanted)
        columns = _match(grid, wanted)
    observations = []
    for name, row, place in zip(_row_names(grid, columns), grid.rows, grid.places, strict=True):
        cells = [row[column] for column in columns]
        values = [
            float(cell)
            if isinstance(cell, float | np.floating)
            else parse_number(str(cell), decimal_comma=grid.decimal_comma, grouped=grid.grouped)
            for cell in cells
        ]
        problem = None
        for statistic, cell, value in zip(wanted, cells, values, strict=True):
            if value is None:
                problem = problem or not_a_number(place, statistic, str(cell), grid.decimal_comma)
            elif not np.isfinite(value):
                problem = problem or (
                    f"{place}: the statistic '{statistic}' is missing, NaN or infinite. Give its value, "
                    "or leave it out with --statistics."
                )
        observations.append(
            Observation(name, np.array([np.nan if v is None else v for v in values]), problem)
        )
    if all(observation.problem for observation in observations):
        raise InputError(observations[0].problem if observations else f"{grid.origin} has no rows.")
    return observations


def names_elements(location: str | Path, arrays: Sequence[str], encoding: str | None = None) -> bool:
    """Whether the file has the first element of any of these, as an array of up to four dimensions."""
    firsts = [element_names(name, (1,) * dimensions)[0] for name in arrays for dimensions in range(1, 5)]
    try:
        with reading_as(Reading(encoding)):
            index = NameIndex(grid_of_file(location, firsts).names)
    except InputError:
        return False
    return any(index.find(name) is not None for name in firsts)


def observation_identity(observations: Sequence[Observation]) -> list[Any]:
    return [(one.name, one.values.tolist()) for one in observations]
