"""`auto`: train the candidates, score them on held-out rows, blend them, and judge the blend."""

from dataclasses import dataclass

import numpy as np

from hpcabc.densities.mixture import Mixture
from hpcabc.methods.auto import mixtures, unadjusted
from hpcabc.methods.auto.blend import Blend
from hpcabc.methods.auto.contest import Contest
from hpcabc.methods.auto.likelihoods import LikelihoodCandidate
from hpcabc.methods.auto.policy import POLICY
from hpcabc.methods.auto.products import ProductCandidate
from hpcabc.methods.method import Estimate, Method, Nearby, Trained, TrainingTable
from hpcabc.rows import Array
from hpcabc.tasks import Runner


@dataclass(frozen=True)
class Auto(Method):
    budget: float
    kept_per_root, most_kept_share, most_accurate, multiplies, sees_gaps = 150, 1, True, True, True
    described = "Several fits were compared by their log score on held-out simulations near the observation."

    @property
    def thorough_fits(self) -> float:
        return round(POLICY.thorough_fits * max(1, self.budget))

    def rows_needed(self, statistics: int) -> int:
        return 1

    def train(self, table: TrainingTable, rng: np.random.Generator, run: Runner) -> Trained:
        """A mixture density; and a likelihood if the data are raw, or a short trial of one shows promise."""
        table = table.with_learned_distance(rng, by_default=True)
        if not (start := mixtures.Stages.start(table, self.budget, rng)):
            return unadjusted.NearestRows(table.metric)
        stage = first = start.next(rng, run)
        trial = (
            None
            if table.raw or table.together
            else LikelihoodCandidate.trial(table, first, self.budget, rng, run)
        )
        while stage.may_go_on and not (trial and trial.gain > POLICY.clearly_better + stage.late_gain):
            stage = stage.next(rng, run)
            trial = trial and LikelihoodCandidate.against(stage.mixture, trial.fit, table, rng)
        likelihood, product = None, None
        if trial and trial.gain > (POLICY.promising if first.still_learning else POLICY.better):
            likelihood = trial.in_full(table, stage.mixture, self.budget, rng, run)
        if table.raw or table.together:
            product = ProductCandidate.train(table, stage.mixture, self.budget, rng, run)
        return TrainedAuto(table.metric, stage.mixture, stage.late_gain, likelihood, product, self.budget)


@dataclass(frozen=True)
class TrainedAuto(Trained):
    mixture: Mixture
    late_gain: float  # what its training still gained at the end
    likelihood: LikelihoodCandidate | None
    product: ProductCandidate | None
    budget: float

    def _score_further_candidates(self, contest: Contest, observed: Array, rng: np.random.Generator) -> None:
        """A likelihood that wins outright spares the fits to nearer rows."""
        nearby = contest.nearby
        likelihood = self.product and nearby.outcomes and self.product.at(nearby.outcomes, nearby.run, rng)
        if nearby.thorough and self.likelihood:
            likelihood = self.likelihood.at(observed, nearby, self.mixture, rng)
        if nearby.thorough and not (likelihood and likelihood.share() == 1):
            for near in mixtures.ever_nearer_rows(nearby, self.mixture):
                local = mixtures.fitted_afresh(self.mixture, near, self.budget, rng, nearby.run)
                if contest.enter(local, near) < -POLICY.clearly_worse:
                    break
        if likelihood:
            contest.enter_likelihood(likelihood)

    def condition(self, observed: Array, nearby: Nearby, rng: np.random.Generator) -> Estimate:
        if self.product and nearby.outcomes and not nearby.outcomes.is_like_a_row:
            return self.product.alone(nearby.outcomes, nearby, rng)
        if unadjusted.is_called_for(nearby):
            return unadjusted.NearestRows(self.metric).condition(observed, nearby, rng)
        contest = Contest(self.mixture, nearby)
        self._score_further_candidates(contest, observed, rng)
        blend = Blend(contest, observed, self.late_gain, rng)
        outdone = self.likelihood is not None and self.likelihood.gain > POLICY.clearly_better
        neglected = not nearby.thorough and (outdone or blend.error.need > 1)
        details = {"auto": contest.stored(self.metric, blend.error)}
        return Estimate(blend.near, blend.adjusted, blend.error, details, neglected)
