"""Standard output and error that outlast their reader, such as `head` or a terminal that was closed."""

import errno
import io
import os
import sys
from typing import Any, TextIO


class _Outlasting(io.FileIO):
    def write(self, content: Any) -> int:
        try:
            return super().write(content)
        except OSError as error:
            if not isinstance(error, BrokenPipeError) and error.errno != errno.EIO:
                raise
        with open(os.devnull, "wb") as nowhere:  # noqa: PTH123 (it is no path of the user's)
            os.dup2(nowhere.fileno(), self.fileno())
        return len(content)


def _reopened(stream: TextIO) -> TextIO:
    raw = io.BufferedWriter(_Outlasting(stream.fileno(), "w", closefd=False))
    return io.TextIOWrapper(raw, stream.encoding, "backslashreplace", line_buffering=True)


def prepare_streams() -> None:
    sys.stdout, sys.stderr = _reopened(sys.stdout), _reopened(sys.stderr)
