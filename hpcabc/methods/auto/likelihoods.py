"""The learned likelihood as a candidate: its score against the mixture, on rows that neither saw."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from hpcabc.densities.likelihood import LearnedLikelihood
from hpcabc.densities.mixture import Mixture
from hpcabc.densities.rows_prior import RowsPrior
from hpcabc.methods.auto.gain import Gain
from hpcabc.methods.auto.mixtures import Stages
from hpcabc.methods.auto.policy import POLICY
from hpcabc.methods.likelihood.fit import LikelihoodFit, kinds_for
from hpcabc.methods.likelihood.posterior import LikelihoodPosterior
from hpcabc.methods.method import Nearby, TrainingTable
from hpcabc.rows import Array, Sample, split
from hpcabc.tasks import Runner, Work, seeded

DRAWS_PER_ROW, _GUESSES = 100, 2000


def gains_over(
    mixture: Mixture,
    log_likelihood: Callable[[Sample, Array], Array],
    prior: RowsPrior,
    rows: Sample,
    rng: np.random.Generator,
) -> Array:
    """By how much each row's log posterior density under the likelihood exceeds that under the mixture.

    The posterior is normalised by importance sampling from the mixture. The row counts among the draws, so
    that too few of them understate a gain. `log_likelihood` gets the rows, and several parameters for each.
    """
    given, owners = mixture.given(rows.statistics, rows.rows), np.arange(len(rows.rows)).repeat(DRAWS_PER_ROW)
    members = mixture.folds_of(rows.rows)[owners]
    values = mixture.sample(rows.parameters[owners], members, given, owners, rng)
    values[::DRAWS_PER_ROW] = rows.parameters
    logs = prior.log_density(values).clip(-1e6)
    logs -= mixture.log_prob_given(values, members, given, owners)
    logs += log_likelihood(rows, values.reshape(len(rows.rows), DRAWS_PER_ROW, -1)).ravel()
    # In a later round the mixture has learned the support's edge, so both are held to the support.
    logs, inside = (one.reshape(-1, DRAWS_PER_ROW) for one in (logs, prior.in_support(values)))
    inside[:, 0] = True
    total = np.logaddexp.reduce(np.where(inside, logs, -np.inf), axis=1)
    return logs[:, 0] - total + np.log(inside.sum(axis=1))


def in_parts(
    gains: Callable[[Sample, np.random.Generator], Array], rows: Sample, rng: np.random.Generator, run: Runner
) -> Array:
    """Dealt to the ranks."""
    parts = [rows.take(slice(*span)) for span in split((0, len(rows.rows)), POLICY.fewest_held_out)]
    pairs = list(zip(parts, rng.spawn(len(parts)), strict=True))
    return np.concatenate([[], *run.map(lambda pair: gains(*pair), pairs)])


def _gain_over(
    mixture: Mixture,
    likelihood: LearnedLikelihood,
    prior: RowsPrior,
    rows: Sample,
    rng: np.random.Generator,
    run: Runner,
) -> Gain:
    """A few of the rows are enough where they leave no doubt."""
    gains = partial(gains_over, mixture, likelihood.log_prob_of_each, prior)
    few, others = map(rows.take, np.split(rng.permutation(len(rows.rows)), [POLICY.fewest_held_out]))
    gain = Gain.of(first := gains(few, rng))
    if abs(gain.nats) > POLICY.clearly_better + POLICY.beyond_doubt * gain.error:
        return gain
    return Gain.of(np.r_[first, in_parts(gains, others, rng, run)])


@dataclass(frozen=True)
class ScoredLikelihood:
    """At one observation."""

    gain: Gain  # on the whole table's mixture
    posterior: LikelihoodPosterior | None  # None where it has no chance, or cannot be trusted

    def share(self, lead: float = 0) -> float:
        """Against a leader that is `lead` ahead of that mixture."""
        return self.gain.less(lead).share(same_rows=True) if self.posterior else 0.0


@dataclass(frozen=True)
class LikelihoodCandidate:
    fit: LikelihoodFit
    gain: float  # on the mixture, over the whole table

    @staticmethod
    def against(
        mixture: Mixture, fit: LikelihoodFit, table: TrainingTable, rng: np.random.Generator, run: Runner
    ) -> "LikelihoodCandidate":
        rows = (
            table.sample().take(fit.likelihood.holds_out(table.sample().rows)).take(slice(POLICY.trial_rows))
        )
        return LikelihoodCandidate(fit, _gain_over(mixture, fit.likelihood, fit.prior, rows, rng, run).nats)

    @staticmethod
    def trials(
        table: TrainingTable, mixture: Mixture, budget: float, rng: np.random.Generator
    ) -> list[Work[LikelihoodFit]]:
        """One member of each kind, trained briefly. None can follow a statistic that bounds a parameter."""
        is_bounded = any(axis.has_moving_edge for axis in mixture.axes)
        if table.raw or table.together or is_bounded or len(table.sample().rows) < POLICY.rows_for_likelihood:
            return []
        train = partial(LikelihoodFit.train, table, budget * POLICY.trial_effort, members=1)
        return [seeded(partial(train, by_cell=by_cell), rng) for by_cell in kinds_for(table)]

    @staticmethod
    def best_of(
        trials: list[Work[LikelihoodFit]],
        stage: Stages,
        rng: np.random.Generator,
        run: Runner,
        *after: Work[object],
    ) -> "LikelihoodCandidate | None":
        """The work that may come `after` them can begin meanwhile."""
        # On a small table, a mixture that has stopped gaining may only have run out of rows.
        if not (stage.still_learning or stage.table.rows < POLICY.large_table):
            return None
        found = []
        for place, trial in enumerate(trials, 1):
            run.expect(*trials[place:], *after)
            fit = trial(run)
            if fit.prior.tight or not fit.prior.is_density_on(stage.mixture.axes):
                return None
            found.append(LikelihoodCandidate.against(stage.mixture, fit, stage.table, rng, run))
        return max(found, key=lambda one: one.gain, default=None)

    def in_full(self, table: TrainingTable, budget: float, rng: np.random.Generator) -> Work[LikelihoodFit]:
        return seeded(partial(LikelihoodFit.train, table, budget, by_cell=self.fit.likelihood.by_cell), rng)

    def at(
        self, observed: Array, nearby: Nearby, mixture: Mixture, rng: np.random.Generator
    ) -> ScoredLikelihood:
        held_out = self.fit.likelihood.holds_out(nearby.rows.kept.rows)
        rows = nearby.rows.narrowed(POLICY.likelihood_held_out, "uniform", among=held_out).kept.as_sample()
        gain = _gain_over(mixture, self.fit.likelihood, self.fit.prior, rows, rng, nearby.run)
        if not gain.share(same_rows=True) and not self.fit.focus:
            return ScoredLikelihood(gain, None)
        given, members = mixture.given(observed), np.arange(_GUESSES) % len(mixture.weights)
        guess = mixture.sample(rows.parameters[:1].repeat(_GUESSES, axis=0), members, given, 0, rng)
        posterior = self.fit.posterior(observed, nearby, rng, guess)
        if posterior.likelihood is not self.fit.likelihood:  # it was trained on, near this posterior
            gain = _gain_over(mixture, posterior.likelihood, self.fit.prior, rows, rng, nearby.run)
        # Beyond the mixture's own draws, nothing has tested the likelihood.
        own, usual = (
            mixture.log_prob_given(one, members[: len(one)], given)
            for one in (posterior.values[:_GUESSES], guess)
        )
        is_tested = np.mean(own < np.quantile(usual, 0.01)) <= POLICY.untested
        return ScoredLikelihood(gain, posterior if is_tested else None)
