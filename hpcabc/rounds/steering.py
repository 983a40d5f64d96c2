"""`--rounds auto`: how a total number of simulations is spent.

Each decision follows from the posteriors alone. It is noted before it is carried out, for a run that resumes.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from hpcabc import weighted
from hpcabc.errors import InputError, log
from hpcabc.fitting.reference import kept_count
from hpcabc.formats.structure import layout_of
from hpcabc.job.options import InferenceOptions
from hpcabc.methods import METHODS
from hpcabc.results.posterior import Posterior
from hpcabc.results.result import Result
from hpcabc.results.tables import spending
from hpcabc.rounds.plan import Finished, Round
from hpcabc.table.header import Header
from hpcabc.table.table import Table

_STEPS, _LARGE_TOTAL = 5, 100_000  # beyond that total, a step grows only with its square root
_FEWEST_ROWS, _ROWS_PER_COLUMN = 200, 10
_WORTH_A_ROUND = 0.5  # the next support's prior mass, over the last one's
_MOST_GROWTH = 8  # of a table between two fits, each of which is a chance to stop
_NEGLIGIBLE_NATS, _NEGLIGIBLE_ERROR = 0.005, 0.015  # the latter of the 95% interval's width


def step_rows(total: int, header: Header, options: InferenceOptions, observations: int) -> int:
    """The size of the first round, and of each later one but the last."""
    layout, parameters = (
        layout_of(header.structure | options.structure, header.statistic_names),
        len(header.parameter_names),
    )
    method, columns = (
        METHODS[options.method],
        (parameters, len(layout.plain) + parameters if layout else len(header.statistic_names)),
    )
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


@dataclass
class Planned:
    """The rows of each round so far, and the total that they were decided under."""

    total: int = 0
    rows: list[int] = field(default_factory=list)

    @staticmethod
    def of_tables(tables: Sequence[Table]) -> "Planned":
        """For a run that an earlier release began, which noted nothing."""
        totals = ((table.header.job or {}).get("table", {}).get("simulations", 0) for table in tables)
        rows = list(map(len, tables))
        return Planned(max(sum(rows), max(totals, default=0)), rows)

    def within(self, total: int) -> "Planned":
        rows: list[int] = []
        for size in self.rows:
            if (left := total - sum(rows)) < min(size, _FEWEST_ROWS):
                break
            rows.append(min(size, left))
        return Planned(total, rows)


@dataclass
class Steering:
    """A plan. Once it has ended, `account` says what was spent."""

    total: int
    step: int
    options: InferenceOptions
    table: Callable[[int], Path]  # of each round, by its number
    planned: Planned
    note: Callable[[Planned], None]
    given: Round | None = None  # a first round whose table is the user's, and is not made larger
    account: dict[str, object] = field(default_factory=dict)

    def __call__(self, finished: Sequence[Finished]) -> Round | None:
        if not finished and self.given:
            return self.given
        if not finished and self.step == self.total:
            return self._round([self.total])
        if len(finished) < len(self.planned.rows):
            return Round(self.table(len(finished) + 1), self.planned.rows[len(finished)], self.options)
        if not finished:
            return self._round([self.step])
        sizes, last = [len(one.table) for one in finished], finished[-1]
        left, owed = self.total - sum(sizes), len(finished) < METHODS[self.options.method].least_rounds
        final = len(last.result) == 1 and not owed and not last.was_cut and _is_final(last.result[0])
        frozen = self.given is not None and len(finished) == 1
        if left <= 0 or final or len(last.result) > 1:
            self.account = {"total": self.total, "rows": sizes, "saved": max(0, left) * final}
            log.info(spending(self.account))
            return None
        if owed or frozen or (2 * left >= self.step and self._pays(last)):
            return self._round([*sizes, self.step if left >= 2 * self.step else left])
        log.info(f"A narrower support would gain little, so round {len(finished)} goes on")
        return self._round([*sizes[:-1], min(sizes[-1] + left, _MOST_GROWTH * sizes[-1])])

    def _round(self, sizes: list[int]) -> Round:
        self.planned = Planned(self.total, sizes)
        self.note(self.planned)
        return Round(self.table(len(sizes)), sizes[-1], self.options)

    def has_other_total(self, earlier: Result) -> bool:
        """Than this result of the same job had."""
        return self.total != earlier[0].details["simulations"]["total"]

    @staticmethod
    def _pays(last: Finished) -> bool:
        if last.was_cut and not last.is_tight:
            return True
        return last.prior_mass(last.next_restriction.support) < _WORTH_A_ROUND * last.prior_mass(last.support)
