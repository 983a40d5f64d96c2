"""`--rounds auto`: how a total number of simulations is spent.

Each decision follows from the tables and their posteriors alone, so a run that resumes repeats it.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from hpcabc import weighted
from hpcabc.errors import InputError, log
from hpcabc.fitting.reference import kept_count
from hpcabc.fitting.rounds import Finished, Round
from hpcabc.inference.methods import METHODS
from hpcabc.job.options import InferenceOptions
from hpcabc.results.posterior import Posterior
from hpcabc.results.result import Result
from hpcabc.table.header import Header
from hpcabc.table.store import is_vacant
from hpcabc.table.table import Table

_STEPS, _LARGE_TOTAL = 5, 100_000  # beyond that total, a step grows only with its square root
_FEWEST_ROWS, _ROWS_PER_COLUMN = 200, 10
_WORTH_A_ROUND = 0.5  # the next support's prior mass, over the last one's
_MOST_GROWTH = 8  # of a table between two fits, each of which is a chance to stop
_NEGLIGIBLE_NATS, _NEGLIGIBLE_ERROR = 0.005, 0.015  # the latter of the 95% interval's width


def step_rows(total: int, header: Header, options: InferenceOptions, observations: int) -> int:
    """The size of the first round, and of each later one but the last."""
    method, columns = METHODS[options.method], (len(header.parameter_names), len(header.statistic_names))
    rows = round(min(total, math.sqrt(total * _LARGE_TOTAL)) / _STEPS)
    rows = max(round(rows, 2 - len(str(rows))), _FEWEST_ROWS, _ROWS_PER_COLUMN * sum(columns))
    while 2 * rows <= total and observations == 1:
        try:
            kept_count(options, options.build(method), rows // 2, *columns)  # half may fail
            return rows
        except InputError:
            rows *= 2
    return total // method.least_rounds


def _is_final(posterior: Posterior) -> bool:
    """Whether more simulations would hardly change it."""
    if not posterior.settled or posterior.details["settling"]["divergence"] > _NEGLIGIBLE_NATS:
        return False
    widths = np.ptp(weighted.quantiles(posterior.adjusted, posterior.weights, [0.025, 0.975]), axis=0)
    return bool((np.max(posterior.details["quantile_errors"], axis=1) <= _NEGLIGIBLE_ERROR * widths).all())


def _stored_rows(path: Path) -> int:
    return 0 if is_vacant(path) else len(Table(path))


@dataclass
class Steering:
    """A plan. Once it has ended, `account` says what was spent."""

    total: int
    step: int
    options: InferenceOptions
    table: Callable[[int], Path]  # of each round, by its number
    given: Round | None = None  # a first round whose table is the user's, and is not made larger
    account: dict[str, object] = field(default_factory=dict)

    def __call__(self, finished: Sequence[Finished]) -> Round | None:
        if not finished and self.given:
            return self.given
        path = self.table(len(finished) + 1)
        if not finished and self.step == self.total:
            return Round(path, self.total, self.options)
        if (rows := _stored_rows(path)) or not finished:
            return Round(path, rows or self.step, self.options)
        sizes, last = [len(one.table) for one in finished], finished[-1]
        left, owed = self.total - sum(sizes), len(finished) < METHODS[self.options.method].least_rounds
        final = len(last.result) == 1 and not owed and not last.was_cut and _is_final(last.result[0])
        frozen = self.given is not None and len(finished) == 1
        if left <= 0 or final or len(last.result) > 1:
            self.account = {"total": self.total, "rows": sizes, "saved": max(0, left) * final}
            return None
        if owed or frozen or (2 * left >= self.step and self._pays(last)):
            return Round(path, self.step if left >= 2 * self.step else left, self.options)
        log.info(f"A narrower support would gain little, so round {len(finished)} goes on")
        return Round(last.round.table, min(sizes[-1] + left, _MOST_GROWTH * sizes[-1]), self.options)

    def goes_beyond(self, earlier: Result) -> bool:
        """Whether the total is larger than the one that this result of the same job had."""
        return self.total > earlier[0].details["simulations"]["total"]

    @staticmethod
    def _pays(last: Finished) -> bool:
        if last.was_cut:
            return True
        return last.prior_mass(last.next_restriction.support) < _WORTH_A_ROUND * last.prior_mass(last.support)
