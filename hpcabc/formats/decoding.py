"""Opening text as people save it: any common encoding and line ending, gzipped or not."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from hpcabc.display import plain
from hpcabc.errors import Caution, InputError
from hpcabc.formats.reading import BrokenFile, current_reading

_DECOMPRESSORS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh91AY": bz2.open, b"\xfd7zXZ": lzma.open}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_UNLIKE_WESTERN = re.compile(
    rb"[\x81-\x83\x88\x89\x8d\x8f\x90\x9d]|[\x80-\xff]{3}|[^A-Za-z\x80-\xff][\x80-\xff]{2}[^A-Za-z\x80-\xff]"
)
_LARGEST_SMALL_FILE = 50_000_000


def _is_unlike_western(nearby: bytes) -> bool:
    """Its letters come alone or in pairs within words. Other scripts give runs, with symbols among them."""
    return _UNLIKE_WESTERN.search(nearby) is not None


def _as_western(error: UnicodeError) -> tuple[str, int]:
    """Bytes that are not UTF-8 are Windows-1252, which holds all of Latin-1's letters."""
    assert isinstance(error, UnicodeDecodeError)
    reading, nearby = current_reading(), bytes(error.object[max(0, error.start - 3) : error.end + 8])
    if "encoding" not in reading.warnings and _is_unlike_western(nearby):
        shown = plain(nearby.decode("cp1252", "replace"))
        reading.warn(
            "encoding",
            Caution(
                f"Some text is not UTF-8, and is unlikely to be Latin-1 ('{shown}'), "
                "so names may be garbled. Give its encoding, such as --encoding gbk, shift_jis or cp1251."
            ),
        )
    return bytes(error.object[error.start : error.end]).decode("cp1252", "replace"), error.end


codecs.register_error("hpcabc_western", _as_western)


def require_file(path: Path) -> None:
    if not path.is_file():
        problem = "is a folder, not a file" if path.is_dir() else "does not exist"
        raise InputError(f"{path} {problem}. Check the path.")


class _Salvaged(io.RawIOBase):
    """All that a compressed file holds. If it was cut, a zero byte follows, as a crash may leave."""

    def __init__(self, file: Any) -> None:
        self._file = file

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        try:
            content = self._file.read1(len(buffer)) if self._file else b""
        except EOFError:
            content, self._file = b"\0", None
        buffer[: len(content)] = content
        return len(content)


@contextmanager
def _open_binary(path: Path, salvage: bool) -> Iterator[Any]:
    require_file(path)
    with path.open("rb") as raw:
        start = raw.peek(8)
        opener = next((opener for magic, opener in _DECOMPRESSORS.items() if start.startswith(magic)), None)
        try:
            with opener(raw) if opener else raw as file:
                yield io.BufferedReader(_Salvaged(file), 1 << 16) if opener and salvage else file
        except (EOFError, zlib.error, lzma.LZMAError, OSError) as error:
            if getattr(error, "errno", None):
                raise
            raise BrokenFile(
                path, f"is cut short or damaged ({error})", "Copy or compress it again."
            ) from None


def _encoding(start: bytes, path: Path) -> str:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    if b"\0" not in start.rstrip(b"\0"):  # a crash may leave zeros at the end
        return (not start.startswith(codecs.BOM_UTF8) and current_reading().encoding) or "utf-8-sig"
    for encoding, zeros, others in (("utf-16-le", 1, 0), ("utf-16-be", 0, 1)):
        if start[zeros::2].count(0) > 0.3 * len(start) and start[others::2].count(0) < 0.05 * len(start):
            return encoding
    raise InputError(f"{path} is not a text file. Save it as text, or name its format with --format.")


@contextmanager
def open_text(path: Path, *, salvage: bool = False) -> Iterator[IO[str]]:
    """Line endings are read as "\\n"."""
    with _open_binary(path, salvage) as file:
        encoding = _encoding(file.peek(2048)[:2048], path)
        try:
            yield io.TextIOWrapper(file, encoding, "hpcabc_western" if encoding == "utf-8-sig" else "strict")
        except UnicodeError as error:
            raise InputError(f"{path} is cut short or not {encoding} ({error}). Save it as UTF-8.") from None


def lacks_last_line_break(path: Path) -> bool | None:
    """None if that cannot be seen at once."""
    with suppress(OSError), path.open("rb") as file:
        if not file.peek(8).startswith(tuple(_DECOMPRESSORS)) and b"\0" not in file.read(64):
            file.seek(-1, os.SEEK_END)
            return file.read() not in b"\r\n"
    return None


def read_text(path: Path) -> str:
    with open_text(path) as file:
        text = file.read(_LARGEST_SMALL_FILE + 1)
    if len(text) > _LARGEST_SMALL_FILE:
        raise InputError(f"{path} is over 50 MB, too large for a job or a header. Check the path.")
    return text
