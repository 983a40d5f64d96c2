"""Choosing the reader for a user's file."""

import os
from pathlib import Path

from hpcabc.errors import InputError, suggestion
from hpcabc.formats.decoding import open_text
from hpcabc.formats.readers import READERS
from hpcabc.formats.sheet import Sheet

_BY_SUFFIX = {suffix: name for name, reader in READERS.items() for suffix in reader.suffixes}
_START = 30_000  # characters by which a reader knows its files
_OTHER_NAMES = {"csv": "text", "tsv": "text", **{suffix[1:]: kind for suffix, kind in _BY_SUFFIX.items()}}


def split_member(location: str | Path) -> tuple[Path, str | None]:
    """FILE:NAME picks from a file that holds several objects or sheets."""
    file, colon, member = str(location).rpartition(":")
    if colon and not Path(location).exists() and Path(file).suffix.lower() in _BY_SUFFIX:
        return Path(file), member
    return Path(location), None


def _claimant(path: Path) -> str | None:
    with open_text(path, salvage=True) as file:
        start = file.read(_START)
    return next((name for name, reader in READERS.items() if reader.claims(start)), None)


def format_of(path: Path, named: str | None = None) -> str | None:
    """None is text whose dialect is yet to be seen."""
    if named is None:
        return _BY_SUFFIX.get(path.suffix.lower()) or _claimant(path)
    kind = _OTHER_NAMES.get(named.lower(), named.lower())
    if kind not in READERS:
        raise InputError(f"Unknown format '{named}'. {suggestion(named, READERS)}")
    return kind


def open_sheet(location: str | Path, named_format: str | None = None, *, header: str | None = None) -> Sheet:
    path, member = split_member(location)
    kind = format_of(path, named_format)
    sheet = READERS[kind or "text"].open(path, header or member)
    dialects = (reader.dialect(sheet) for reader in READERS.values() if kind in (None, "excel"))
    return next(filter(None, dialects), sheet)


def is_vcf(observed: object) -> bool:
    suffixes = ".vcf", ".vcf.gz", ".vcf.bgz", ".bcf", ".bcf.gz"
    return isinstance(observed, str | os.PathLike) and os.fspath(observed).lower().endswith(suffixes)
