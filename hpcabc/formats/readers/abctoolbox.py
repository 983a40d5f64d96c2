"""The output of ABCtoolbox's sampler: text whose first column, `Sim`, numbers the rows."""

from dataclasses import replace

from hpcabc.formats.delimited import open_delimited
from hpcabc.formats.sheet import Reader, Sheet


def without_row_numbers(sheet: Sheet) -> Sheet | None:
    return replace(sheet, names=["", *sheet.names[1:]]) if sheet.names[0] == "Sim" else None


ENTRY = Reader(
    lambda path, _: without_row_numbers(sheet := open_delimited(path)) or sheet, dialect=without_row_numbers
)
