"""Whether the model can produce an observation, and which of its values it cannot.

Each statistic is judged against what the others predict for it, and all are judged together. Both scores are
ranked among those of held-out rows, so the rate of false alarms holds for any number of statistics.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcabc.diagnostics.prior_predictive import PriorPredictive
from hpcabc.rows import Array
from hpcabc.summaries.gaps import by_pattern

LEAST_ROWS, MOST_ROWS = 30, 10_000
FALSE_ALARMS = 0.01
MOST_SET_ASIDE = 0.2  # of the values
_HELD_OUT = 0.3
_FOR_EACH = 0.85  # the share of the false alarms that goes to single statistics
_TAIL, _NORMAL_EXCESS, _ITS_VARIANCE = 2.33, 0.0034, 0.0021  # where the last 1% begins, and what lies beyond
_ORDINARY = 2.0  # a score
_STARTS, _MOST_NAMED = 3, 8


def _excesses(scores: Array) -> Array:
    """Above and below, by rows by statistics."""
    return (np.array([scores, -scores]) - _TAIL).clip(0)


def _damped(scores: Array, tails: Array, rows: int) -> Array:
    """A tail that is heavier than a normal's is shrunk, or its statistic would hide all the others.

    `tails` are the sums of the excesses of so many other `rows`.
    """
    heaviness = (tails / (_NORMAL_EXCESS * rows + 2 * (_ITS_VARIANCE * rows) ** 0.5)).clip(1)
    above, below = _excesses(scores) / heaviness
    return scores.clip(-_TAIL, _TAIL) + above - below


def _without(observed: Array, places: Collection[int]) -> Array:
    return np.where(np.isin(np.arange(len(observed)), [*places]), np.nan, observed)


def _worst(scores: Array, least: float, count: int) -> list[int]:
    order = np.argsort(-scores, kind="stable")[:count]
    return order[scores[order] >= least].tolist()


def _allowance(scores: Array, tests: float) -> float:
    """By how much the largest of several tests exceeds one, if the tail falls off exponentially."""
    top = np.sort(scores)[-max(10, len(scores) // 100) :]
    return float(top.mean() - top[0]) * math.log(tests)


@dataclass(frozen=True)
class Fit:
    """Of one observation. Values go by their positions."""

    p_value: float
    culprits: list[int]
    is_local: bool = False  # whether they are few, and the rest show no misfit


@dataclass(frozen=True)
class GoodnessOfFit:
    predictive: PriorPredictive
    extent: Array  # the lowest and highest of each statistic
    tails: Array
    largest: Array  # each held-out row's largest score
    together: Array

    @staticmethod
    def fit(simulated: Array) -> "GoodnessOfFit":
        """From usable rows in random order."""
        held_out, fitted = np.split(
            rows := simulated[:MOST_ROWS].astype(float), [round(_HELD_OUT * len(rows))]
        )
        each, together, _ = (predictive := PriorPredictive.fit(fitted))(held_out)
        tails = (own := _excesses(each)).sum(axis=1, keepdims=True)
        largest = np.abs(_damped(each, tails - own, len(each))).max(axis=1)
        return GoodnessOfFit(
            predictive, np.array([rows.min(axis=0), rows.max(axis=0)]), tails, largest, together
        )

    @cached_property
    def _ranks(self) -> tuple[Array, list[Array]]:
        """Both scores of the held-out rows in order; and for each row, how many others have one as large."""
        ordered = np.sort(scores := [self.largest, self.together], axis=1)
        return ordered, [
            len(own) - 1 - one.searchsorted(own - 1e-9) for one, own in zip(ordered, scores, strict=True)
        ]

    def _judged(self, rows: Array, tests: float) -> tuple[list[float], Array]:
        """The p-values of rows that have the same gaps, and the sizes of their statistics' scores."""
        each, together, _ = self.predictive(rows)
        scores = np.abs(_damped(each, self.tails, len(self.largest)))
        single, joint = scores.max(axis=1), together
        if tests != 1:
            single, joint = single - _allowance(self.largest, tests), joint - _allowance(self.together, tests)
        # Each row is ranked together with the held-out ones, and so it counts in their ranks too.
        shares, (ordered, ranks) = (_FOR_EACH, 1 - _FOR_EACH), self._ranks
        own, theirs = np.full(2, np.inf)
        for found, held_out, in_order, its, share in zip(
            (single, joint), (self.largest, self.together), ordered, ranks, shares, strict=True
        ):
            own = np.minimum(own, (len(held_out) - in_order.searchsorted(found - 1e-9)) / share)
            theirs = np.minimum(theirs, (its + (found[:, None] >= held_out - 1e-9)) / share)
        return ((1 + (theirs <= np.c_[own]).sum(axis=1)) / (1 + len(self.largest))).tolist(), scores

    def __call__(self, observed: Array, tests: float = 1) -> list[Fit]:
        """Of each row, which is one of so many `tests`. The culprits are only those with the worst scores."""
        found = dict[int, Fit]()
        for gaps, places in by_pattern(np.isnan(observed)):
            p_values, scores = (
                ([1.0] * len(places), observed[places])
                if gaps.all()
                else self._judged(observed[places], tests)
            )
            for place, p_value, own in zip(places, p_values, scores, strict=True):
                worst = _worst(own, min(_TAIL, own.max()), _MOST_NAMED) if p_value <= FALSE_ALARMS else []
                found[place] = Fit(p_value, worst)
        return [found[place] for place in range(len(observed))]

    def _scores(self, observed: Array, aside: Collection[int]) -> Array:
        return np.abs(
            _damped(self.predictive(_without(observed, aside)[None]).each, self.tails, len(self.largest))[0]
        )

    def predicted(self, observed: Array, places: list[int]) -> list[float]:
        """What the other values predict for each of these."""
        rows = (_without(observed, set(places) - {place}) for place in places)
        return [
            float(self.predictive(row[None]).predicted[0, at]) for row, at in zip(rows, places, strict=True)
        ]

    def _explanation(self, observed: Array, aside: set[int], limit: float, most: int) -> set[int] | None:
        """The worst values go until none is improbable. Those that then prove ordinary come back."""
        while len(aside) <= most and (scores := self._scores(observed, aside)).max() > limit:
            aside = aside | set(_worst(scores, limit, 1 + len(aside) // 4))
        if len(aside) > most:
            return None
        for place in sorted(aside):
            if self._scores(observed, aside - {place})[place] <= limit:
                aside = aside - {place}
        return aside

    def _culprits(self, observed: Array, limit: float, most: int) -> set[int]:
        """Several bad values can make a good one look the worst, so the search has several starts."""
        beyond = set(np.flatnonzero((observed < self.extent[0]) | (observed > self.extent[1])).tolist())
        scores, found = self._scores(observed, []), list[set[int]]()
        for start in [beyond] * bool(beyond) + [beyond | {place} for place in _worst(scores, limit, _STARTS)]:
            own = self._explanation(observed, start, limit, most)
            found += [own] if own else []
            most = min(most, _MOST_NAMED)  # for the further starts, which a long search is not worth
        best = min(found, key=len, default=set())
        # Where two values only disagree with each other, either may be the wrong one.
        rivals = (own for own in found if len(own) == len(best) and own != best)
        return best.union(*(own for own in rivals if self._scores(observed, own)[[*best]].max() < _ORDINARY))

    def explained(self, observed: Array, tests: float = 1) -> Fit:
        """With the fewest values that account for a misfit, if there are such."""
        if not (fit := self(observed[None], tests)[0]).culprits:
            return fit
        limit = float(np.quantile(self.largest, 1 - FALSE_ALARMS)) + _allowance(self.largest, tests)
        most = min(math.ceil(MOST_SET_ASIDE * (count := int(np.sum(~np.isnan(observed))))), count - 1)
        culprits = sorted(self._culprits(observed, limit, min(most + _STARTS, count - 1)))
        is_local = (
            0 < len(culprits) <= most and not self(_without(observed, culprits)[None], tests)[0].culprits
        )
        return Fit(fit.p_value, culprits or fit.culprits, is_local)
