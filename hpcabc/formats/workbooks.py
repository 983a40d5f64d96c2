"""Excel workbooks as text."""

import warnings
from pathlib import Path
from typing import Any

from hpcabc.cautions import Caution
from hpcabc.errors import InputError, listing
from hpcabc.formats.decoding import require_file
from hpcabc.formats.frames import unreadable
from hpcabc.formats.reading import current_reading


def _sheets(path: Path, *, formulas: bool) -> dict[str, list[tuple[Any, ...]]]:
    import openpyxl

    try:
        with warnings.catch_warnings(action="ignore"), path.open("rb") as file:  # of styles and extensions
            book = openpyxl.load_workbook(file, data_only=not formulas, read_only=True)
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # some programs write wrong ones
            return {sheet.title: list(sheet.values) for sheet in book.worksheets}
    except Exception as error:
        raise unreadable(path, "an Excel workbook", error) from None


def _warn_of_bare_formulas(path: Path, title: str, rows: list[tuple[Any, ...]]) -> None:
    """A program that writes a formula does not work out its value."""
    from openpyxl.utils import get_column_letter

    if any(None in row for row in rows) and (
        cells := [
            f"{get_column_letter(column)}{number}"
            for number, pair in enumerate(zip(rows, _sheets(path, formulas=True)[title], strict=False), 1)
            for column, (value, formula) in enumerate(zip(*pair, strict=False), 1)
            if value is None and formula is not None
        ]
    ):
        current_reading().warn(
            Caution("formulas", file=str(path), cells=listing(cells, 4)),
        )


def workbook_text(path: Path, sheet_name: str | None = None) -> str:
    """A workbook's one filled sheet as tab-separated text, so that it is read like any other."""
    require_file(path)
    sheets = _sheets(path, formulas=False)
    filled = {
        title: rows for title, rows in sheets.items() if any(v is not None for row in rows for v in row)
    }
    if sheet_name is None and len(filled) == 1:
        sheet_name = next(iter(filled))
    if sheet_name not in filled:
        raise InputError(
            f"{path} has the filled sheets: {listing(filled) or 'none'}. Name one, as in {path.name}:SHEET."
        )

    _warn_of_bare_formulas(path, sheet_name, filled[sheet_name])

    def cell(value: Any) -> str:
        return (
            '"{}"'.format(" ".join(value.split()).replace('"', '""'))
            if isinstance(value, str)
            else str(int(value) if isinstance(value, bool) else value)
        )

    width = max(map(len, rows := filled[sheet_name]))
    padded = ((*row, *[None] * (width - len(row))) for row in rows)
    return "".join("\t".join("" if v is None else cell(v) for v in row) + "\n" for row in padded)
