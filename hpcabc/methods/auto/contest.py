"""Each candidate's score near an observation, and its share of the posterior.

Every row is left out by one member of each ensemble, so all the rows near an observation can score them.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcabc.densities.mixture import Mixture
from hpcabc.diagnostics.fit_error import FitError
from hpcabc.methods.auto.gain import Gain
from hpcabc.methods.auto.likelihoods import ScoredLikelihood
from hpcabc.methods.auto.policy import POLICY
from hpcabc.methods.likelihood.posterior import LikelihoodPosterior
from hpcabc.methods.method import Nearby
from hpcabc.rows import Sample
from hpcabc.selection.records import Neighbourhood
from hpcabc.summaries.distance import Metric


@dataclass
class Candidate:
    method: str
    mixture: Mixture  # for a likelihood, the one that it was scored against
    size: int  # of the nearest rows, whose residuals correct it
    score: float  # minus the mean log density
    share: float
    sampled: LikelihoodPosterior | None = None


class Contest:
    def __init__(self, mixture: Mixture, nearby: Nearby) -> None:
        self.nearby, whole = nearby, len(nearby.rows)
        usual = round(np.clip(whole * POLICY.adjusted_share, *POLICY.adjusted_rows))
        self.size = whole if nearby.fixed_size else min(whole, usual)
        score = -float(mixture.log_prob(self._held_out(whole / POLICY.first_narrowing)).mean())
        self.candidates = [Candidate("mixture", mixture, self.size, score, 1.0)]

    @property
    def leader(self) -> Candidate:
        return max(self.candidates, key=lambda one: one.share)

    def _held_out(self, size: float) -> Sample:
        """The middle of a fit to `size` rows."""
        return self.nearby.rows.narrowed(
            max(round(size / 3), POLICY.fewest_held_out), "uniform"
        ).kept.as_sample()

    def _admit(self, entrant: Candidate) -> None:
        for one in self.candidates:
            one.share *= 1 - entrant.share
        self.candidates.append(entrant)

    def enter(self, mixture: Mixture, fitted: Neighbourhood) -> float:
        """It takes a share that grows with how surely it beats the leader. Returns its gain."""
        rows, leader = self._held_out(len(fitted)), self.leader
        gain = Gain.of(mixture.log_prob(rows) - leader.mixture.log_prob(rows))
        luck = POLICY.luck * gain.error * (mixture.explained < POLICY.flat and len(fitted) < self.size)
        size, share = min(len(fitted), self.size), gain.less(luck).share()
        self._admit(Candidate("local mixture", mixture, size, leader.score - gain.nats, share))
        return gain.nats

    def enter_likelihood(self, scored: ScoredLikelihood) -> None:
        first = self.candidates[0]
        score, share = first.score - scored.gain.nats, scored.share(first.score - self.leader.score)
        self._admit(Candidate("likelihood", first.mixture, self.size, score, share, scored.posterior))

    def stored(self, metric: Metric, error: FitError) -> dict[str, Any]:
        common = {"variance_correction": False, "distance": metric.name}
        listed: list[dict[str, Any]] = [
            {"method": one.method, "kept": one.size, "score": one.score, "share": one.share, **common}
            for one in self.candidates
        ]
        reason = (
            "no other fit had a clearly better log score on the held-out rows near the observation"
            if self.nearby.thorough
            else "the effort for nearer fits went to other observations"
        )
        return max(listed, key=lambda one: one["share"]) | {
            "reason": reason,
            "doubt": vars(error),
            "candidates": listed,
        }
