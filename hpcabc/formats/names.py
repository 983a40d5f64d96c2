"""Matching the names of columns, and keeping them harmless in spreadsheets."""

import fnmatch
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence

from hpcabc.arrays import shapes_in, split_element
from hpcabc.errors import InputError, suggestion

_FORMULA_START = re.compile(r"'*[=+\-@\t\r]")
_INDEXED = re.compile(r"(.+?)((?:\[ *(?:\d+|\d* *: *\d*) *\])+)")


def spreadsheet_safe(text: str) -> str:
    """A leading apostrophe keeps a spreadsheet from running a cell. `clean` takes it off again."""
    return f"'{text}" if _FORMULA_START.match(text) else text


def clean(text: str) -> str:
    text = unicodedata.normalize("NFC", text).replace("\ufeff", "").replace("\u200b", "").strip()
    return text[1:] if text.startswith("'") and _FORMULA_START.match(text) else text


def _loose(name: str) -> str:
    return re.sub(r"[\s_]+", "_", unicodedata.normalize("NFKC", name).strip().casefold())


class NameIndex:
    """Finds a name exactly, or else regardless of case and padding where only one column fits."""

    def __init__(self, names: Sequence[str]) -> None:
        self._exact = {name: place for place, name in enumerate(names)}
        times = Counter(map(_loose, names))
        self._loose = {_loose(name): place for place, name in enumerate(names) if times[_loose(name)] == 1}

    def find(self, name: str) -> int | None:
        return self._exact.get(name, self._loose.get(_loose(name)))


def require_distinct(names: Sequence[str], where: str, what: str = "column") -> None:
    for name, times in Counter(names).items():
        if name and times > 1:
            raise InputError(f"{where}: the {what} name '{name}' appears {times} times. Give each its own.")


def _elements(choice: str, names: Sequence[str], where: str) -> list[int]:
    """Those that sfs, sfs[1:4] or joint[0] stands for. There are none if that names no array."""
    if whole := [place for place, name in enumerate(names) if split_element(name)[0] == choice]:
        return whole
    found = _INDEXED.fullmatch(choice)
    if not found or not (shape := shapes_in(names).get(found[1])):
        return []
    parts, ranges = found[2][1:-1].split("]["), []
    for part, size in zip(parts, shape, strict=False):
        first, colon, last = (text.strip() for text in part.partition(":"))
        start = int(first or 0)
        ranges.append(range(start, int(last or size) if colon else start + 1))
    if len(parts) > len(shape) or any(
        not own or own.stop > size for own, size in zip(ranges, shape, strict=False)
    ):
        raise InputError(
            f"{where} has no '{choice}', since {found[1]} has the shape {shape}. Indices count from 0, and a "
            "range excludes its end."
        )
    return [
        place
        for place, (name, index) in enumerate(map(split_element, names))
        if name == found[1] and index and all(at in own for at, own in zip(index, ranges, strict=False))
    ]


def choose_columns(choices: Sequence[str], names: Sequence[str], where: str) -> list[int]:
    """Each is a name, part of an array (x[1:4]), a pattern (p_*), a position from 1, or a range (2-5)."""
    index = NameIndex(names)
    chosen: list[int] = []
    for choice in choices:
        if (place := index.find(choice)) is not None:
            found = [place]
        elif elements := _elements(choice, names, where):
            found = elements
        elif span := re.fullmatch(r"(\d+)(?:[-:](\d+))?", choice):
            first, last = int(span[1]), int(span[2] or span[1])
            if not 1 <= first <= last <= len(names):
                raise InputError(
                    f"{where} has {len(names)} columns, so '{choice}' is out of range. Count from 1."
                )
            found = list(range(first - 1, last))
        else:
            found = [place for place, name in enumerate(names) if name and fnmatch.fnmatchcase(name, choice)]
        if not found:
            raise InputError(f"{where} has no column '{choice}'. {suggestion(choice, filter(None, names))}")
        chosen += found
    return list(dict.fromkeys(chosen))
