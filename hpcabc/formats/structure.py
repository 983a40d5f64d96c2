"""Which columns are the records of a set or a series."""

import math
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hpcabc.arrays import Shape, element_names, split_element
from hpcabc.errors import InputError, suggestion
from hpcabc.raw_data import Layout, RawArray
from hpcabc.rows import Array

Structure = Mapping[str, str]  # "set" or "series", by the name of an array


def elements_of(name: str, names: Sequence[str]) -> dict[Shape, int]:
    """Positions by index. An imported table may have x1, x2, or x_1, x_2, in place of x[0], x[1]."""
    split = enumerate(map(split_element, names))
    if found := {index: place for place, (own, index) in split if own == name and index}:
        return found
    numbered = enumerate(map(re.compile(rf"{re.escape(name)}[ _.]?(\d+)").fullmatch, names))
    return {(int(match[1]),): place for place, match in numbered if match}


def _columns(name: str, elements: dict[Shape, int]) -> Array:
    records, values = sorted({index[0] for index in elements}), sorted({index[1:] for index in elements})
    if len(records) * len(values) != len(elements):
        raise InputError(
            f"Some records of '{name}' have values that others lack. Choose the same values of each record."
        )
    return np.array([[elements[(record, *value)] for value in values] for record in records])


def array_names(names: Sequence[str], least_elements: int = 1) -> list[str]:
    counts = Counter(re.sub(r"(\[\d+\])+$|[ _.]?\d+$", "", name) for name in names)
    return sorted({name for name, count in counts.items() if count >= least_elements} - {"", *names})


def check_structure(structure: Structure, names: Sequence[str]) -> None:
    for name in structure:
        if not elements_of(name, names):
            remedy = (
                "Remove it from the structure." if name in names else suggestion(name, array_names(names))
            )
            raise InputError(f"The structure names '{name}', but the table has no such array. {remedy}")


def layout_of(structure: Structure, names: Sequence[str]) -> Layout | None:
    """None where no declared array is among the names."""
    found = {name: elements for name in structure if (elements := elements_of(name, names))}
    arrays = [RawArray(name, structure[name], _columns(name, elements)) for name, elements in found.items()]
    plain = np.setdiff1d(range(len(names)), [place for own in found.values() for place in own.values()])
    return Layout(arrays, plain, [names[place] for place in plain]) if arrays else None


def widest_names(structure: Structure, tables: Sequence[Sequence[str]]) -> list[str]:
    """The first table's statistics, with the further records that any other has."""
    names = list(tables[0])
    for array in structure:
        each = [[own[place] for place in elements_of(array, own).values()] for own in tables]
        if each[0] and (known := set(each[0])) < set(longest := max(each, key=len)):
            end = names.index(each[0][-1]) + 1
            names[end:end] = [name for name in longest if name not in known]
    return names


def under_names(statistics: Array, own: Sequence[str], wanted: Sequence[str]) -> Array:
    """NaN for the columns that they lack."""
    places = {name: place for place, name in enumerate(own)}
    padded = np.pad(statistics, [(0, 0), (0, 1)], constant_values=np.nan)
    return padded.take([places.get(name, -1) for name in wanted], axis=1)


def padded_rows(rows: Sequence[Array]) -> Array:
    """Arrays that differ in their number of records, as one with NaN after each one's last."""
    longest = max(rows, key=len)
    padded = np.full((len(rows), *longest.shape), np.nan)
    for target, own in zip(padded, rows, strict=True):
        if len(own) and own.shape[1:] != longest.shape[1:]:
            raise ValueError(f"its records have the shapes {own.shape[1:]} and {longest.shape[1:]}")
        target[: len(own)] = own.reshape(-1, *longest.shape[1:]) if len(own) else np.nan
    return padded


def array_columns(name: str, rows: Any) -> dict[str, Array]:
    """A column for each element, from an array for each row."""
    try:
        values = padded_rows([np.atleast_1d(np.asarray(row, float)) for row in getattr(rows, "values", rows)])
    except (TypeError, ValueError) as error:
        raise InputError(
            f"'{name}' is not an array of numbers for each row ({error}). Make it one."
        ) from None
    shape = values.shape[1:]
    return dict(zip(element_names(name, shape), values.reshape(-1, math.prod(shape)).T, strict=True))
