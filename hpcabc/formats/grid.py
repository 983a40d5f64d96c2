"""Observed values as cells under names, from any kind of file or from Python."""

import io
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hpcabc.errors import InputError, ShapeError, listing
from hpcabc.formats import frames
from hpcabc.formats.arrays import Shapes, element_names, shapes_in
from hpcabc.formats.decoding import read_text
from hpcabc.formats.layout import detect_layout, is_blank, is_comment, numbered_lines
from hpcabc.formats.names import NameIndex, clean, require_distinct
from hpcabc.formats.numbers import parse_number
from hpcabc.formats.opening import format_of, open_sheet, split_member
from hpcabc.formats.r_files import read_r_objects
from hpcabc.formats.workbooks import workbook_text

_PAIR = re.compile(r'\s*"?([^"\t=:,;]+?)"?(?:\s*[\t=:,;]\s*|\s+)"?([^\s"=:;]+?)"?[\s,;]*')


@dataclass(frozen=True)
class Grid:
    """Cells under column names, before anything is known of which matter."""

    origin: str
    names: list[str]
    rows: list[Sequence[Any]]
    places: list[str]  # of each row, for messages
    decimal_comma: bool = False
    grouped: bool = False


def _as_pairs(text: str, origin: str, wanted: Sequence[str]) -> Grid | None:
    """One observation as `name value` lines, if that is what the text is."""
    lines = [line for line in text.split("\n") if not is_blank(line) and not is_comment(line)]
    lines = [re.sub(r"(\s)\s+", r"\1", line.strip()) for line in lines]  # or the pattern would take for ever
    pairs = [
        (clean(found[1]), found[2]) for line in lines if len(line) < 400 and (found := _PAIR.fullmatch(line))
    ]
    pairs = [pair for pair in pairs if re.search(r"\d", pair[1]) or parse_number(pair[1]) is not None]
    index = NameIndex(wanted)
    pairs = [(name, value) for name, value in pairs if index.find(name) is not None]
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


def _from_text(text: str, path: Path, wanted: Sequence[str]) -> Grid:
    if "\0" in text:
        raise InputError(f"{path} holds zero bytes, so it was cut or is not text. Save it again.")
    try:
        layout = detect_layout(io.StringIO(text), path)
        index = NameIndex(layout.names)
        if not layout.named:
            raise InputError(
                f"{path} has no header. Put the statistics' names above the values: {listing(wanted)}."
            )
        if any(index.find(name) is None for name in wanted) and (pairs := _as_pairs(text, str(path), wanted)):
            return pairs
        lines = [
            line for line in numbered_lines(io.StringIO(text), path) if line[0] >= layout.first_data_line
        ]
        lines = [line for line in lines if not layout.skips(line[1])]
        rows: list[Sequence[Any]] = [layout.cells(line, path) for line in lines]
    except InputError:
        if pairs := _as_pairs(text, str(path), wanted):
            return pairs
        raise
    return Grid(
        str(path),
        layout.names,
        rows,
        [f"{path}, line {number}" for number, _ in lines],
        layout.decimal_comma,
        layout.grouped,
    )


def _from_columns(origin: str, columns: Sequence[tuple[str, Any]]) -> Grid:
    if len({len(values) for _, values in columns}) > 1:
        raise ShapeError(f"In {origin}, the statistics have different numbers of values. Give each the same.")
    names = [clean(name) for name, _ in columns]
    require_distinct(names, origin)
    rows: list[Sequence[Any]] = list(zip(*(values for _, values in columns), strict=True))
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
    array, shape = np.asarray(value, dtype=object), shapes[name]
    if shape not in (array.shape, array.shape[1:]):
        raise ShapeError(
            f"In {origin}, '{name}' has shape {array.shape}, but the statistics in use have {shape}. "
            f"Give that many values, or give the elements by name, such as '{element_names(name, shape)[0]}'."
        )
    return list(zip(element_names(name, shape), array.reshape(-1, math.prod(shape)).T, strict=True))


def grid_of_object(observed: Any, wanted: Sequence[str], origin: str = "the observation") -> Grid:
    if hasattr(observed, "coords") and observed.coords:  # an R vector or matrix with names
        observed = observed.to_pandas()
    if hasattr(observed, "columns"):
        numbered = observed.index.dtype.kind in "iu"
        return _from_columns(
            origin, [*([] if numbered else [("", observed.index)]), *frames.object_columns(observed, "")]
        )
    if hasattr(observed, "keys"):
        shapes = shapes_in(wanted)
        spread = (_columns_of(str(name), value, shapes, origin) for name, value in observed.items())
        return _from_columns(origin, [column for columns in spread for column in columns])
    if isinstance(observed, Sequence) and observed and isinstance(observed[0], Mapping):
        return grid_of_object(
            {name: [row.get(name) for row in observed] for name in observed[0]}, wanted, origin
        )
    array = np.atleast_2d(np.asarray(observed, dtype=object))
    if array.ndim != 2 or array.shape[1] != len(wanted):
        raise ShapeError(
            f"The values in {origin} have shape {array.shape}, but there are {len(wanted)} statistics "
            f"({listing(wanted)}). Give one value for each, or give them by name."
        )
    return _from_columns(origin, list(zip(wanted, array.T, strict=True)))


def grid_of_file(location: str | Path, wanted: Sequence[str]) -> Grid:
    path, member = split_member(location)
    kind = format_of(path)
    if kind is None or kind == "excel":
        return _from_text(workbook_text(path, member) if kind else read_text(path), path, wanted)
    if kind == "r":
        objects = read_r_objects(path)
        if (member and "+" not in member) or len(objects.members) == 1:
            return grid_of_object(
                objects.find(member or next(iter(objects.members)), path, whole=True), wanted, str(path)
            )
    sheet = open_sheet(location)
    numeric = [place for place in range(len(sheet.names)) if place not in sheet.text_columns]
    label = min(sheet.index_columns or sheet.text_columns, default=None)
    batches = list(sheet.read(numeric, label))
    if not batches:
        raise InputError(f"{path} has no rows. Give one for each observation.")
    values = np.concatenate([numbers for numbers, _ in batches])
    if not sheet.named:
        return grid_of_object(values.T if values.shape[1] == 1 < len(wanted) else values, wanted, str(path))
    labels = [("", np.concatenate([text for _, text in batches]))] if label is not None else []
    return _from_columns(
        str(path), [*labels, *((sheet.names[at], v) for at, v in zip(numeric, values.T, strict=True))]
    )
