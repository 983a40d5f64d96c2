"""A value or a failure, in a form that crosses between processes."""

import errno
import socket
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from hpcabc.errors import HpcabcError, InputError, Stopped

_PATH_ERRORS = (errno.ENOENT, errno.EACCES, errno.EROFS, errno.ENOTDIR, errno.EISDIR, errno.EEXIST)


def explain(error: Exception) -> HpcabcError:
    """Any error as one that gives a cause and a remedy."""
    if isinstance(error, HpcabcError):
        return error
    place = f"'{error.filename}'" if isinstance(error, OSError) and error.filename else "a file"
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        explained = HpcabcError(
            f"Cannot write {place} on {socket.gethostname()}: {error.strerror}. Finished rows are kept. "
            "Free some space or quota, then run the same command again."
        )
    elif isinstance(error, OSError) and error.errno in _PATH_ERRORS:
        explained = InputError(f"Cannot use {place}: {error.strerror}. Check the path and its permissions.")
    else:
        trace = "".join(traceback.format_exception(error)).rstrip()
        explained = HpcabcError(f"Unexpected error on {socket.gethostname()}:\n{trace}")
    explained.__cause__ = error
    return explained


@dataclass(frozen=True)
class Outcome:
    value: Any = None
    error: BaseException | None = None

    @staticmethod
    def of(function: Callable[..., Any], *arguments: Any) -> "Outcome":
        try:
            return Outcome(function(*arguments))
        except Stopped as stop:
            return Outcome(error=stop)
        except Exception as error:
            return Outcome(error=explain(error))

    def result(self) -> Any:
        if self.error is not None:
            raise self.error
        return self.value
