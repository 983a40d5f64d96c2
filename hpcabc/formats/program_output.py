"""The statistics that an external program prints."""

import json
import math
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from hpcabc.errors import listing
from hpcabc.formats.arrays import column_names, shapes_in
from hpcabc.formats.numbers import parse_number


def _fields(line: str) -> list[str]:
    # A comma between digits separates only where nothing else does; otherwise it may be a decimal mark.
    ambiguous = re.search(r"\d,\d", line) and re.search(r"[^,\s]\s+[^,\s]|;", line.strip())
    separators = r"[\s;]+" if ambiguous else r"[\s,;=:]+"
    return [field.strip("\"'") for field in re.split(separators, line.strip()) if field]


def _lines(text: str) -> list[list[str]]:
    lines = (_fields(re.sub(r"^\s*\[\d+\]", "", line)) for line in text.lstrip("\ufeff").splitlines())
    return [line for line in lines if line]


def parse_arrays(text: str, names: Sequence[str]) -> dict[str, Any] | None:
    """By name, from a line of JSON, or where some name has three or more numbers or numbered elements."""
    for line in reversed(text.splitlines()):
        with suppress(ValueError):
            if line.lstrip().startswith("{") and set(names) <= (found := json.loads(line)).keys():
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


def parse_statistics(text: str, names: Sequence[str]) -> list[float]:
    """Read values under a header, `name value` lines, or bare values in order. Other lines are chatter."""
    lines = _lines(text)
    numbers = [[parse_number(field) for field in line] for line in lines]
    numeric = [place for place, values in enumerate(numbers) if None not in values]

    def values_of(place: int) -> list[float]:
        return [value for value in numbers[place] if value is not None]

    for place, line in enumerate(lines):
        header = [field.lstrip("#") for field in line if field != "#"]
        if set(names) <= set(header) and not values_of(place):
            rows = [row for row in numeric if row > place and len(lines[row]) == len(header)]
            if len(rows) != 1:
                raise ValueError(
                    f"expected one line of {len(header)} numbers under the header, not {len(rows)}"
                )
            return [values_of(rows[0])[header.index(name)] for name in names]

    pairs = {
        name: value
        for line, values in zip(lines, numbers, strict=True)
        for name, value in zip(line, values[1:], strict=False)
        if value is not None
    }
    if set(names) <= pairs.keys():
        return [pairs[name] for name in names]

    values = [value for place in numeric for value in values_of(place)]
    if len(values) != len(names):
        raise ValueError(f"the output has {len(values)} numbers, not the {len(names)} of {listing(names, 5)}")
    above = lines[numeric[0] - 1] if numeric[0] else []
    if len(above) == len(names) and set(above) & set(names) and not values_of(numeric[0] - 1):
        raise ValueError(f"the output's header has {listing(above, 5)}, not {listing(names, 5)}")
    return values
