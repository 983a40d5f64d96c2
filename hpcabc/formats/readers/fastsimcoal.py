"""fastsimcoal's site frequency spectra: of one deme, joint for two, or for several on one line.

A cell is named by each deme's count of the allele, as in `d0_1.d1_3`, whichever form the file has.
"""

import itertools
import math
import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from hpcabc.errors import InputError
from hpcabc.formats.names import require_distinct
from hpcabc.formats.reading import BrokenFile
from hpcabc.formats.records import Row, batches_of, filled_lines, misfit
from hpcabc.formats.sheet import Reader, Sheet

_TITLE = re.compile(r"\s*(\d{1,12}) +observations?\b.*", re.IGNORECASE)
_LABEL = re.compile(r"d(\d{1,6})_\d+")
_MOST_CELLS = 100_000


def _claims(start: str) -> bool:
    lines = start.split("\n", 2)
    words = lines[1].split() if len(lines) > 1 else []
    is_layout = all(map(_LABEL.fullmatch, words)) or (
        all(map(str.isdecimal, words)) and words[0] == str(len(words) - 1)
    )
    return bool(_TITLE.fullmatch(lines[0]) and words and is_layout)


def _name(*labels: str) -> str:
    return ".".join(sorted(labels, key=lambda label: int(label[1:].partition("_")[0])))


def _rows(path: Path, promised: int, width: int, row_labels: list[str]) -> Iterator[Row]:
    """A joint spectrum has a line for each of its `row_labels`."""
    cells: list[str] = []
    done = 0
    for line in itertools.islice(filled_lines(path), 2, None):
        words = line[1].split()
        if (all(map(_LABEL.fullmatch, words)) and len(words) == width) or _TITLE.match(line[1]):
            continue
        if row_labels and words.pop(0) != (wanted := row_labels[len(cells) // width]) and line[1][-1] == "\n":
            raise InputError(f"{path}, line {line[0]}: the row {wanted} is expected here. Mend the file.")
        if len(words) != width:
            raise misfit(path, line, len(words), width)
        cells += words
        if len(cells) == width * max(1, len(row_labels)):
            yield line[0], cells
            cells, done = [], done + 1
    if cells or done < max(1, promised):
        raise BrokenFile(path, f"ends after {done:,} whole spectra, where it promises {promised:,}")


def _row_labels(path: Path, columns: list[str]) -> list[str]:
    labels: dict[str, None] = {}
    for _, text in itertools.islice(filled_lines(path), 2, 2 + _MOST_CELLS):
        if (first := text.split()[0]) in labels or first in columns[:1] or not _LABEL.fullmatch(first):
            break
        labels[first] = None
    return list(labels)


def open_spectra(path: Path, _member: str | None) -> Sheet:
    head = [text for _, text in itertools.islice(filled_lines(path), 2)]
    if not (title := _claims("".join(head)) and _TITLE.match(head[0])):
        raise InputError(
            f"{path} does not begin as fastsimcoal's spectra do, with their number and layout. Check it."
        )
    words = head[1].split()
    is_flat = words[0].isdecimal()
    row_labels = [] if is_flat else _row_labels(path, words)
    sizes = [int(word[:9]) + 1 for word in words[1:]] if is_flat else [len(words), max(1, len(row_labels))]
    if not sizes or math.prod(sizes) > _MOST_CELLS:
        raise InputError(
            f"{path}: a spectrum must have 1 to {_MOST_CELLS:,} cells. Project it to smaller samples."
        )
    if is_flat:  # the last deme's count changes fastest
        demes = ([f"d{deme}_{count}" for count in range(size)] for deme, size in enumerate(sizes))
        names = [_name(*cell) for cell in itertools.product(*demes)]
    else:
        names = [_name(row, column) for row in row_labels for column in words] or words
    require_distinct(names, str(path))
    rows = partial(_rows, path, int(title[1]), len(names) // max(1, len(row_labels)), row_labels)
    return Sheet(str(path), names, partial(batches_of, rows, path, names))


ENTRY = Reader(open_spectra, claims=_claims)
