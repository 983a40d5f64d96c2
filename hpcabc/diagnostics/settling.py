"""Whether a posterior has settled: would another table of this size give the same one?

Faults are measured in nats of Kullback-Leibler divergence. A posterior that is off by half its standard
deviation, or a third too narrow, has about an eighth of a nat.

Each parameter also has a verdict of its own, by how far an end of its 95% interval is expected to be off.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hpcabc import weighted
from hpcabc.advice import Step, advice
from hpcabc.cautions import Caution, as_stored, from_stored
from hpcabc.diagnostics.fit_error import FitError
from hpcabc.priors.transforms import ParameterSpace
from hpcabc.regression.adjustment import Adjusted
from hpcabc.regression.sampling_variance import SamplingVariance
from hpcabc.rows import Array

FEWEST_EFFECTIVE_ROWS = 50
_MOST_NATS = 0.15
_AIM, _LEARNING_RATE = 0.06, 0.6  # the divergence falls as the rows to the power of minus the latter
_LEAST_FACTOR = 3
MOST_END_ERROR = 0.16  # of the interval's width
_FEWEST_STEPS = 4  # that an interval on a grid counts as, since an end moves by a step or not at all
_MOST_GRID_VALUES = 40
_SQUARED_ERROR_PER_NAT = 2 / 3.92**2  # of an end, where a normal is shifted
_WORTH_ROUNDS = 0.2  # the share of the table that lies within the posterior's ranges


@dataclass(frozen=True)
class Verdict:
    settled: bool | None
    reason: str
    remedy: str = ""
    divergence: float | None = None
    unsettled: list[str] | None = None  # parameters, if each was judged

    def stored(self) -> dict[str, Any]:
        settling = {"reason": self.reason, "remedy": self.remedy, "divergence": self.divergence}
        each = {} if self.unsettled is None else {"unsettled_parameters": self.unsettled}
        return {"settled": self.settled, "settling": settling | each}

    def in_place_of(
        self, entry: Mapping[str, Any], subject: str, first: Sequence[Caution] = ()
    ) -> dict[str, Any]:
        """The keys that change in an entry of summary.json, which has a verdict already."""
        others = [one for one in from_stored(entry) if one.kind not in ("not_settled", "joint_shape")]
        own = replace(self, divergence=entry["settling"]["divergence"])
        return own.stored() | as_stored([*first, *own.warnings(subject), *others])

    def warnings(self, subject: str = "posterior") -> list[Caution]:
        if self.settled is not False:
            return []
        if self.unsettled == []:
            return [Caution("joint_shape", remedy=self.remedy)]
        return [Caution("not_settled", subject=subject, reason=self.reason, remedy=self.remedy)]


OUTSIDE = Verdict(
    False,
    "the observation lies outside the simulations, so no held-out row can test the fit there",
    "Check the observed values, the model and the prior. If they are right, simulate more.",
)

DISTANCE = Verdict(
    False,
    "a distance cannot be adjusted to 0",
    "Return the statistics themselves, and give their observed values. hpcabc works out the distance.",
)
SHARED_NOISE = Verdict(False, "the rows of a batch share their noise", "Correct the simulator.")


def rows_needed(rows: int, factor: float) -> str:
    """To one digit, since it is a rough guess."""
    wanted = math.ceil(rows * min(max(factor, _LEAST_FACTOR), 1000))
    return f"{'over' if factor > 1000 else 'about'} {round(wanted, 1 - len(str(wanted))):,}"


def grid_step(values: Array) -> float:
    """The largest, for a parameter that takes few values; otherwise 0."""
    distinct = np.unique(values)
    return float(np.diff(distinct).max(initial=0)) * (
        len(distinct) <= min(_MOST_GRID_VALUES, len(values) / 10)
    )


def least_widths(values: Array, steps: Array) -> Array:
    """That each parameter's interval counts as."""
    return _FEWEST_STEPS * np.maximum((values == np.rint(values)).all(axis=0), steps) + 1e-300


def interval_widths(values: Array, weights: Array) -> Array:
    return np.ptp(weighted.quantiles(values, weights, [0.025, 0.975]), axis=0)


def end_errors(values: Array, weights: Array, errors: Array, steps: Array) -> Array:
    """Of each 95% interval's less certain end, over its width. `errors` are parameters by quantiles."""
    widths = np.maximum(interval_widths(values, weights), least_widths(values, steps))
    return errors[:, [0, -1]].max(axis=1) / widths


def first_alarm(*alarms: tuple[object, Verdict | None]) -> Verdict | None:
    """Each is a finding, and the verdict that follows if there is one."""
    return next((verdict for raised, verdict in alarms if raised), None)


