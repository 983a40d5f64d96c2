"""Replacing a table by a rewritten copy, so that a kill at any point leaves a whole table."""

import ctypes
import os
from contextlib import suppress
from pathlib import Path

from hpcabc.files import remove

_CURRENT_FOLDER = -100  # AT_FDCWD
_EXCHANGE = 2  # RENAME_EXCHANGE


def copy_path(table: Path) -> Path:
    return table.with_name(f".{table.name}.compacting")


def _old_path(table: Path) -> Path:
    return table.with_name(f".{table.name}.replaced")


def _exchange(first: Path, second: Path) -> bool:
    """Swap two folders in one step, where the system and the file system can."""
    rename = getattr(ctypes.CDLL(None), "renameat2", None)
    names = (_CURRENT_FOLDER, os.fsencode(first), _CURRENT_FOLDER, os.fsencode(second))
    return rename is not None and rename(*names, _EXCHANGE) == 0


def finish_interrupted_swap(table: Path) -> None:
    """A kill between the two renames of `swap_in_copy` leaves the finished copy unpublished."""
    table = table.resolve()
    if table.name and not table.exists() and _old_path(table).exists():
        with suppress(FileNotFoundError):  # another reader got there first
            copy_path(table).rename(table)


def remove_leftovers(table: Path) -> None:
    remove(_old_path(table))
    remove(copy_path(table))


def swap_in_copy(table: Path) -> None:
    if not _exchange(copy_path(table), table):
        table.rename(_old_path(table))
        finish_interrupted_swap(table)
    remove_leftovers(table)
