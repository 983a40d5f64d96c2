"""The output of msABC: text in which `p_` marks a parameter and `s_` a statistic."""

from dataclasses import replace

from hpcabc.formats.delimited import open_delimited
from hpcabc.formats.sheet import Reader, Sheet


def _by_marks(sheet: Sheet) -> Sheet:
    marked = [[name for name in sheet.names if name.startswith(prefix)] for prefix in ("p_", "s_")]
    return replace(sheet, parameters=marked[0], statistics=marked[1])


def _if_all_marked(sheet: Sheet) -> Sheet | None:
    return _by_marks(sheet) if {name[:2] for name in sheet.names if name} == {"p_", "s_"} else None


ENTRY = Reader(lambda path, _: _by_marks(open_delimited(path)), dialect=_if_all_marked)
