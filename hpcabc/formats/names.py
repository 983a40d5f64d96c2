"""Matching the names of columns, and keeping them harmless in spreadsheets."""

import fnmatch
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence

from hpcabc.errors import InputError, suggestion
from hpcabc.formats.arrays import split_element

_FORMULA_START = re.compile(r"'*[=+\-@\t\r]")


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


def choose_columns(choices: Sequence[str], names: Sequence[str], where: str) -> list[int]:
    """Each choice is a column's or an array's name, a pattern (p_*), a position from 1, or a range (2-5)."""
    index = NameIndex(names)
    chosen: list[int] = []
    for choice in choices:
        if (place := index.find(choice)) is not None:
            found = [place]
        elif elements := [place for place, name in enumerate(names) if split_element(name)[0] == choice]:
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