@dataclass(frozen=True)
class Intervals:
    """What is known of each parameter's 95% interval."""

    names: list[str]
    chance: Array  # the standard error of its less certain end, over its width
    leftover: Array  # the nats that the fit's residuals still hold of it
    widening: Array  # its width over that of a fit of another kind

    @staticmethod
    def of(
        space: ParameterSpace, adjusted: Adjusted, errors: Array, steps: Array, left: Array, widening: Array
    ) -> "Intervals":
        """`errors` are parameters by quantiles. A category has no interval."""
        names, values = space.shown, adjusted.values[:, : len(space.shown)]
        chance = end_errors(values, adjusted.weights, errors, steps)
        is_ordered = ~np.isin(names, list(space.categorical))
        return Intervals(names, chance * is_ordered, left[: len(names)], widening * is_ordered)

    def errors(self, error: FitError) -> Array:
        """Of an end, over the width. What is known only of the whole posterior is shared out evenly."""
        shared = max(error.chance + error.bias - self.leftover.sum(), 0) / len(self.names)
        by_nats = _SQUARED_ERROR_PER_NAT * (shared + self.leftover)
        return np.sqrt(self.chance**2 + by_nats + ((self.widening - 1).clip(0) / 2) ** 2)

    def unsettled(self, error: FitError) -> list[str]:
        pairs = zip(self.names, self.errors(error), strict=True)
        return [name for name, own in pairs if own > MOST_END_ERROR or error.doubts(name)]

    @property
    def too_wide(self) -> list[str]:
        return [
            name for name, own in zip(self.names, self.widening, strict=True) if own > 1 + 2 * MOST_END_ERROR
        ]


@dataclass(frozen=True)
class SettlingCheck:
    parameters: Array  # of random rows of the table
    rows: int  # usable ones
    done: frozenset[Step]  # what it is no use to advise

    def _more_rows(self, adjusted: Adjusted, divergence: float) -> str:
        factor = (min(divergence, 1e3) / _AIM) ** (1 / _LEARNING_RATE)
        text = f"Simulate more: it would take {rows_needed(self.rows, factor)} rows like these"
        if Step.STEER not in self.done:
            shown = adjusted.values[:, : self.parameters.shape[1]]
            low, high = weighted.quantiles(shown, adjusted.weights, [0.001, 0.999])
            if np.mean(((self.parameters >= low) & (self.parameters <= high)).all(axis=1)) < _WORTH_ROUNDS:
                text += ", or far fewer in further rounds (hpcabc run --rounds auto)"
        return f"{text}. {advice([Step.KEEP_MORE, Step.AUTO], self.done, 'Or ')}".strip()

    def __call__(
        self,
        adjusted: Adjusted,
        error: FitError,
        intervals: Intervals,
        alarm: Verdict | None,
        effective: float | None = None,
    ) -> Verdict:
        """`alarm` is from another check that has found fault: with all parameters, unless it names some.

        `effective` is the number of rows that the answer rests on, if that is not the sample's.
        """
        varying = np.ptp(adjusted.values, axis=0) > 0
        sample = SamplingVariance.of_sample(
            effective := effective or weighted.effective_size(adjusted.weights)
        )
        chance = sample.divergence(varying) + max(
            adjusted.sampling_variance.divergence(varying), error.chance
        )
        divergence, doubted = chance + error.bias, intervals.unsettled(error)
        doubted += (alarm.unsettled or intervals.names) if alarm else []
        unsettled = [name for name in intervals.names if name in doubted]
        is_biased = intervals.too_wide or error.bias > max(chance, _MOST_NATS - chance)
        if not unsettled and divergence <= _MOST_NATS and not error.cause:
            return Verdict(
                True, "another table of this size would give much the same posterior", "", divergence, []
            )
        # The limit that it is furthest from decides how many rows it needs.
        excess = max(
            (intervals.errors(error).max() / MOST_END_ERROR) ** 2, FEWEST_EFFECTIVE_ROWS / effective, 1
        )
        remedy = self._more_rows(adjusted, max(divergence, _MOST_NATS * excess))
        if Step.GROW in self.done and chance > error.bias:
            remedy = advice([Step.KEEP_MORE, Step.AUTO], self.done)
        if alarm:
            reason, remedy = alarm.reason, alarm.remedy or remedy
        elif intervals.too_wide or (is_biased and Step.AUTO not in self.done):
            reason = "the statistics say more of the parameters than this method has drawn from them"
            remedy = advice([Step.AUTO], self.done) or remedy
        elif error.bias > chance:
            reason = (
                error.cause
                or "too few simulations are like the observation for the fit to follow the model there"
            )
        else:
            reason = error.cause or "another table of this size would give a different one"
        return Verdict(False, reason, remedy, divergence, unsettled)
