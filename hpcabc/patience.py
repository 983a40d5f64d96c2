"""Looking again before a file is called missing or damaged.

A node of a network file system remembers folder listings, and "not found", for up to a minute.
"""

import math
import os
import re
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

from hpcabc import stopping
from hpcabc.errors import DamagedTableError, log
from hpcabc.files import make_folder, write_atomically

T = TypeVar("T")
_NETWORK_SECONDS, _OTHER_SECONDS = 70.0, 2.0
_WORTH_SAYING_SECONDS = 5
_REMEMBERING = ("nfs", "fuse", "cifs", "smb", "9p", "beegfs", "virtiofs", "afs")


def _file_system(path: Path) -> str:
    """Its type, or nothing where the system does not say."""
    found, real = {}, path.resolve()
    with suppress(OSError):
        for _, point, kind, *_ in map(bytes.split, Path("/proc/self/mounts").read_bytes().splitlines()):
            unescaped = re.sub(rb"\\([0-7]{3})", lambda code: bytes([int(code[1], 8)]), point)
            found[Path(os.fsdecode(unescaped))] = kind.decode()
    return next((found[folder] for folder in (real, *real.parents) if folder in found), "")


def is_on_network(path: Path) -> bool:
    return _file_system(path).startswith(_REMEMBERING)


class Patience:
    """For files in `folder` that are known to exist by now. Misses that come together share one wait."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._said = folder, False
        self._since = self._last_miss = -math.inf

    def waited(self, *, elsewhere: bool = True) -> bool:
        """Pause, unless a further look could show nothing new. Other file systems get a moment, or none."""
        longest = _NETWORK_SECONDS if is_on_network(self._folder) else _OTHER_SECONDS * elsewhere
        if (now := time.monotonic()) - self._last_miss > _NETWORK_SECONDS:
            self._since = now
        self._last_miss = now
        if (spent := now - self._since) >= longest:
            return False
        if spent > _WORTH_SAYING_SECONDS and not self._said:
            self._said = True
            log.info(f"Waiting up to a minute for {self._folder} to show what other nodes have written")
        stopping.check()
        time.sleep(min(1.0, 0.05 + spent / 4))
        return True

    def retry(self, action: Callable[[], T]) -> T:
        while True:
            try:
                return action()
            except (FileNotFoundError, DamagedTableError) as error:
                absent = any(isinstance(one, FileNotFoundError) for one in (error, error.__cause__))
                if not self.waited(elsewhere=absent):
                    raise

    def write(self, path: Path, *content: bytes | str, durable: bool = False) -> None:
        """Into a folder that another node may just have made."""
        make_folder(path.parent)
        self.retry(lambda: write_atomically(path, *content, durable=durable))
