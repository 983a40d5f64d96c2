"""Whether an observation lies too far out among simulations, allowing for how many statistics there are.

Among hundreds of statistics, some lie beyond all simulations by chance. So what counts is how far beyond.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcabc.cautions import Caution
from hpcabc.errors import listing
from hpcabc.rows import Array
from hpcabc.selection.records import Survey

_TAIL_ROWS = 20
_SAMPLE_ROWS = 2000
_FALSE_ALARMS = 0.005
_FARTHEST = 1e4  # times the table's range
_NEAR_ZERO, _VERY_NEAR_ZERO = 0.5, 0.05  # the least value, over the median


def tail_probabilities(simulated: Array, observed: Array) -> Array:
    """Two-sided, for each statistic, counting the observation as one more simulation."""
    tails = np.minimum((simulated <= observed).sum(axis=0), (simulated >= observed).sum(axis=0))
    return np.minimum(1, 2 * (tails + 1) / (len(simulated) + 1))


def _excesses(values: Array) -> Array:
    """How far each value is into its tail, on a log scale, over how far the tail's other values are in all.

    That has much the same distribution for light tails and for heavy ones.
    """
    offsets, count = values - np.median(values, axis=0), min(_TAIL_ROWS, len(values) // 8)
    # Where a tail's values are tied, the step between whole numbers, or any step at all, is the unit.
    steps = np.where((values == np.rint(values)).all(axis=0), 1, 1e-6 * np.abs(values).max(axis=0) + 1e-300)
    found = np.zeros(values.shape)
    for side in (offsets, -offsets):
        start = np.maximum(np.partition(side, -count - 1, axis=0)[-count - 1], steps)
        excess = np.log(np.maximum(side, start) / start)
        found += excess / (excess.sum(axis=0) - excess + 1)
    return found


def _too_far(simulated: Array, observed: Array, places: Array, tests: float) -> Array:
    """Those of the `places` where a power law, fitted to the tail, makes the observation too unlikely."""
    count = min(_TAIL_ROWS, len(simulated) // 8)
    excess = _excesses(np.vstack([observed[places], simulated[:, places]]))[0]
    chances = 2 * count / len(simulated) * (1 + excess) ** -float(count)
    return places[chances * tests <= _FALSE_ALARMS]


@dataclass(frozen=True)
class Extent:
    """Of the table's statistics."""

    low: Array
    median: Array
    high: Array

    @staticmethod
    def of(found: Survey) -> "Extent":
        return Extent(found.statistic_range[0], found.median, found.statistic_range[1])

    @np.errstate(over="ignore")
    def within_reach(self, observed: Array) -> Array:
        """A value much further out has the same nearest rows, and would overflow a fit."""
        reach = _FARTHEST * np.maximum(self.high - self.low, np.abs(self.median) * (self.high == self.low))
        return np.clip(observed, self.low - reach, self.high + reach)

    def distances(self, observed: Array) -> Array:
        """Which statistics are observed at a 0 that the simulations only approach, as a distance is."""
        unreached = (observed == 0) & (self.low > 0)
        return unreached & (self.low < (_NEAR_ZERO if unreached.all() else _VERY_NEAR_ZERO) * self.median)


def distance_warning(names: Sequence[str]) -> list[Caution]:
    return [Caution("distance_statistic", names=[*names])] * bool(len(names))


@dataclass(frozen=True)
class RangeCheck:
    names: Sequence[str]
    extent: Extent
    table_rows: int
    sample: Array

    @staticmethod
    def of(names: Sequence[str], found: Survey) -> "RangeCheck":
        sample = found.sample.usable().statistics[:_SAMPLE_ROWS].copy()
        return RangeCheck(names, Extent.of(found), found.usable, sample)

    def distance_names(self, observed: Array) -> list[str]:
        return [self.names[place] for place in np.flatnonzero(self.extent.distances(observed)).tolist()]

    def of_outcomes(self, outcomes: Array, rows: float, adjusting: bool) -> list[Caution]:
        """By the farthest value of each statistic, among outcomes that are worth so many rows."""
        beyond = np.nan_to_num(
            np.maximum(self.extent.low - outcomes, outcomes - self.extent.high), nan=-np.inf
        )
        farthest = np.take_along_axis(outcomes, beyond.argmax(axis=0)[None], axis=0)[0]
        return self(farthest, outcomes[:0], adjusting, rows)

    def __call__(self, observed: Array, kept: Array, adjusting: bool, rows: float = 1) -> list[Caution]:
        """Warn of an observation beyond all simulations, or beyond the rows that were kept."""
        tests = len(observed) * rows
        slack = np.where(self.extent.distances(observed), np.inf, 1e-6 * np.abs(observed))

        def outside(low: Array, high: Array, among: int, some: Array) -> list[str]:
            places = np.flatnonzero((observed < low - slack) | (observed > high + slack))
            if len(places) and len(some) >= 50 and 2 * tests / among > _FALSE_ALARMS:
                places = _too_far(some, self.extent.within_reach(observed), places, tests)
            return [
                f"{self.names[i]} = {observed[i]:.6g} (simulated: {low[i]:.6g} to {high[i]:.6g})"
                for i in places.tolist()
            ]

        effect = "is an extrapolation" if adjusting else "comes from simulations that do not match it"
        if beyond_all := outside(self.extent.low, self.extent.high, self.table_rows, self.sample):
            return [Caution("outside_table", values=listing(beyond_all, 6), effect=effect)]
        # With few statistics the kept rows surround the observation, and chance leaves it outside far less.
        chances = len(kept) * (20 if len(observed) <= 5 else 1)
        if len(kept) >= 50 and (beyond_kept := outside(kept.min(axis=0), kept.max(axis=0), chances, kept)):
            return [Caution("outside_kept", values=listing(beyond_kept, 6), effect=effect)]
        return []


def predictive_check(
    simulated: Array, observed: Array, names: Sequence[str]
) -> tuple[dict[str, Any], list[Caution]]:
    """Compare an observation with data simulated from its own posterior.

    Its most extreme statistic is ranked among each simulation's own most extreme, so the chance of a false
    alarm is the same for any number of statistics.
    """
    tails = tail_probabilities(simulated, observed)
    each = np.array(
        [tails, *np.quantile(simulated, [0.025, 0.975], axis=0), simulated.mean(axis=0)]
    ).T.tolist()
    details = {
        name: dict(zip(("p_value", "low", "high", "mean"), own, strict=True))
        for name, own in zip(names, each, strict=True)
    }
    failing = []
    if len(simulated) >= 100:
        excesses = _excesses(np.vstack([observed, simulated]))
        limit = np.quantile(excesses[1:].max(axis=1), 1 - _FALSE_ALARMS, method="higher")
        failing = np.array(names)[excesses[0] > limit].tolist()
    warning = Caution("predictive_misfit", names=failing)
    return {"simulations": len(simulated), "statistics": details}, [warning] if failing else []
