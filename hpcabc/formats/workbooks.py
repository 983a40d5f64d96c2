"""Excel workbooks as text."""

import warnings
from pathlib import Path
from typing import Any

from hpcabc.errors import InputError, listing
from hpcabc.formats.decoding import require_file
from hpcabc.formats.frames import unreadable


def workbook_text(path: Path, sheet_name: str | None = None) -> str:
    """A workbook's one filled sheet as tab-separated text, so that it is read like any other."""
    import openpyxl

    require_file(path)
    try:
        with warnings.catch_warnings(action="ignore"), path.open("rb") as file:  # of styles and extensions
            book = openpyxl.load_workbook(file, data_only=True, read_only=True)
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # some programs write wrong ones
            sheets = {sheet.title: list(sheet.values) for sheet in book.worksheets}
    except Exception as error:
        raise unreadable(path, "an Excel workbook", error) from None
    filled = {
        title: rows for title, rows in sheets.items() if any(v is not None for row in rows for v in row)
    }
    if sheet_name is None and len(filled) == 1:
        sheet_name = next(iter(filled))
    if sheet_name not in filled:
        raise InputError(
            f"{path} has the filled sheets: {listing(filled) or 'none'}. Name one, as in {path.name}:SHEET."
        )

    def cell(value: Any) -> str:
        return (
            '"{}"'.format(" ".join(value.split()).replace('"', '""'))
            if isinstance(value, str)
            else str(int(value) if isinstance(value, bool) else value)
        )

    width = max(map(len, rows := filled[sheet_name]))
    padded = ((*row, *[None] * (width - len(row))) for row in rows)
    return "".join("\t".join("" if v is None else cell(v) for v in row) + "\n" for row in padded)
