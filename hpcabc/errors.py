"""The failures that users see, each with its exit code, and the log."""

import logging
from collections.abc import Iterable
from difflib import get_close_matches

log = logging.getLogger("hpcabc")
warning_log = log.getChild("warnings")  # of results; the command line prints those itself


class HpcabcError(Exception):
    """A failure whose message gives the cause and the remedy.

    >>> import hpcabc
    >>> issubclass(hpcabc.InputError, hpcabc.HpcabcError)
    True
    """

    exit_code = 1


class InputError(HpcabcError, ValueError):
    """A job, file or option that cannot be used as it is.

    >>> import hpcabc
    >>> try:
    ...     hpcabc.open_table("absent.zarr")
    ... except hpcabc.InputError as error:
    ...     print(error)
    There is no reference table at absent.zarr. Check the path.
    """

    exit_code = 2


class DamagedTableError(InputError):
    """Stored rows do not match their checksum."""


class ShapeError(InputError):
    """The observed values do not have the shapes of the statistics."""


class LauncherError(InputError):
    """Processes were started together, and cannot find each other."""


class LoadingError(InputError):
    """The simulator's own code cannot be loaded on this machine."""


class SimulatorError(HpcabcError):
    """The simulator fails on every row."""


class Stopped(BaseException):
    """A signal or the wall time ended the work cleanly; the same call resumes it.

    Not an `Exception`, so that a simulator's own `except Exception` cannot swallow it.

    >>> import hpcabc
    >>> job = {
    ...     "model": {"simulator": "infinite_sites"},
    ...     "prior": {"theta": {"distribution": "uniform", "low": 0, "high": 10}},
    ...     "table": {"simulations": 5000},
    ...     "observed": {"segregating_sites": 10},
    ... }
    >>> try:
    ...     hpcabc.simulate(job, "table.zarr", simulations=10**9, walltime=0.5)
    ... except hpcabc.Stopped as stop:
    ...     print("Stopped by", stop)
    Stopped by the wall-time budget
    """

    exit_code = 75


def listing(names: Iterable[object], most: int = 12) -> str:
    """Join names for a message, cutting a long list short."""
    texts = [str(name) for name in names]
    rest = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or else lists them."""
    choices = list(known)
    by_lower_case = {choice.lower(): choice for choice in choices}
    nearest = get_close_matches(name.lower(), by_lower_case, n=1)
    if nearest:
        return f"Did you mean '{by_lower_case[nearest[0]]}'?"
    return f"Choose from: {listing(choices, 20)}." if choices else "There are none to choose from."
