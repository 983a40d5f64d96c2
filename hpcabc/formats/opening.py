"""Choosing the reader for a user's file."""

from dataclasses import replace
from pathlib import Path

from hpcabc.errors import InputError, suggestion
from hpcabc.formats import frames
from hpcabc.formats.delimited import open_delimited
from hpcabc.formats.diyabc import open_diyabc
from hpcabc.formats.sheet import Sheet

FORMATS = ("text", "abctoolbox", "msabc", "diyabc", "r", "parquet", "numpy")
_BY_SUFFIX = {
    **dict.fromkeys((".rds", ".rda", ".rdata"), "r"),
    **dict.fromkeys((".parquet", ".pq"), "parquet"),
    **dict.fromkeys((".npy", ".npz"), "numpy"),
    **dict.fromkeys((".xlsx", ".xlsm"), "excel"),
    ".bin": "diyabc",
}
_OTHER_NAMES = {"csv": "text", "tsv": "text", **{suffix[1:]: kind for suffix, kind in _BY_SUFFIX.items()}}


def split_member(location: str | Path) -> tuple[Path, str | None]:
    """FILE:NAME picks from a file that holds several objects or sheets."""
    file, colon, member = str(location).rpartition(":")
    if colon and not Path(location).exists() and Path(file).suffix.lower() in _BY_SUFFIX:
        return Path(file), member
    return Path(location), None


def format_of(path: Path, named: str | None = None) -> str | None:
    """None is text whose dialect is yet to be seen."""
    if named is None:
        return _BY_SUFFIX.get(path.suffix.lower())
    kind = _OTHER_NAMES.get(named.lower(), named.lower())
    if kind not in FORMATS:
        raise InputError(f"Unknown format '{named}'. {suggestion(named, FORMATS)}")
    return kind


def _with_dialect(sheet: Sheet, kind: str | None) -> Sheet:
    marked = [[name for name in sheet.names if name.startswith(prefix)] for prefix in ("p_", "s_")]
    all_marked = all(marked) and sum(map(len, marked)) == sum(map(bool, sheet.names))
    if kind == "msabc" or (kind is None and all_marked):
        return replace(sheet, parameters=marked[0], statistics=marked[1])
    if kind != "text" and sheet.names[0] == "Sim":  # ABCtoolbox's row number
        return replace(sheet, names=["", *sheet.names[1:]])
    return sheet


def open_sheet(location: str | Path, named_format: str | None = None, *, header: Path | None = None) -> Sheet:
    path, member = split_member(location)
    match kind := format_of(path, named_format):
        case "r":
            return frames.open_r(path, member)
        case "numpy":
            return frames.open_numpy(path, member)
        case "parquet":
            return frames.open_parquet(path)
        case "diyabc":
            return open_diyabc(path, header)
        case "excel":
            raise InputError(f"{path} is a workbook, which only an observation may be. Save it as CSV.")
    return _with_dialect(open_delimited(path), kind)
