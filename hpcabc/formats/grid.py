"""Observed values as cells under names, from any kind of file or from Python."""

import io
import itertools
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np

from hpcabc.arrays import Shapes, element_names, shapes_in
from hpcabc.errors import InputError, ShapeError, listing
from hpcabc.formats import frames
from hpcabc.formats.decoding import open_text, read_text
from hpcabc.formats.delimited import not_a_number
from hpcabc.formats.layout import Layout as TextLayout
from hpcabc.formats.layout import Line, detect_layout, is_blank, is_comment, numbered_lines
from hpcabc.formats.names import NameIndex, clean, require_distinct
from hpcabc.formats.numbers import parse_number
from hpcabc.formats.opening import format_of, open_sheet, split_member
from hpcabc.formats.r_files import read_r_objects
from hpcabc.formats.structure import array_columns, elements_of
from hpcabc.formats.workbooks import workbook_text
from hpcabc.raw_data import Layout
from hpcabc.rows import Array

_LONG_TEXT_BYTES, _CELLS_AT_ONCE = 1_000_000, 100_000
_PAIR = re.compile(r'\s*"?([^"\t=:,;]+?)"?(?:\s*[\t=:,;]\s*|\s+)"?([^\s"=:;]+?)"?[\s,;]*')


@dataclass(frozen=True)
class Grid:
    """Cells under column names, before anything is known of which matter."""

    origin: str
    names: list[str]
    rows: Sequence[Sequence[Any]]
    places: list[str]  # of each row, for messages
    decimal_comma: bool = False
    grouped: bool = False

    def numbers(self, row: int, columns: Sequence[int]) -> Array:
        """NaN for those that are missing."""
        values, cells = np.empty(len(columns)), self.rows[row]
        for place, column in enumerate(columns):
            value = cell = cells[column]
            if not isinstance(cell, float | np.floating):
                value = parse_number(str(cell), decimal_comma=self.decimal_comma, grouped=self.grouped)
            if value is None:
                raise InputError(
                    not_a_number(self.places[row], self.names[column], str(cell), self.decimal_comma)
                )
            values[place] = value
        return values


def _as_pairs(text: str, origin: str, wanted: Sequence[str], raw: Layout | None) -> Grid | None:
    """One observation as `name value` lines, if that is what the text is."""
    lines = [line for line in text.split("\n") if not is_blank(line) and not is_comment(line)]
    lines = [re.sub(r"(\s)\s+", r"\1", line.strip()) for line in lines]  # or the pattern would take for ever
    pairs = [
        (clean(found[1]), found[2]) for line in lines if len(line) < 400 and (found := _PAIR.fullmatch(line))
    ]
    pairs = [pair for pair in pairs if re.search(r"\d", pair[1]) or parse_number(pair[1]) is not None]
    if raw:  # or a header of fewer records than the table has could pass for a name and its value
        pairs = [pair for pair in pairs if parse_number(pair[1].replace(",", ".")) is not None]
    index, names = NameIndex(wanted), [name for name, _ in pairs]
    records = {
        place for array in (raw.arrays if raw else ()) for place in elements_of(array.name, names).values()
    }
    pairs = [pair for place, pair in enumerate(pairs) if index.find(pair[0]) is not None or place in records]
    if not pairs:
        return None
    require_distinct([name for name, _ in pairs], origin, "statistic")
    values = [value for _, value in pairs]
    commas = [value for value in values if "," in value]
    # In "a,1,5" the commas may separate two observations.
    sure = any(not re.fullmatch(r"-?[1-9]\d{0,2},\d{3}", value) for value in commas) and bool(
        re.search(r"[;\t=:]|\w +-?\d", text)
    )
    if commas and not sure:
        raise InputError(
            f"In {origin}, '{commas[0]}' may be one number or two. Use decimal points, and give several "
            "observations as rows under a header."
        )
    return Grid(origin, [name for name, _ in pairs], [values], [origin], sure)


def _require_every_line(
    text: str, path: Path, layout: TextLayout, rows: list[Line], name: str, *, has_order: bool
) -> None:
    """In a single column, a record that is blank or garbled looks just like a line to be skipped."""
    lines, first = dict(enumerate(text.split("\n")[: rows[-1][0]], 1)), layout.header_line or rows[0][0]
    skipped = sorted(lines.keys() - {layout.header_line, *(number for number, _ in rows)})
    is_own_name = NameIndex(layout.names).find(name) is not None
    for number in (number for number in skipped if not is_comment(lines[number])):
        if is_blank(lines[number]) and not (has_order and number > first):
            continue
        if number > first or not is_own_name:  # or it is a title
            number = max(number, layout.header_line)
            raise InputError(
                f"{path}, line {number}: '{lines[number].strip()[:60]}' is not a number. Give the name "
                f"{name}, and then one number on every line."
            )


