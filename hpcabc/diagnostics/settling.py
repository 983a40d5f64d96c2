"""Whether a posterior has settled: would another table of this size give the same one?

Faults are measured in nats of Kullback-Leibler divergence. A posterior that is off by half its standard
deviation, or a third too narrow, has about an eighth of a nat.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hpcabc import weighted
from hpcabc.cautions import Caution, as_stored, from_stored
from hpcabc.diagnostics.fit_error import FitError
from hpcabc.regression.adjustment import Adjusted
from hpcabc.regression.sampling_variance import SamplingVariance
from hpcabc.rows import Array

_MOST_NATS = 0.15
_AIM, _LEARNING_RATE = 0.06, 0.6  # the divergence falls as the rows to the power of minus the latter
_LEAST_FACTOR = 3
_WORTH_ROUNDS = 0.2  # the share of the table that lies within the posterior's ranges


@dataclass(frozen=True)
class Verdict:
    settled: bool | None
    reason: str
    remedy: str = ""
    divergence: float | None = None

    def stored(self) -> dict[str, Any]:
        settling = {"reason": self.reason, "remedy": self.remedy, "divergence": self.divergence}
        return {"settled": self.settled, "settling": settling}

    def in_place_of(
        self, entry: Mapping[str, Any], subject: str, first: Sequence[Caution] = ()
    ) -> dict[str, Any]:
        """The keys that change in an entry of summary.json, which has a verdict already."""
        others = [one for one in from_stored(entry) if one.kind != "not_settled"]
        own = replace(self, divergence=entry["settling"]["divergence"])
        return own.stored() | as_stored([*first, *own.warnings(subject), *others])

    def warnings(self, subject: str = "posterior") -> list[Caution]:
        return [Caution("not_settled", subject=subject, reason=self.reason, remedy=self.remedy)] * (
            self.settled is False
        )


OUTSIDE = Verdict(
    False,
    "the observation lies outside the simulations, so no held-out row can test the fit there",
    "Check the model and the prior, and then simulate more or add a round.",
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


@dataclass(frozen=True)
class SettlingCheck:
    parameters: Array  # of random rows of the table
    rows: int  # usable ones
    best_method: bool  # whether no other would do better
    steered: bool  # whether the run already adds rounds where they help

    def _more_rows(self, adjusted: Adjusted, divergence: float) -> str:
        factor = (min(divergence, 1e3) / _AIM) ** (1 / _LEARNING_RATE)
        text = f"Simulate more: it would take {rows_needed(self.rows, factor)} rows like these"
        shown = adjusted.values[:, : self.parameters.shape[1]]
        low, high = weighted.quantiles(shown, adjusted.weights, [0.001, 0.999])
        within = np.mean(((self.parameters >= low) & (self.parameters <= high)).all(axis=1))
        if within < _WORTH_ROUNDS and not self.steered:
            text += ", or far fewer in further rounds (hpcabc run --rounds auto)"
        return f"{text}." if self.best_method else f"{text}. Or keep more rows, or use --method auto."

    def __call__(self, adjusted: Adjusted, error: FitError, alarm: Verdict | None) -> Verdict:
        """`alarm` is from another check that has found fault."""
        varying = np.ptp(adjusted.values, axis=0) > 0
        sample = SamplingVariance.of_sample(weighted.effective_size(adjusted.weights))
        chance = sample.divergence(varying) + max(
            adjusted.sampling_variance.divergence(varying), error.chance
        )
        divergence = chance + error.bias
        if alarm and alarm.remedy:
            return Verdict(False, alarm.reason, alarm.remedy, divergence)
        if error.bias > max(chance, _MOST_NATS - chance) and not self.best_method and not alarm:
            reason = "the statistics say more of the parameters than this method has drawn from them"
            return Verdict(False, reason, "Use --method auto, or keep fewer rows.", divergence)
        if divergence <= _MOST_NATS and not alarm and not error.cause:
            reason = "another table of this size would give much the same posterior"
            return Verdict(True, reason, "", divergence)
        reason = (alarm.reason if alarm else error.cause) or (
            "another table of this size would give a different one"
            if chance > error.bias
            else "too few simulations are like the observation for the fit to follow the model there"
        )
        return Verdict(False, reason, self._more_rows(adjusted, divergence), divergence)
