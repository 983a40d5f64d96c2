"""Opening text as people save it: any common encoding and line ending, gzipped or not."""

import bz2
import codecs
import gzip
import io
import lzma
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from hpcabc.errors import InputError

_DECOMPRESSORS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh91AY": bz2.open, b"\xfd7zXZ": lzma.open}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LARGEST_SMALL_FILE = 50_000_000


def _as_western(error: UnicodeError) -> tuple[str, int]:
    """Bytes that are not UTF-8 are Windows-1252, which holds all of Latin-1's letters."""
    assert isinstance(error, UnicodeDecodeError)
    return bytes(error.object[error.start : error.end]).decode("cp1252", "replace"), error.end


codecs.register_error("hpcabc_western", _as_western)


def require_file(path: Path) -> None:
    if not path.is_file():
        problem = "is a folder, not a file" if path.is_dir() else "does not exist"
        raise InputError(f"{path} {problem}. Check the path.")


@contextmanager
def open_binary(path: Path) -> Iterator[IO[bytes]]:
    require_file(path)
    with path.open("rb") as raw:
        start = raw.read(8)
    opener = next((opener for magic, opener in _DECOMPRESSORS.items() if start.startswith(magic)), open)
    try:
        with opener(path, "rb") as file:
            yield file
    except (EOFError, zlib.error, gzip.BadGzipFile, lzma.LZMAError) as error:
        raise InputError(f"{path} is cut short or damaged ({error}). Copy or compress it again.") from None


def _encoding(start: bytes, path: Path) -> str:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    if b"\0" not in start:
        return "utf-8-sig"
    for encoding, zeros, others in (("utf-16-le", 1, 0), ("utf-16-be", 0, 1)):
        if start[zeros::2].count(0) > 0.3 * len(start) and start[others::2].count(0) < 0.05 * len(start):
            return encoding
    raise InputError(f"{path} is not a text file. Save it as text, or name its format with --format.")


@contextmanager
def open_text(path: Path) -> Iterator[IO[str]]:
    """Line endings are read as "\\n"."""
    with open_binary(path) as file:
        encoding = _encoding(file.read(2048), path)
        file.seek(0)
        try:
            yield io.TextIOWrapper(file, encoding, "hpcabc_western" if encoding == "utf-8-sig" else "strict")
        except UnicodeError as error:
            raise InputError(f"{path} is cut short or not {encoding} ({error}). Save it as UTF-8.") from None


def read_text(path: Path) -> str:
    with open_text(path) as file:
        text = file.read(_LARGEST_SMALL_FILE + 1)
    if len(text) > _LARGEST_SMALL_FILE:
        raise InputError(f"{path} is over 50 MB, too large for a job or a header. Check the path.")
    return text
