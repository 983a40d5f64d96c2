"""Telling a simulator that fails now and then from one that is broken."""

import math
import time
from collections.abc import Mapping
from typing import Any

from hpcabc.errors import SimulatorError, listing
from hpcabc.simulators.protocol import RowFailure
from hpcabc.simulators.seeds import Call

_PATIENCE_SECONDS = 5
_QUICK_FAILURES = 1000


def describe_row(params: Mapping[str, Any], call: Call) -> str:
    values = listing((f"{name} = {value}" for name, value in params.items()), 50)
    return f"row {call.row} of round {call.round} with seed {call.seed}, at {values}"


class FailureWatch:
    """Ends the job at a run of failures too long to be chance.

    Without it, one node with a missing library would swallow a table's rows in minutes.
    """

    def __init__(self, give_up_after: int | None, ranks: int) -> None:
        self._limit = give_up_after
        # More ranks see more unlucky runs.
        self._least = 12 + math.ceil(4 * math.log2(ranks))
        self._successes = self._failures = self._streak = 0
        self._streak_began = 0.0

    def succeeded(self, rows: int) -> None:
        if rows:
            self._successes += rows
            self._streak = 0

    def _surprise(self) -> float:
        """Minus the log chance of the present run, under a uniform prior on the failure rate."""
        earlier = self._failures - self._streak + 1
        total = earlier + self._successes + 1
        return (
            math.lgamma(earlier)
            - math.lgamma(earlier + self._streak)
            + math.lgamma(total + self._streak)
            - math.lgamma(total)
        )

    @property
    def in_doubt(self) -> bool:
        return self._streak > 0 and (not self._successes or self._surprise() > 7)

    def failed(self, failure: RowFailure, params: Mapping[str, Any], call: Call) -> None:
        if not self._streak:
            self._streak_began = time.monotonic()
        self._streak += 1
        self._failures += 1
        if self._limit:
            broken = self._streak >= self._limit
        elif self._successes:
            broken = self._streak >= self._least and self._surprise() > 30 + math.log(self._successes)
        else:
            slow = time.monotonic() - self._streak_began > _PATIENCE_SECONDS
            broken = self._streak >= (self._least if slow else _QUICK_FAILURES)
        if broken or (not self._limit and self._streak >= 100 * _QUICK_FAILURES):
            raise SimulatorError(
                f"The simulator failed {self._streak:,} times in a row, so the job stops; those failures are "
                f"not saved. The last was {describe_row(params, call)}: {failure.reason}\n"
                f"{failure.detail.rstrip()}\n"
                "Correct the simulator. If it is meant to fail this often, raise give_up_after in [model]."
            )
