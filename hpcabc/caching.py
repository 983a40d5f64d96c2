"""Records that are kept beside a table, so that the next command need not work them out."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

from hpcabc.files import write_atomically
from hpcabc.packing import pack, unpack

T = TypeVar("T")


def cached(
    file: Path | None,
    compute: Callable[[], T],
    *,
    most: int,
    shared: Sequence[object] = (),
    was_costly: Callable[[], object] = lambda: True,
) -> T:
    """The `most` newest files with its suffix stay. A read-only table goes without."""
    if file is None:
        return compute()
    with suppress(Exception):  # one that is absent or damaged in any way is made again
        return unpack(file.read_bytes(), shared)
    content = pack(found := compute(), shared)
    if not was_costly():
        return found
    with suppress(OSError):
        file.parent.mkdir(exist_ok=True)
        write_atomically(file, content)
        for old in sorted(file.parent.glob(f"*{file.suffix}"), key=lambda one: one.stat().st_mtime)[:-most]:
            old.unlink(missing_ok=True)
    return found
