"""Working out how a delimited text file is laid out, from its first lines."""

import csv
import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO

from hpcabc.errors import InputError
from hpcabc.formats.names import clean, require_distinct
from hpcabc.formats.numbers import AMBIGUOUS, GROUPED, parse_number
from hpcabc.formats.reading import BrokenFile, current_reading

LONGEST_LINE = 10_000_000
SPACES = " "  # as a separator, any run of spaces and tabs
_SEPARATORS = ("\t", ";", SPACES, ",", "|")  # where two fit equally well, the earlier wins
_TOTALS = ("total", "totals", "sum", "average")
_SPREADSHEET_ERRORS = ("#N/A", "#DIV/0!", "#VALUE!", "#NAME?", "#NUM!", "#REF!", "#NULL!")
_HEAD_LINES, _TITLE_LINES = 200, 20
_HEAD_CHARACTERS = 400_000
_WORD = re.compile(r'"((?:[^"]|"")*)"|(\S+)')
_BLANK = re.compile(r'[\s,;|"\ufeff\x1a]*')
_UNIT = re.compile(
    r"[(\[].*[)\]]|.*[%°^²³/].*|[-–]+|per .*|[kmµμnc]?(m|g|l|s|bp|ya)|[kmg]b|ha|h|min|sec|d|yrs?|gens?"
    r"|(year|month|week|day|hour|minute|second|generation|individual|count|case|site|unit|degree)s?"
    r"|inds?|ppm|n|metres?|meters?|percent|proportion|fraction|ratio|unitless|dimensionless|copies|people",
    re.IGNORECASE,
)

Line = tuple[int, str]  # its number, from 1, and its text


def split_line(text: str, separator: str) -> list[str]:
    text = text.lstrip("\ufeff")
    if '"' not in text:
        return text.split() if separator == SPACES else [cell.strip() for cell in text.split(separator)]
    if separator == SPACES:
        return [bare or quoted.replace('""', '"') for quoted, bare in _WORD.findall(text)]
    try:
        return [cell.strip() for cell in next(csv.reader([text], delimiter=separator, skipinitialspace=True))]
    except csv.Error:
        return [text]


def is_blank(text: str) -> bool:
    return _BLANK.fullmatch(text) is not None


def is_comment(text: str) -> bool:
    start = text.lstrip("\ufeff \t")
    return start.startswith(("#", "//")) and not start.startswith(_SPREADSHEET_ERRORS)


def is_surely_cut(last: str) -> bool:
    """Of a last line that has no line break."""
    return "\0" in last or (current_reading().lines_are_ended and not is_blank(last))


def numbered_lines(file: IO[str], path: Path) -> Iterator[Line]:
    """Without a last one that was cut."""
    for number in itertools.count(1):
        text = file.readline(LONGEST_LINE)
        if not text or (len(text) < LONGEST_LINE and text[-1] != "\n" and is_surely_cut(text)):
            return
        if len(text) == LONGEST_LINE:
            raise InputError(
                f"{path}, line {number}: over {LONGEST_LINE:,} characters. Put one row on each line."
            )
        yield number, text.rstrip("\n")


def _is_value(cell: str) -> bool:
    return bool(cell) and (
        parse_number(cell) is not None or parse_number(cell, decimal_comma=True) is not None
    )


def _is_number(cell: str) -> bool:
    """With digits, unlike a value such as Na or Inf, which may be a name."""
    return _is_value(cell) and any(map(str.isdigit, cell))


def _names_columns(cells: list[str], below: list[list[str]], *, is_first: bool) -> bool:
    """Whether a line without numbers is a header, although some of its cells could be values."""
    if any(map(_is_number, cells)):
        return False
    numeric = {place for row in below for place, cell in enumerate(row) if _is_number(cell)}
    words = [cell for place, cell in enumerate(cells) if cell and (place in numeric or not below)]
    has_text = any(not _is_value(cell) and cell not in _SPREADSHEET_ERRORS for cell in words)
    return has_text or (is_first and bool(below) and len(set(cells)) == len(cells))


def _are_units(cells: list[str], above: list[str], width: int) -> bool:
    """Whether a line under a whole row of names gives their units. A single letter may well be a name."""
    filled, names = [cell for cell in cells if cell], [cell for cell in above if cell]
    if (
        len(names) < max(len(filled), width - (not above[0]))
        or _filled_width(above) > width
        or len(set(names)) < len(names)
    ):
        return False
    known = [cell for cell in filled if _UNIT.fullmatch(cell)]
    telling = any(len(cell) > 1 or not cell.isalpha() for cell in known) or len(set(filled)) < len(names)
    return telling and 2 * len(known) > len(filled)


