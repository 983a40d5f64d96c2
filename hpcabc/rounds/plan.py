"""Between rounds: what one is to do, and what a finished one hands to the next."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from hpcabc import stopping
from hpcabc.errors import log
from hpcabc.job.options import InferenceOptions
from hpcabc.priors.prior import Prior
from hpcabc.priors.support import Restriction, Support
from hpcabc.results.result import Result
from hpcabc.rounds.edge import PRESSING, share_at_edge
from hpcabc.rounds.support import estimate_support
from hpcabc.table.table import Table
from hpcabc.tasks import generator_for
from hpcabc.threads import serial_libraries

_WIDENING = 2.5


@dataclass(frozen=True)
class Round:
    table: Path
    simulations: int | None  # None for a table that is only read
    options: InferenceOptions


@dataclass(frozen=True)
class Finished:
    round: Round
    table: Table
    prior: Prior
    support: Support | None  # None in the first round
    result: Result

    def share_at_edge_of(self, support: Support | None) -> float:
        posterior = self.result[0]
        with serial_libraries():
            return share_at_edge(self.prior, support, posterior.adjusted, posterior.weights) if support else 0

    @property
    def is_tight(self) -> bool:
        return self.round.options.support == "tight"

    @cached_property
    def was_cut(self) -> bool:
        return self.share_at_edge_of(self.support) > PRESSING

    @cached_property
    def next_restriction(self) -> Restriction:
        """The support of its posterior. Where that was cut short, a generous one reaches well beyond."""
        import sklearn.svm  # noqa: F401 (loads the BLAS that the next lines must limit)

        posterior, number = self.result[0], self.table.header.round + 1
        widens = self.was_cut and not self.is_tight
        cause = ", wider because the last one cut the posterior" * widens
        log.info(f"Estimating the support for round {number}{cause}")
        with stopping.interruptible(), serial_libraries():
            rng, widening = generator_for(self.result.record.seed, number), _WIDENING if widens else 1
            sample = posterior.adjusted, posterior.weights
            support = estimate_support(self.prior, *sample, rng, widening, tight=self.is_tight)
        return Restriction(number, support, posterior.observed)

    def prior_mass(self, support: Support | None) -> float:
        with serial_libraries():
            return support.volume(generator_for(self.result.record.seed)) if support else 1.0


# From the rounds so far to the next, if any. One that names the last table again makes that table larger.
Plan = Callable[[Sequence[Finished]], Round | None]


def in_turn(rounds: Sequence[Round]) -> Plan:
    return lambda finished: rounds[len(finished)] if len(finished) < len(rounds) else None


def reusable_tables(earlier: Sequence[Finished]) -> list[Table]:
    """Those whose support covers the latest posterior. There, their rows are draws from the same prior."""
    return [
        one.table
        for one in earlier
        if one.table.header.prior == one.prior.section
        and earlier[-1].share_at_edge_of(one.support) <= PRESSING
    ]
