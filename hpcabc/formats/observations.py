"""Observed statistics, from a file or from Python, matched to a table's by name."""

import itertools
import math
import os
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, overload

import numpy as np

from hpcabc.arrays import element_names, split_element
from hpcabc.errors import InputError, ShapeError, listing
from hpcabc.formats.grid import Grid, grid_of_file, grid_of_object, grids_of_long_text
from hpcabc.formats.names import NameIndex, clean, require_distinct
from hpcabc.formats.numbers import parse_number
from hpcabc.formats.reading import Reading, reading_as
from hpcabc.raw_data import Layout, RawData, Records
from hpcabc.rows import Array

_NAME_COLUMNS = ("", "name", "observation", "id", "population", "sample")


@dataclass(frozen=True)
class Observation:
    name: str
    values: Array  # in the order of the statistics asked for; NaN where one is missing
    problem: str | None = None  # why it cannot be used
    names: list[str] | None = None  # of the values, where they are not just those statistics
    places: RawData | None = None  # their positions, as sets and series; or with a row for each outcome
    layout: Layout | None = None

    @property
    def given(self) -> RawData:
        """In the order given, and with any blank records."""
        places = self.places or RawData(np.arange(len(self.values))[None], [])
        values = np.r_[self.values, 0]
        arrays = [
            own._replace(values=values[np.where(own.present[:, :, None], own.values, -1)])
            for own in places.arrays
        ]
        return RawData(values[places.plain], arrays)

    @cached_property
    def data(self) -> RawData | None:
        """As a fit takes them. None for a single outcome of plain statistics."""
        if self.layout:
            return self.layout.in_fixed_order(self.layout.without_blanks(self.given))
        return self.places and self.given

    def without(self, places: Sequence[int]) -> "Observation":
        return replace(
            self, values=np.where(np.isin(np.arange(len(self.values)), places), np.nan, self.values)
        )

    def with_plain(self, kept: Array) -> "Observation":
        """With only these of the plain statistics."""
        if not self.places:
            return replace(self, values=self.values[kept])
        return replace(self, places=replace(self.places, plain=self.places.plain[:, kept]))

    def named(self, statistics: Sequence[str]) -> dict[str, float]:
        """Those that are present."""
        pairs = zip(self.names or statistics, self.values.tolist(), strict=True)
        return {name: value for name, value in pairs if not math.isnan(value)}

    def missing(self, statistics: Sequence[str]) -> list[str]:
        return [(self.names or statistics)[place] for place in np.flatnonzero(np.isnan(self.values)).tolist()]


@dataclass(frozen=True, eq=False)
class Observations(Sequence[Observation]):
    """Of plain statistics, in far less room than a list of them."""

    names: list[str]
    values: Array
    problems: list[str | None]

    def __len__(self) -> int:
        return len(self.names)

    @overload
    def __getitem__(self, key: int) -> Observation: ...

    @overload
    def __getitem__(self, key: slice) -> "Observations": ...

    def __getitem__(self, key: int | slice) -> "Observation | Observations":
        kind: Any = Observations if isinstance(key, slice) else Observation
        return kind(self.names[key], self.values[key], self.problems[key])


def matched_columns(grid: Grid, wanted: Sequence[str]) -> list[int]:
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


def _name_column(grid: Grid, used: Collection[int]) -> int | None:
    def holds_names(place: int) -> bool:
        cells = [str(row[place]) for row in grid.rows]
        is_text = all(parse_number(cell.replace(",", ".")) is None for cell in cells)
        return any(cells) and (grid.names[place].lower() in _NAME_COLUMNS or is_text)

    return next((place for place in range(len(grid.names)) if place not in used and holds_names(place)), None)


def _names_in(grid: Grid, column: int | None, first: int) -> list[str]:
    """A row with no name gets its number."""
    given = ("" if column is None else clean(str(row[column])) for row in grid.rows)
    return [name or str(number) for number, name in enumerate(given, first)]


def row_names(grid: Grid, used: Collection[int]) -> list[str]:
    require_distinct(names := _names_in(grid, _name_column(grid, used), 1), grid.origin, "observation")
    return names