def _looks_like_data(line: Line) -> bool:
    words = [word for word in re.split(r"[\s,;|]+", line[1].strip("\ufeff")) if word]
    return (
        not is_comment(line[1])
        and 2 * sum(map(_is_value, words)) > len(words)
        and any(map(_is_number, words))
    )


def _filled_width(cells: list[str]) -> int:
    return max((place + 1 for place, cell in enumerate(cells) if cell), default=0)


@dataclass(frozen=True)
class Layout:
    separator: str
    names: list[str]  # "" for row names, and for an empty column
    named: bool  # whether the file has a header
    first_data_line: int
    preamble: frozenset[str]  # title and header lines, which `cat` repeats further down
    sample: list[list[str]]
    decimal_comma: bool = False
    header_line: int = 0
    grouped: bool = False  # whether its numbers have thousands separators

    def skips(self, text: str) -> bool:
        return is_blank(text) or is_comment(text) or text.strip("\ufeff \t") in self.preamble

    def cells(self, line: Line, path: Path) -> list[str]:
        cells, width = split_line(line[1], self.separator), len(self.names)
        if len(cells) < width or any(cells[width:]):
            found = len(cells) if len(cells) < width else _filled_width(cells)
            raise InputError(
                f"{path}, line {line[0]}: {found} fields where {width} are expected ('{line[1][:60]}'). "
                "Mend or remove the line; a short last line means that the file was cut."
            )
        if cells[0].lower().rstrip(":") in _TOTALS:
            raise InputError(
                f"{path}, line {line[0]}: '{cells[0]}' seems to sum up the rows above it. Remove that line."
            )
        for place, name in enumerate(self.names):
            if not name and place and cells[place]:
                raise InputError(
                    f"{path}, line {line[0]}: column {place + 1} has values but no name. Name it."
                )
        return cells[:width]

    def is_text(self, place: int) -> bool:
        cells = [row[place] for row in self.sample if place < len(row) and row[place]]
        return bool(cells) and not any(re.match(r"\W{0,3}\d", cell) or _is_value(cell) for cell in cells)


def _has_row_names(rows: list[list[str]], first_line: str) -> bool:
    """R's write.table leaves the row names' column out of the header. Data that merely lack a name differ."""
    firsts = [row[0] for row in rows]
    if first_line.lstrip().startswith('"') or not any(map(_is_value, firsts)):
        return True
    counted = all(map(str.isdecimal, firsts)) and all(
        int(a) < int(b) for a, b in itertools.pairwise(firsts[:20])
    )
    return counted and (len(firsts) > 2 or firsts[0] == "1")


def _try_separator(lines: list[Line], separator: str) -> tuple[tuple[float, ...], Layout] | None:
    """The layout that a separator gives, and how well it fits."""
    content = [(line, split_line(line[1], separator)) for line in lines if not is_comment(line[1])]
    values = [sum(map(_is_value, cells)) for _, cells in content]
    for place, (line, cells) in enumerate(content[:_TITLE_LINES]):
        if _looks_like_data(line):
            break
        below = [row for _, row in content[place + 1 : place + _TITLE_LINES]]
        if values[place] and _names_columns(cells, below, is_first=line == lines[0]):
            values[place] = 0
    # Titles may hold numbers too, so data begin where a line is as wide as most lines with numbers.
    widths = [len(cells) for (_, cells), count in zip(content, values, strict=True) if count]
    if not widths:
        return None
    usual = max(reversed(widths), key=widths.count)
    starts = (
        place
        for place, (_, cells) in enumerate(content)
        if values[place] and (len(cells) == usual or values[place] > max(1, len(cells) / 2))
        if values[place] * 2 > max(values) or not (0 in values[place + 1 : place + 4] and not place)
    )
    if (first := next(starts, None)) is None:
        return None
    rows = [cells for _, cells in content[first:]]
    above = [line for line in lines if line[0] < content[first][0][0]]
    width = max(map(_filled_width, rows[:1] + [row for row in rows if len(row) == usual]))
    header = content[first - 1] if first else None
    if first > 1 and _are_units(content[first - 1][1], content[first - 2][1], width):
        header = content[first - 2]
    for line in above:  # NumPy's savetxt writes the header as a comment
        cells = split_line(line[1].lstrip("\ufeff#/ "), separator)
        if not first and _filled_width(cells) == width and not any(map(_is_number, cells)):
            header = line, cells
    names = [clean(cell) for cell in header[1]] if header else [f"V{place + 1}" for place in range(width)]
    names = names[: _filled_width(names)]
    if len(names) + 1 == width and _has_row_names(rows, content[first][0][1]):
        names.insert(0, "")
    preamble = frozenset(text.strip("\ufeff \t") for _, text in above)
    layout = Layout(separator, names, header is not None, content[first][0][0], preamble, rows)
    fits = sum(_filled_width(row) <= len(names) <= len(row) for row in rows) / len(rows)
    numeric = sum(values[first:]) / sum(sum(map(bool, row)) for row in rows)
    unsplit = (
        len(names) == 1
        and header is not None
        and re.search(r"[,;\t]", re.sub(r'"[^"]*"', "", header[0][1]).strip(",;\t "))
    )
    score = (
        not unsplit,
        not any(map(_looks_like_data, above)),
        fits > 0.5,
        sum(map(bool, names)) > 1 or numeric > 0.5,
        not any(map(_is_number, names)),
        numeric,
        not any(cell.endswith((",", ";")) for row in rows for cell in row[:-1]),  # which may pass for numbers
    )
    return score, replace(layout, header_line=header[0][0] if header else 0)


