"""Lines and small tables of text, as a terminal or a notebook shows them."""

import functools
import html

TextTable = list[list[str]]  # the first row is the header
_OF_WORDS = ("learned", "note")  # columns that are set flush left


def plain(text: str) -> str:
    """Names come from users' files, and must not carry escape codes to the terminal."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


def duration(seconds: float) -> str:
    units = [("days", 86400), ("hours", 3600), ("minutes", 60)]
    name, size = next(((name, size) for name, size in units if seconds >= 2 * size), ("seconds", 1))
    return f"{rounded(seconds / size)} {name}"


def byte_size(size: float) -> str:
    power = min(4, max(1, (len(str(int(size))) - 1) // 3))
    return f"{rounded(size / 1000**power)} {' kMGT'[power]}B"


def rounded(amount: float) -> str:
    """To two digits, or to a whole number."""
    return f"{amount:,.0f}" if amount >= 10 else f"{amount:.2g}"


def _aligned(rows: TextTable) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    flush_left = [not place or title in _OF_WORDS for place, title in enumerate(rows[0])]
    return [
        "  ".join(
            cell.ljust(width) if left else cell.rjust(width)
            for cell, width, left in zip(row, widths, flush_left, strict=True)
        )
        for row in rows
    ]


def as_text(parts: list[str | TextTable]) -> str:
    lines = (line for part in parts for line in ([part] if isinstance(part, str) else _aligned(part)))
    return "\n".join(plain(line).rstrip() for line in lines)


def _as_html(part: str | TextTable) -> str:
    if isinstance(part, str):
        return part and f"<p>{html.escape(part)}</p>"
    tags = ["th", *["td"] * (len(part) - 1)]
    rows = (
        "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row)
        for tag, row in zip(tags, part, strict=True)
    )
    return f"<table><tr>{'</tr><tr>'.join(rows)}</tr></table>"


@functools.singledispatch
def parts_of(value: object) -> list[str | TextTable]:
    """For a class whose display is written in another module, which registers it here."""
    raise NotImplementedError


class Displayed:
    """Prints as its `_parts`."""

    def _parts(self) -> list[str | TextTable]:
        return parts_of(self)

    def __repr__(self) -> str:
        return as_text(self._parts())

    def _repr_html_(self) -> str:
        return "".join(map(_as_html, self._parts()))
