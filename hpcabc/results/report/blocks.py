"""A part of the page."""

from collections.abc import Callable
from dataclasses import dataclass, field

from matplotlib.figure import Figure

from hpcabc.display import TextTable
from hpcabc.results.report.pictures import Drawing

_LETTERS = {
    "narrow": 40,
    "small": 72,
    "medium": 100,
}  # that fit across a phone, a tablet and a sheet of paper
_WRAPPED_LETTERS = 24  # a longer cell can take several lines
_PADDING_LETTERS = 2


@dataclass
class Block:
    """A heading with whichever of text, tables and figure it has."""

    title: str
    text: str = ""
    tables: list[TextTable] = field(default_factory=list)
    lines: list[str] = field(default_factory=list)
    figure: Callable[[], Figure] | None = None
    file: str = ""  # the figure's name among the files for a paper
    folded: bool = False
    prose: bool = False  # its tables hold words, not numbers
    drawing: Drawing | None = None  # of the figure, if that has anything to show

    @property
    def is_empty(self) -> bool:
        return not (self.lines or any(table[1:] for table in self.tables) or self.drawing)


def layout(table: TextTable) -> str:
    """Where a table is too wide for the page, each row becomes a card of labelled values."""
    header, *rows = table
    widths = [
        min(_WRAPPED_LETTERS, max(*map(len, cells), *map(len, title.split()), 1))
        for title, *cells in zip(header, *rows, strict=True)
    ]
    letters = sum(widths) + _PADDING_LETTERS * len(widths)
    return next((name for name, most in _LETTERS.items() if letters <= most), "wide")
