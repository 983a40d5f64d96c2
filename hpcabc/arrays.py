"""Statistics and parameters that are arrays. Each element is a column: `sfs[0]`, or `joint[0][1]`."""

import itertools
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

Shape = tuple[int, ...]
Shapes = dict[str, Shape]  # of the statistics that are arrays
_ELEMENT = re.compile(r"(.+?)((?:\[\d+\])+)", re.DOTALL)


def element_names(name: str, shape: Shape) -> list[str]:
    """The last index runs fastest. With no dimension, the name itself."""
    return [name + "".join(f"[{at}]" for at in index) for index in itertools.product(*map(range, shape))]


def column_names(names: Iterable[str], shapes: Mapping[str, Shape]) -> list[str]:
    return [column for name in names for column in element_names(name, shapes.get(name, ()))]


def split_element(column: str) -> tuple[str, Shape]:
    """The array's name and the element's index, which is empty for a plain statistic."""
    found = _ELEMENT.fullmatch(column)
    return (found[1], tuple(map(int, found[2][1:-1].split("][")))) if found else (column, ())


def shapes_in(columns: Iterable[str]) -> Shapes:
    """The smallest arrays that have these elements."""
    shapes: Shapes = {}
    for name, index in map(split_element, columns):
        if index and len(known := shapes.get(name, (0,) * len(index))) == len(index):
            shapes[name] = tuple(max(size, at + 1) for size, at in zip(known, index, strict=True))
    return shapes


def gathered(columns: Mapping[str, Any]) -> dict[str, Any]:
    """With each array's elements as that array. Where they are columns, rows stay the first axis."""
    shapes, found = shapes_in(columns), dict[str, Any]()
    whole = {name for name, shape in shapes.items() if columns.keys() >= {*element_names(name, shape)}}
    for column, values in columns.items():
        if (name := split_element(column)[0]) not in whole - columns.keys():
            found[column] = values
        elif name not in found:
            elements = np.stack([columns[one] for one in element_names(name, shapes[name])], axis=-1)
            found[name] = elements.reshape(*np.shape(values), *shapes[name])
    return found
