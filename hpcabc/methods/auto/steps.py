"""`auto`: train the candidates, score them on held-out rows, blend them, and judge the blend."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from hpcabc.densities.mixture import Mixture
from hpcabc.errors import log
from hpcabc.methods.auto import mixtures, unadjusted
from hpcabc.methods.auto.blend import Blend
from hpcabc.methods.auto.contest import Contest
from hpcabc.methods.auto.likelihoods import LikelihoodCandidate
from hpcabc.methods.auto.policy import POLICY
from hpcabc.methods.auto.products import ProductCandidate
from hpcabc.methods.likelihood.product import ProductLikelihood
from hpcabc.methods.method import LEARNED_LIMITS, Estimate, Method, Nearby, Trained, TrainingTable
from hpcabc.rows import Array
from hpcabc.tasks import Runner, seeded


@dataclass(frozen=True)
class Auto(Method):
    budget: float
    kept_per_root, most_kept_share, most_accurate, multiplies, sees_gaps = 150, 1, True, True, True
    most_parameters, most_statistics = LEARNED_LIMITS
    described = "Several fits were compared by their log score on held-out simulations near the observation."

    @property
    def thorough_fits(self) -> float:
        return round(POLICY.thorough_fits * max(1, self.budget))

    def rows_needed(self, statistics: int) -> int:
        return 1

    def train(self, table: TrainingTable, rng: np.random.Generator, run: Runner) -> Trained:
        """A mixture density; and a likelihood if the data are raw, or a short trial of one shows promise."""
        run.get_ready(table.rows)
        table = table.with_learned_distance(rng, by_default=True)
        if not (start := mixtures.Stages.start(table, self.budget, rng)):
            return unadjusted.NearestRows(table.metric)
        log.info("Training bagged networks")
        if table.raw or table.together:
            return self._with_product(start, rng, run)
        return self._with_likelihood(start, rng, run)

    def _with_product(self, stage: mixtures.Stages, rng: np.random.Generator, run: Runner) -> Trained:
        table = stage.table
        run.expect(likelihood := seeded(partial(ProductLikelihood.train, table, self.budget), rng))
        while stage.may_go_on:
            stage = stage.next(run)
        product = ProductCandidate.against(stage.mixture, likelihood(run), table, rng, run)
        return TrainedAuto(table.metric, stage.mixture, stage.late_gain, None, product, self.budget)

    def _with_likelihood(self, start: mixtures.Stages, rng: np.random.Generator, run: Runner) -> Trained:
        table = start.table
        trials = LikelihoodCandidate.trials(table, start.mixture, self.budget, rng)
        run.expect(*trials * (table.rows < POLICY.large_table))
        stage = start.next(run)
        trial = LikelihoodCandidate.best_of(trials, stage, rng, run, *[stage.next] * stage.may_go_on)
        enough = POLICY.promising if stage.still_learning else POLICY.better
        in_full = trial and trial.in_full(table, self.budget, rng)
        while stage.may_go_on and not (trial and trial.gain > POLICY.clearly_better + stage.late_gain):
            run.expect(*[in_full] if trial and in_full and trial.gain > enough else [])
            stage = stage.next(run)
            trial = trial and LikelihoodCandidate.against(stage.mixture, trial.fit, table, rng, run)
        likelihood = None
        if trial and in_full and trial.gain > enough:
            likelihood = LikelihoodCandidate.against(stage.mixture, in_full(run), table, rng, run)
        return TrainedAuto(table.metric, stage.mixture, stage.late_gain, likelihood, None, self.budget)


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
            nearer = list(mixtures.ever_nearer_rows(nearby, self.mixture))
            fits = [
                seeded(partial(mixtures.fitted_afresh, self.mixture, near, self.budget), rng)
                for near in nearer
            ]
            for place, near in enumerate(nearer):
                nearby.run.expect(*fits[place + 1 :])
                if contest.enter(fits[place](nearby.run), near) < -POLICY.clearly_worse:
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
        is_final = bool(self.product and contest.leader.sampled and contest.leader.share == 1)
        neglected = not nearby.thorough and not is_final and (outdone or blend.error.need > 1)
        details = {"auto": contest.stored(self.metric, blend.error)}
        return Estimate(blend.near, blend.adjusted, blend.error, details, neglected, is_final)
