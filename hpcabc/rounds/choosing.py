"""A choice among scenarios from their last rounds, which have far more rows like the observation.

A support that holds all of a posterior also holds all of the evidence. So the evidence under the whole prior
is that under the restricted prior, times the prior's mass in the support.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

from hpcabc.cautions import as_stored, from_stored
from hpcabc.errors import log
from hpcabc.priors.prior import Prior
from hpcabc.priors.support import Support
from hpcabc.results.result import Choice, Result
from hpcabc.table.table import Table
from hpcabc.tasks import generator_for
from hpcabc.threads import serial_libraries

_OF_THE_WHOLE_PRIORS = ("goodness_of_fit", "discriminant")
_FAILURES = ("failures", "failures_in_region", "unequal_failures")


@dataclass(frozen=True)
class LastRound:
    result: Result  # of all the scenario's rounds
    table: Table
    prior: Prior

    @property
    def holds_posterior(self) -> bool:
        return not self.result.rounds or self.result[0].details["rounds"].get("was_cut") is False

    @serial_libraries()
    def whole_rows(self) -> float:
        """The usable rows of a first round that would have as many within the support."""
        first, stored = (self.result.rounds or [self.result])[0].record, self.table.header.support
        if not stored:
            return first.usable_rows
        share = self.prior.share_within(Support.from_lists(stored), generator_for(first.seed))
        return len(self.table) / share * first.usable_rows / first.tables[0]["rows"]


def refined(
    first: Choice, last: Mapping[str, LastRound], choose: Callable[[tuple[float, ...]], Choice]
) -> Choice:
    """`choose` makes the choice among the last rounds' tables, given their `whole_rows`."""
    entry = first.observations[0]
    has_rounds = any(one.result.rounds for one in last.values())
    if not has_rounds or not entry["models"] or "misfit" in entry["warning_kinds"]:
        return first
    if not all(one.holds_posterior for one in last.values()):
        return first
    log.info("Choosing again, from the last rounds")
    (later,) = choose(tuple(one.whole_rows() for one in last.values())).observations
    if (
        not later["models"]
        or (entry["settled"] and not later["settled"])
        or later["set_aside"] != entry["set_aside"]
    ):
        return first
    kept = {key: entry[key] for key in _OF_THE_WHOLE_PRIORS if key in entry}
    kept |= as_stored(
        [one for one in from_stored(later) if one.kind not in _FAILURES]
        + [one for one in from_stored(entry) if one.kind in _FAILURES]
    )
    return replace(first, observations=[later | kept | {"from_last_rounds": True}])
