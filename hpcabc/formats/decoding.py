"""Opening text as people save it: any common encoding and line ending, gzipped or not."""

import bz2
import functools
import gzip
import io
import lzma
import math
import os
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from hpcabc.cautions import Caution
from hpcabc.errors import InputError
from hpcabc.formats.reading import BrokenFile, current_reading

_DECOMPRESSORS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh91AY": bz2.open, b"\xfd7zXZ": lzma.open}
_WIDE, _NARROW = ["utf_16", "utf_32", "utf_16_le", "utf_16_be"], ["utf_8", "cp1252", "latin_1"]
_NAMES = {"cp1252": "Windows-1252", "latin_1": "Latin-1"}
_BLOCK = 1 << 16
_LARGEST_SMALL_FILE = 50_000_000


def _encoding(sample: bytes, origin: object) -> str:
    """The library is held to the usual encodings, since among all it garbles short headers."""
    from charset_normalizer import from_bytes

    text = sample.rstrip(b"\0")  # a crash may leave zeros at the end
    is_wide, given = b"\0" in text[:2048], current_reading().encoding
    text += b"\0" * (-len(text) % 4) * is_wide
    matches = from_bytes(
        text, cp_isolation=_WIDE if is_wide else _NARROW, threshold=1 if is_wide else math.inf
    )
    if not matches:
        raise InputError(f"{origin} is not a text file. Save it as text, or name its format with --format.")
    match = matches[0] if is_wide else min(matches, key=lambda one: _NARROW.index(one.encoding))
    if given and not is_wide and not match.bom:
        return given
    if match.encoding in _NAMES:
        current_reading().warn(
            Caution("encoding", file=str(origin), encoding=_NAMES[match.encoding]),
        )
    return "utf-8-sig" if match.encoding == "utf_8" else match.encoding


def decoded(cells: Iterable[Any], origin: object) -> list[Any]:
    """The cells of a binary file, with those that are bytes as text."""
    cells = list(cells)
    sample = b"\n".join({cell: None for cell in cells if isinstance(cell, bytes)})
    encoding = "ascii" if sample.isascii() else _encoding(sample, origin)
    return [cell.decode(encoding, "replace") if isinstance(cell, bytes) else cell for cell in cells]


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


@functools.lru_cache(maxsize=4)
def _sample(path: Path, _state: object) -> bytes:
    """The first block that is not plain ASCII, which in a table of numbers may come late or never."""
    with suppress(BrokenFile), _open_binary(path, salvage=True) as file:
        if b"\0" in (block := file.read(_BLOCK))[:2048]:
            return block
        while block and block.isascii():
            block = file.read(_BLOCK)
        return block + file.readline(_BLOCK)
    return b""


def encoding_of(path: Path) -> str:
    require_file(path)
    sample = _sample(path.absolute(), ((state := path.stat()).st_mtime_ns, state.st_size, state.st_ino))
    return _encoding(sample, path) if sample else current_reading().encoding or "ascii"


@contextmanager
def open_text(path: Path, *, salvage: bool = False) -> Iterator[IO[str]]:
    """Line endings are read as "\\n"."""
    encoding = encoding_of(path)
    with _open_binary(path, salvage) as file:
        try:
            yield io.TextIOWrapper(file, encoding)
        except UnicodeError as error:
            raise InputError(
                f"{path} is cut short, or not all in {encoding.removesuffix('-sig')} ({error}). "
                "Save it as UTF-8, or give --encoding."
            ) from None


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