def _observation(name: str, grid: Grid, row: int, columns: list[int], wanted: Sequence[str]) -> Observation:
    try:
        values = grid.numbers(row, columns)
    except InputError as problem:
        return Observation(name, np.full(len(wanted), np.nan), str(problem))
    problems = [
        f"{grid.places[row]}: the statistic '{wanted[place]}' is infinite. Give its value, or else NA."
        for place in np.flatnonzero(np.isinf(values)).tolist()
    ]
    if (gaps := np.isnan(values)).all():
        problems.append(
            f"{grid.places[row]}: every statistic is missing or NaN ({listing(wanted)}). Give at least one."
        )
    values[gaps] = np.nan  # without any sign, since seeds follow from the values' bits
    return Observation(name, values, next(iter(problems), None))


def unless_all_bad(observations: Sequence[Observation], grid: Grid) -> Sequence[Observation]:
    if all(observation.problem for observation in observations):
        raise InputError(observations[0].problem if observations else f"{grid.origin} has no rows.")
    return observations


def _grid(observed: Any, wanted: Sequence[str], whole: Sequence[str]) -> Grid:
    """Values without names are those of the chosen statistics, or else of all."""
    read = grid_of_file if isinstance(observed, str | os.PathLike) else grid_of_object
    try:
        return read(observed, wanted)
    except ShapeError:
        if len(whole) <= len(wanted):
            raise
        return read(observed, whole)


def read_observations(
    observed: Any, wanted: Sequence[str], encoding: str | None = None, whole: Sequence[str] = ()
) -> Sequence[Observation]:
    """One for each row. A bad row is marked, not raised, unless no row is good."""
    names, values, problems = list[str](), bytearray(), list[str | None]()
    with reading_as(Reading(encoding), logged=True):
        grids = grids_of_long_text(observed, wanted) if isinstance(observed, str | os.PathLike) else iter(())
        first = next(grids, None) or _grid(observed, wanted, whole)
        columns = matched_columns(first, wanted)
        name_column = _name_column(first, set(columns))
        for grid in itertools.chain([first], grids):
            names += _names_in(grid, name_column, len(names) + 1)
            for row in range(len(grid.rows)):
                one = _observation("", grid, row, columns, wanted)
                values += one.values.tobytes()
                problems.append(one.problem)
    require_distinct(names, first.origin, "observation")
    return unless_all_bad(
        Observations(names, np.frombuffer(values).reshape(-1, len(wanted)), problems), first
    )


def as_one(observations: Sequence[Observation], statistics: Sequence[str]) -> Observation:
    """Independent outcomes of one system."""
    for one in observations:
        if one.problem:
            raise InputError(one.problem)
    if len(observations) == 1:
        return observations[0]
    names = [f"{name} in {one.name}" for one in observations for name in one.names or statistics]
    starts, each = np.cumsum([0, *(len(one.values) for one in observations)]), []
    for one, start in zip(observations, starts, strict=False):
        own = one.places or RawData(np.arange(len(one.values))[None], [])
        each.append(RawData(own.plain + start, [Records(at + start, count) for at, count in own.arrays]))
    values = np.concatenate([one.values for one in observations])
    return Observation("together", values, None, names, RawData.join(each), observations[0].layout)


def names_elements(location: str | Path, arrays: Sequence[str], encoding: str | None = None) -> bool:
    """Whether the file has the first element of any of these, as an array of up to four dimensions."""
    firsts = [element_names(name, (1,) * dimensions)[0] for name in arrays for dimensions in range(1, 5)]
    try:
        with reading_as(Reading(encoding)):
            index = NameIndex(grid_of_file(location, firsts).names)
    except InputError:
        return False
    return any(index.find(name) is not None for name in firsts)


def observation_identity(observations: Sequence[Observation]) -> Iterator[Any]:
    for one in observations:
        values = [None if math.isnan(value) else value for value in one.values.tolist()]
        yield one.name, values, *([one.names] if one.names else [])
