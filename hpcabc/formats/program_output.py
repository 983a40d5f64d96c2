"""The statistics that an external program prints."""

import json
import math
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from hpcabc.arrays import column_names, shapes_in
from hpcabc.errors import listing
from hpcabc.formats.numbers import parse_number

_Numbers = list[list[float | None]]  # of each field of each line, or None where it is text


def _filled(values: list[float | None]) -> list[float]:
    return [value for value in values if value is not None]


def _numbers(lines: list[list[str]], names: Sequence[str]) -> _Numbers:
    """A statistic may be called Na or Inf."""
    known = set(names)
    return [
        [None if field in known and field.isalpha() else parse_number(field) for field in line]
        for line in lines
    ]


def _fields(line: str) -> list[str]:
    # A comma between digits separates only where nothing else does; otherwise it may be a decimal mark.
    ambiguous = re.search(r"\d,\d", line) and re.search(r"[^,\s]\s+[^,\s]|;", line.strip())
    separators = r"[\s;]+" if ambiguous else r"[\s,;=:]+"
    return [field.strip("\"'") for field in re.split(separators, line.strip()) if field]


def _lines(text: str) -> list[list[str]]:
    lines = (_fields(re.sub(r"^\s*\[\d+\]", "", line)) for line in text.lstrip("\ufeff").splitlines())
    return [line for line in lines if line]


def _json_line(text: str, names: Sequence[str]) -> dict[str, Any] | None:
    for line in reversed(text.splitlines()):
        with suppress(ValueError):
            if line.lstrip().startswith("{") and set(names) <= (found := json.loads(line)).keys():
                return found
    return None


def parse_records(text: str, names: Sequence[str]) -> dict[str, Any]:
    """Where some statistics are sets or series: a line for each array, or for each of its records.

    A line starts with its array's name. Only where there is one statistic, and no other text, may it not.
    """
    if found := _json_line(text, names):
        return found
    lines = _lines(text)
    numbers = _numbers(lines, names)
    own = {
        name: [row[1:] for line, row in zip(lines, numbers, strict=True) if line[0] == name] for name in names
    }
    # A header is the array's name, or a word for each of a record's several values. A banner is neither.
    is_header = len(lines) > 1 and (lines[0] == [*names] or 1 < len(lines[0]) == len(lines[1]))
    body = numbers[1:] if is_header and not _filled(numbers[0]) else numbers
    if len(names) == 1 and body and not any(None in row for row in body):
        own = {names[0]: body}
    if not all(own.values()) and (elements := parse_arrays(text, names)):
        return elements
    for name, rows in own.items():
        if not rows or any(None in row or len(row) != len(rows[0]) for row in rows):
            raise ValueError(f"the output has no lines of '{name}' followed by equally many numbers")
    arrays = {name: np.array(rows) for name, rows in own.items()}
    return {name: array.ravel() if 1 in array.shape else array for name, array in arrays.items()}


def parse_arrays(text: str, names: Sequence[str]) -> dict[str, Any] | None:
    """By name, from a line of JSON, or where some name has three or more numbers or numbered elements."""
    if found := _json_line(text, names):
        return found
    lines = _lines(text)
    shapes = {
        name: shape
        for name, shape in shapes_in(field for line in lines for field in line).items()
        if name in names
    }
    if shapes:
        with suppress(ValueError):
            values = iter(parse_statistics(text, column_names(names, shapes)))
            return {
                name: np.fromiter(values, float, math.prod(shape := shapes.get(name, ()))).reshape(shape)
                for name in names
            }
    rows = {
        line[0]: [parse_number(field) for field in line[1:]]
        for line in lines
        if line[0] in names and line[1:]
    }
    whole = len(rows) == len(names) and not any(None in row for row in rows.values())
    return rows if whole and max(map(len, rows.values())) > 2 else None


class Surplus(ValueError):
    """The numbers without names stand on several lines, and are more than the statistics."""


def _under_header(lines: list[list[str]], numbers: _Numbers, names: Sequence[str]) -> list[float] | None:
    for place, line in enumerate(lines):
        header = [field.lstrip("#") for field in line if field != "#"]
        if set(names) <= set(header) and not _filled(numbers[place]):
            rows = [row for row in numbers[place + 1 :] if None not in row and len(row) == len(header)]
            if len(rows) != 1:
                raise ValueError(
                    f"expected one line of {len(header)} numbers under the header, not {len(rows)}"
                )
            return [_filled(rows[0])[header.index(name)] for name in names]
    return None


def parse_named(text: str, names: Sequence[str]) -> list[float] | None:
    """Values under a header, or `name value` lines. None if the output does not name its values."""
    lines = _lines(text)
    numbers = _numbers(lines, names)
    if values := _under_header(lines, numbers, names):
        return values
    pairs = {
        name: value
        for line, values in zip(lines, numbers, strict=True)
        for name, value in zip(line, values[1:], strict=False)
        if value is not None
    }
    return [pairs[name] for name in names] if set(names) <= pairs.keys() else None


def has_other_numbers(text: str, names: Sequence[str], statistics: Iterable[float]) -> bool:
    """Whether the lines that hold only numbers have more than these."""
    numbers = _numbers(_lines(text), names)
    return bool({value for line in numbers if None not in line for value in line} - {math.nan, *statistics})


def parse_unnamed(text: str, names: Sequence[str], seed: int | None = None) -> list[float]:
    """The lines that hold only numbers, in order. Other lines are chatter."""
    lines = _lines(text)
    numbers = _numbers(lines, names)
    numeric = [place for place, values in enumerate(numbers) if None not in values]
    values = [value for place in numeric for value in _filled(numbers[place])]
    if len(values) != len(names):
        kind = Surplus if len(values) > len(names) and len(numeric) > 1 else ValueError
        raise kind(f"the output has {len(values)} numbers, not the {len(names)} of {listing(names, 5)}")
    above = lines[numeric[0] - 1] if numeric[0] else []
    if len(above) == len(names) and set(above) & set(names) and not _filled(numbers[numeric[0] - 1]):
        raise ValueError(f"the output's header has {listing(above, 5)}, not {listing(names, 5)}")
    if seed in values and len(numeric) < len(lines):
        raise ValueError("the output has no statistics, but a banner with the seed in it")
    for line in lines:
        if len(line) == 2 and line[0] in names and line[1] not in names:
            raise ValueError(f"the output has '{' '.join(line)}', but not a number for each name")
    return values


def parse_statistics(text: str, names: Sequence[str]) -> list[float]:
    return parse_named(text, names) or parse_unnamed(text, names)
