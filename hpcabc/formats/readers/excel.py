"""Excel workbooks. A sheet is read whole into memory, and then like any delimited text."""

import io
from pathlib import Path

from hpcabc.formats.delimited import open_delimited
from hpcabc.formats.sheet import Reader, Sheet
from hpcabc.formats.workbooks import workbook_text


def open_workbook(path: Path, sheet_name: str | None) -> Sheet:
    text = workbook_text(path, sheet_name)
    return open_delimited(path, lambda: io.StringIO(text))


ENTRY = Reader(open_workbook, (".xlsx", ".xlsm"))
