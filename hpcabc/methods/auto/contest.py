"""Each candidate's score near an observation, and its share of the posterior.

Every row is left out by one member of each ensemble, so all the rows near an observation can score them.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcabc import weighted
from hpcabc.densities.mixture import Mixture
from hpcabc.diagnostics.fit_error import FitError
from hpcabc.methods.auto.likelihoods import ScoredLikelihood
from hpcabc.methods.auto.policy import POLICY
from hpcabc.methods.likelihood.posterior import SampledPosterior
from hpcabc.methods.method import Nearby
from hpcabc.rows import Array, Sample
from hpcabc.selection.records import Neighbourhood
from hpcabc.summaries.distance import Metric


@dataclass
class Candidate:
    method: str
    mixture: Mixture  # for a likelihood, the one that it was scored against
    size: int  # of the nearest rows, whose residuals correct it
    score: float  # minus the mean log density
    share: float
    sampled: SampledPosterior | None = None


class Contest:
    def __init__(self, mixture: Mixture, nearby: Nearby) -> None:
        self.nearby, whole = nearby, len(nearby.rows)
        usual = round(np.clip(whole * POLICY.adjusted_share, *POLICY.adjusted_rows))
        self.size = whole if nearby.fixed_size else min(whole, usual)
        rows, weights = self._held_out(whole / POLICY.first_narrowing)
        score = -float(np.average(mixture.log_prob(rows), weights=weights))
        self.candidates = [Candidate("mixture", mixture, self.size, score, 1.0)]

    @property
    def leader(self) -> Candidate:
        return max(self.candidates, key=lambda one: one.share)

    def _held_out(self, size: float) -> tuple[Sample, Array]:
        """The middle of a fit to `size` rows. The nearest count most, being most like the observation."""
        near = self.nearby.rows.narrowed(max(round(size / 3), POLICY.fewest_held_out), "uniform")
        nearer = np.searchsorted(np.sort(near.distances), near.distances, side="right")
        return near.kept.as_sample(), (nearer + 40 + size / 30) ** -2.0

    def _admit(self, entrant: Candidate) -> None:
        for one in self.candidates:
            one.share *= 1 - entrant.share
        self.candidates.append(entrant)

    def enter(self, method: str, mixture: Mixture, fitted: Neighbourhood) -> float:
        """It takes a share that grows with how surely it beats the leader. Returns its gain."""
        (rows, weights), leader = self._held_out(len(fitted)), self.leader
        gaps = mixture.log_prob(rows) - leader.mixture.log_prob(rows)
        gain, error = weighted.mean_and_error(gaps.clip(-POLICY.largest_gap, POLICY.largest_gap), weights)
        if mixture.explained < POLICY.flat[0] and len(fitted) < self.size:
            # Where the posterior hardly moves across the rows, a wider fit seldom errs, and gains are luck.
            sureness = gain / (error + 1e-12) - POLICY.flat[1]
        else:
            sureness = gain / (min(error, POLICY.largest_error) + 1e-12)
        size = min(len(fitted), self.size)
        self._admit(Candidate(method, mixture, size, leader.score - gain, POLICY.share(sureness)))
        return gain

    def enter_likelihood(self, scored: ScoredLikelihood) -> None:
        first = self.candidates[0]
        score, share = first.score - scored.gain, scored.share(first.score - self.leader.score)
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
