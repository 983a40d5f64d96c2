"""What the rest of the package needs from a simulator."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from hpcabc.cautions import Caution
from hpcabc.rows import Array
from hpcabc.simulators.seeds import Call

_LONGEST_REASON = 200


class RowFailure(Exception):
    """One simulation failed; the message is the reason that the table records."""

    def __init__(self, reason: str, detail: str = "") -> None:
        super().__init__(reason, detail)
        self.reason, self.detail = reason, detail

    @property
    def in_short(self) -> str:
        return " ".join(self.reason.split())[:_LONGEST_REASON]


class TimeOut(RowFailure):
    """One simulation took longer than the job allows."""


class Simulator:
    statistic_names: list[str]  # the table's columns
    batch_size: int | None = None  # None for a simulator that takes one row at a time
    warnings: Sequence[Caution] = ()  # of its calls so far
    failed_rows: Mapping[int, RowFailure] = {}  # of its last batch, which has NaN for them
    in_doubt = False  # whether its latest answers may not be their rows' own, and so must not be stored

    def __call__(self, params: Mapping[str, Any], call: Call) -> Array | Sequence[float]:
        """The statistics of a row, or of a batch as rows by statistics. Raises `RowFailure`."""
        raise NotImplementedError

    def data(self, params: Mapping[str, Any], call: Call) -> Any:
        """Whatever it returns, for a summary. Raises `RowFailure`."""
        raise NotImplementedError

    def keep_files(self) -> Path | None:
        """If it is a program that runs once for each row, the folder in which the next one's files stay."""
        return None

    def confirm(self) -> None:
        """Make sure of the answers that are `in_doubt`, or raise `InputError`."""

    def fingerprint(self) -> str:
        """Changes when the simulator's code, input files or options do."""
        raise NotImplementedError

    def parts(self) -> dict[str, str] | None:
        """For a function given from Python, a fingerprint of each piece of code and data that it reads."""
        return None

    def close(self) -> None:
        """Release processes and scratch space."""