def _require_text(text: str, path: Path) -> None:
    if "\0" in text:
        raise InputError(f"{path} holds zero bytes, so it was cut or is not text. Save it again.")


def _data_lines(file: IO[str], layout: TextLayout, path: Path) -> Iterator[Line]:
    lines = numbered_lines(file, path)
    return (line for line in lines if line[0] >= layout.first_data_line and not layout.skips(line[1]))


def _of_lines(lines: list[Line], layout: TextLayout, path: Path) -> Grid:
    rows, places = (
        [layout.cells(line, path) for line in lines],
        [f"{path}, line {number}" for number, _ in lines],
    )
    return Grid(str(path), layout.names, rows, places, layout.decimal_comma, layout.grouped)


def grids_of_long_text(location: Any, wanted: Sequence[str]) -> Iterator[Grid]:
    """A few thousand rows at a time. There are none for a short file, or one without these names above it."""
    path, _ = split_member(location)
    if format_of(path) is not None or not path.is_file() or path.stat().st_size < _LONG_TEXT_BYTES:
        return
    with open_text(path) as file:
        layout = detect_layout(file, path)
    index = NameIndex(layout.names)
    if not layout.named or any(index.find(name) is None for name in wanted):
        return
    with open_text(path) as file:
        lines = _data_lines(file, layout, path)
        while some := list(itertools.islice(lines, 1 + _CELLS_AT_ONCE // len(layout.names))):
            _require_text("".join(text for _, text in some), path)
            yield _of_lines(some, layout, path)


def _from_text(text: str, path: Path, wanted: Sequence[str], raw: Layout | None) -> Grid:
    _require_text(text, path)
    is_table = False  # whose rows may have names like those of statistics
    try:
        layout = detect_layout(io.StringIO(text), path)
        index = NameIndex(layout.names)
        if not layout.named and not (raw and raw.is_one_array):
            raise InputError(
                f"{path} has no header. Put the statistics' names above the values: {listing(wanted)}."
            )
        found = sum(index.find(name) is not None for name in wanted)
        is_table = found > 1
        if not is_table and found < len(wanted) and (pairs := _as_pairs(text, str(path), wanted, raw)):
            return pairs
        lines = list(_data_lines(io.StringIO(text), layout, path))
        if raw and len(layout.names) == 1:
            has_order = any(array.kind == "series" for array in raw.arrays)
            _require_every_line(text, path, layout, lines, raw.arrays[0].name, has_order=has_order)
        grid = _of_lines(lines, layout, path)
    except InputError:
        if not is_table and (pairs := _as_pairs(text, str(path), wanted, raw)):
            return pairs
        raise
    if layout.named:
        return grid
    values = np.array([grid.numbers(row, range(len(grid.names))) for row in range(len(lines))])
    return grid_of_object(values, wanted, raw, str(path))


def grid_of_records(text: str, path: Path) -> tuple[Grid, bool]:
    """Under whatever names the text has, and whether it has any."""
    _require_text(text, path)
    layout = detect_layout(io.StringIO(text), path)
    if not (lines := list(_data_lines(io.StringIO(text), layout, path))):
        raise InputError(f"{path} has no rows. Give it the observed data.")
    if len(layout.names) == 1:
        _require_every_line(text, path, layout, lines, layout.names[0], has_order=True)
    return _of_lines(lines, layout, path), layout.named


@dataclass(frozen=True)
class _Rows(Sequence[Sequence[Any]]):
    """Made as they are asked for, since each cell would take several times its room in a column."""

    columns: list[Any]

    def __len__(self) -> int:
        return len(self.columns[0]) if self.columns else 0

    def __getitem__(self, row: Any) -> Any:
        return [column[row] for column in self.columns or [()]]


def _from_columns(origin: str, columns: Sequence[tuple[str, Any]]) -> Grid:
    if len({len(values) for _, values in columns}) > 1:
        raise ShapeError(f"In {origin}, the statistics have different numbers of values. Give each the same.")
    names = [clean(name) for name, _ in columns]
    require_distinct(names, origin)
    rows = _Rows([np.asarray(values) if hasattr(values, "iloc") else values for _, values in columns])
    return Grid(
        origin,
        names,
        rows,
        [f"{origin}, row {row + 1}" if len(rows) > 1 else origin for row in range(len(rows))],
    )


def _columns_of(name: str, value: Any, shapes: Shapes, origin: str) -> list[tuple[str, Any]]:
    """A list is several observations of a plain statistic, or else one of an array."""
    if name not in shapes:
        return [
            (name, np.atleast_1d(value if isinstance(value, np.ndarray) else np.array(value, dtype=object)))
        ]
    array, shape = np.asarray(value, dtype=float if _is_doubles(value) else object), shapes[name]
    if shape not in (array.shape, array.shape[1:]):
        raise ShapeError(
            f"In {origin}, '{name}' has shape {array.shape}, but the statistics in use have {shape}. "
            f"Give that many values, or give the elements by name, such as '{element_names(name, shape)[0]}'."
        )
    return list(zip(element_names(name, shape), array.reshape(-1, math.prod(shape)).T, strict=True))


def _record_columns(name: str, value: Any, width: int, origin: str) -> list[tuple[str, Any]]:
    """From the records of one observation, or from a list of those for each of several."""
    try:
        if isinstance(value, Mapping):
            value = np.column_stack(list(value.values()))
        values = np.asarray(value, float)
        is_one = values.size == len(values) * width or (values.ndim == 1 and len(values) == width)
        each = [values] if is_one else list(values)
    except (TypeError, ValueError):
        each = value
    try:
        records = [np.atleast_1d(np.asarray(one, float)) for one in each]
        if any(one.size not in (width, len(one) * width) for one in records):
            raise ValueError(f"each record has {width} in the table")
    except (TypeError, ValueError) as error:
        raise InputError(
            f"In {origin}, '{name}' is not a list of records ({error}). Give an array of records by values."
        ) from None
    shaped = [one.reshape(-1, width) if one.size else np.full((1, width), np.nan) for one in records]
    return list(array_columns(name, shaped).items())


def _is_doubles(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == float


def _is_bare_array(observed: Any, wanted: Sequence[str], name: str) -> bool:
    """Whether it is just the records of the only statistic, and not a row of the table."""
    if hasattr(observed, "keys"):
        names = list(map(str, observed.keys()))
        return not hasattr(observed, "columns") and name not in names and not elements_of(name, names)
    first = next(iter(observed), None) if np.iterable(observed) else None
    shape = np.shape(np.array(observed, dtype=object)) if not isinstance(first, Mapping) else None
    return shape is not None and not (len(shape) <= 2 and shape[-1:] == (len(wanted),))


def grid_of_object(
    observed: Any, wanted: Sequence[str], raw: Layout | None = None, origin: str = "the observation"
) -> Grid:
    """The sets and series of `raw` may have any length."""
    if hasattr(observed, "coords") and observed.coords:  # an R vector or matrix with names
        observed = observed.to_pandas()
    if raw and raw.is_one_array and _is_bare_array(observed, wanted, raw.arrays[0].name):
        observed = {raw.arrays[0].name: observed}
    if hasattr(observed, "columns"):
        numbered = observed.index.dtype.kind in "iu"
        return _from_columns(
            origin, [*([] if numbered else [("", observed.index)]), *frames.object_columns(observed, "")]
        )
    if hasattr(observed, "keys"):
        shapes, widths = (
            shapes_in(wanted),
            {one.name: one.columns.shape[1] for one in (raw.arrays if raw else ())},
        )
        spread = (
            _record_columns(name, value, widths[name], origin)
            if name in widths
            else _columns_of(str(name), value, shapes, origin)
            for name, value in observed.items()
        )
        return _from_columns(origin, [column for columns in spread for column in columns])
    if isinstance(observed, Sequence) and observed and isinstance(observed[0], Mapping):
        return grid_of_object(
            {name: [row.get(name) for row in observed] for name in observed[0]}, wanted, raw, origin
        )
    array = np.atleast_2d(np.asarray(observed, dtype=float if _is_doubles(observed) else object))
    if array.ndim != 2 or array.shape[1] != len(wanted):
        raise ShapeError(
            f"The values in {origin} have shape {array.shape}, but there are {len(wanted)} statistics "
            f"({listing(wanted)}). Give one value for each, or give them by name."
        )
    return _from_columns(origin, list(zip(wanted, array.T, strict=True)))


def grid_of_file(location: str | Path, wanted: Sequence[str], raw: Layout | None = None) -> Grid:
    path, member = split_member(location)
    kind = format_of(path)
    if kind is None or kind == "excel":
        return _from_text(workbook_text(path, member) if kind else read_text(path), path, wanted, raw)
    if kind == "r":
        objects = read_r_objects(path)
        if (member and "+" not in member) or len(objects.members) == 1:
            return grid_of_object(
                objects.find(member or next(iter(objects.members)), path, whole=True), wanted, raw, str(path)
            )
    sheet = open_sheet(location)
    numeric = [place for place in range(len(sheet.names)) if place not in sheet.text_columns]
    label = min(sheet.index_columns or sheet.text_columns, default=None)
    batches = list(sheet.read(numeric, label))
    if not batches:
        raise InputError(f"{path} has no rows. Give one for each observation.")
    values = np.concatenate([numbers for numbers, _ in batches])
    if not sheet.named:
        return grid_of_object(
            values.T if values.shape[1] == 1 < len(wanted) else values, wanted, raw, str(path)
        )
    labels = [("", np.concatenate([text for _, text in batches]))] if label is not None else []
    return _from_columns(
        str(path), [*labels, *((sheet.names[at], v) for at, v in zip(numeric, values.T, strict=True))]
    )
