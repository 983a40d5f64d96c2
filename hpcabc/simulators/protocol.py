"""What the rest of the package needs from a simulator."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

from hpcabc.rows import Array
from hpcabc.simulators.seeds import Call


class RowFailure(Exception):
    """One simulation failed; the message is the reason that the table records."""

    def __init__(self, reason: str, detail: str = "") -> None:
        super().__init__(reason, detail)
        self.reason, self.detail = reason, detail


class Simulator(Protocol):
    statistic_names: list[str]
    batch_size: int | None  # None for a simulator that takes one row at a time

    def __call__(self, params: Mapping[str, Any], call: Call) -> Array | Sequence[float]:
        """The statistics of a row, or of a batch as rows by statistics. Raises `RowFailure`."""

    def fingerprint(self) -> str:
        """Changes when the simulator's code, input files or options do."""

    def close(self) -> None:
        """Release processes and scratch space."""
