"""Statistics and parameters that are arrays. Each element is a column: `sfs[0]`, or `joint[0][1]`."""

import itertools
import re
from collections.abc import Iterable, Mapping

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