def _counts_columns(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    return len(filled) > 1 and filled == [str(place) for place in range(len(filled))]


def _with_number_marks(layout: Layout, path: Path) -> Layout:
    """A mark before three digits separates thousands only where other cells show that it must."""
    cells = {cell for row in layout.sample for cell in row if "," in cell or "." in cell}
    unsure = {cell for cell in cells if AMBIGUOUS.fullmatch(cell)}
    as_points, as_commas = (
        {cell for cell in cells - unsure if parse_number(cell, decimal_comma=comma) is not None}
        for comma in (False, True)
    )
    commas = sorted(cell for cell in unsure if "," in cell)
    if as_commas or as_points:
        groups = set(filter(GROUPED[bool(as_commas)].fullmatch, cells))
        is_stray = bool(as_commas) and len(groups) == 1 and groups <= unsure  # one point may have been typed
        grouped = bool(groups) and not is_stray and not (as_commas and as_points)
        return replace(layout, decimal_comma=bool(as_commas), grouped=grouped)
    if commas and (len(commas) < len(unsure) or layout.separator != ";"):
        raise InputError(
            f"{path}, from line {layout.first_data_line}: the comma in '{commas[0]}' may mark decimals or "
            "thousands. Save the file with decimal points and no thousands separators."
        )
    return replace(
        layout,
        decimal_comma=bool(commas) or (layout.separator == ";" and not any("." in cell for cell in cells)),
    )


def detect_layout(file: IO[str], path: Path) -> Layout:
    lines, characters = [], 0
    for line in numbered_lines(file, path):
        if not is_blank(line[1]):
            lines.append(line)
            characters += len(line[1])
        data_lines = sum(not is_comment(text) for _, text in lines[-_HEAD_LINES:])
        if data_lines >= _HEAD_LINES or (characters > _HEAD_CHARACTERS and data_lines >= 6):
            break
    for number, text in lines:
        if re.search(r'(^|[,;\t])"', text) and text.count('"') % 2 and not is_comment(text):
            raise InputError(
                f"{path}, line {number}: a quote is left open. Keep each row, and each cell, on one line."
            )
    head = "".join(text for _, text in lines)
    absent = [
        separator
        for separator in _SEPARATORS
        if separator not in head and (separator != SPACES or "\t" not in head)
    ]
    tried = [found for one in _SEPARATORS if one not in absent[1:] and (found := _try_separator(lines, one))]
    if not tried:
        fault = "has no line of numbers" if lines else "is empty, with no line of numbers"
        raise BrokenFile(path, fault, "It needs a header, then one row on each line.")
    layout = max(tried, key=lambda found: found[0])[1]
    # Whatever stands above the data is skipped, so it must not be data.
    for line in lines:
        if line[0] < layout.first_data_line and _looks_like_data(line):
            raise InputError(
                f"{path}, line {line[0]}: '{line[1][:60]}' looks like data, but does not fit the lines "
                "below it. Mend or remove it."
            )
    if not layout.named and _counts_columns(layout.sample[0]):
        raise InputError(
            f"{path}, line {layout.first_data_line}: this may be data or pandas' numbers for unnamed "
            "columns. Give the columns names."
        )
    require_distinct(layout.names, f"{path}, line {layout.header_line}")
    return _with_number_marks(layout, path)
