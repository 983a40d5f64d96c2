"""A likelihood that is learned from the whole table, and sampled against the prior."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcabc import weighted
from hpcabc.cautions import Caution
from hpcabc.densities import sampling
from hpcabc.densities.axes import axes_for
from hpcabc.densities.likelihood import SCHEDULE, LearnedLikelihood
from hpcabc.densities.mixture import Mixture
from hpcabc.densities.rows_prior import RowsPrior, prior_of_rows
from hpcabc.densities.training import train
from hpcabc.diagnostics.fit_error import FitError, disagreement
from hpcabc.errors import InputError
from hpcabc.methods.likelihood.focus import Focus
from hpcabc.priors.support import Support
from hpcabc.priors.transforms import ParameterSpace
from hpcabc.regression.adjustment import Adjusted
from hpcabc.regression.sampling_variance import SamplingVariance
from hpcabc.rows import Array, Sample
from hpcabc.summaries.projection import Projection
from hpcabc.summaries.smoothing import Smoothing
from hpcabc.tasks import Runner, Stream

_MEMBERS = 4
_PRIOR_DRAWS, _PARTICLES = 50_000, 2000  # for each of two runs
_HARMLESS_GAP, _HARMLESS_EVIDENCE_GAP, _HARMLESS_STUCK = 0.1, 0.7, 0.5
_DRAWS_PER_JUDGE = 100
_LEAST_FOR_FOCUS = 3  # times the rows that are held
_IMPOSSIBLE = -1e4  # finite, so that data which the model cannot produce still get an answer


@dataclass(frozen=True)
class Lesson:
    """What a likelihood is learned from."""

    sample: Sample  # random rows
    stream: Stream | None  # where the table has more
    space: ParameterSpace
    summary: Projection | None  # of many statistics
    support: Support | None
    whole: bool  # whether no row failed or was filtered out
    device: str

    def learn(
        self, budget: float, rng: np.random.Generator, run: Runner, members: int = _MEMBERS
    ) -> "LikelihoodFit":
        space, sample = self.space, self.sample
        constant = [name for name, column in space.columns(sample.parameters).items() if not np.ptp(column)]
        axes, smoothing = (
            axes_for(space, sample, constant),
            Smoothing.fit(sample.statistics, rng, self.summary),
        )
        if not axes or not len(smoothing.columns):
            raise InputError("No parameter or no statistic varies, so there is no likelihood. Use rejection.")
        prior = prior_of_rows(space, axes, sample.parameters, self.support, self.whole, rng)
        start = LearnedLikelihood.start(space, axes, smoothing, sample, members, self.device, rng)
        many = self.stream and self.stream.rows >= _LEAST_FOR_FOCUS * len(sample.rows)
        focus = Focus(self.stream, sample, budget) if self.stream and many else None
        schedule = SCHEDULE.scaled(self.stream.rows if self.stream else len(sample.rows), budget)
        return LikelihoodFit(train(start, sample, schedule, rng, run, stream=self.stream)[0], prior, focus)


def _sampler_warnings(first: sampling.Particles, second: sampling.Particles) -> list[Caution]:
    even, columns = np.ones(len(first.points)), zip(first.points.T, second.points.T, strict=True)
    gap = max(weighted.distribution_gap(a, even, b, even) for a, b in columns)
    apart = gap > _HARMLESS_GAP or abs(first.log_evidence - second.log_evidence) > _HARMLESS_EVIDENCE_GAP
    if not apart and max(first.stuck, second.stuck) <= _HARMLESS_STUCK:
        return []
    cause = "two runs of it disagree" if apart else "most of its draws could hardly move"
    return [Caution("sampler", cause=cause)]


class Sampled:
    """The posterior at one observation. The sampler runs twice, so that it can be checked."""

    def __init__(self, fit: "LikelihoodFit", observed: Array, rng: np.random.Generator, run: Runner) -> None:
        self.fit, prior = fit, fit.prior
        edged = [axis for axis in fit.likelihood.axes if axis.moving_edges != (None, None)]

        def target(points: Array) -> tuple[Array, Array]:
            logs, factors = np.zeros(len(points)), prior.log_factor(points, values := prior.values(points))
            for axis in edged:
                column, (low, high) = prior.space.columns(values)[axis.name], axis.moving_limits(observed)
                factors[(column < low) | (column > high)] += _IMPOSSIBLE
            if (allowed := np.isfinite(factors)).any():
                logs[allowed] = fit.likelihood.log_prob_by_all(values[allowed], observed).mean(axis=0)
            return logs, factors

        def sample(own: np.random.Generator) -> dict[str, Any]:
            particles = sampling.sample(target, prior.draw(_PRIOR_DRAWS, own), _PARTICLES, own)
            return {name: value for name, value in vars(particles).items() if name != "target"}

        runs = [sampling.Particles(target, **found) for found in run.map(sample, rng.spawn(2))]
        self._particles, self.warnings = sampling.joined(runs, rng), _sampler_warnings(*runs)
        self.values = prior.values(self._particles.points)
        # Each member's own posterior is the sample, weighted by its likelihood over the ensemble's.
        logs = fit.likelihood.log_prob_by_all(self.values, observed)
        logs -= logs.mean(axis=0)
        logs -= np.logaddexp.reduce(logs, axis=1, keepdims=True) - math.log(logs.shape[1])
        draws = self.values[np.array([weighted.resample(np.exp(one), len(one), rng) for one in logs])]
        differing = disagreement(fit.likelihood.axes, prior.space.columns(np.vstack(list(draws))), len(logs))
        divergence = float(np.mean(np.exp(logs) * logs)) * len(logs) / (len(logs) - 1)
        sampling_variance = SamplingVariance.of_members(draws) + SamplingVariance.of_sample(_PARTICLES)
        self.spread = FitError(*differing, 0, divergence), sampling_variance

    def divergence_from(self, mixture: "Mixture", observed: Array) -> float:
        """Half the variance of the log ratio of their densities, which is near their Kullback-Leibler gap."""
        values = self.values
        logs = self.fit.likelihood.log_prob_by_all(values, observed).mean(
            axis=0
        ) + self.fit.prior.log_density(values).clip(-1e6)
        logs -= mixture.log_prob(Sample.at(values, observed))
        return float(logs.var() / 2)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        return self.fit.prior.values(self._particles.more(count, rng))


@dataclass(frozen=True)
class LikelihoodFit:
    likelihood: "LearnedLikelihood"
    prior: RowsPrior
    focus: Focus | None = None

    def sampled(self, observed: Array, rng: np.random.Generator, run: Runner) -> Sampled:
        """In a large table, a first posterior says which rows to learn more from."""
        first = Sampled(self, observed, rng, run)
        if self.focus and (focused := self.focus(self.likelihood, first.values, rng, run)):
            return Sampled(LikelihoodFit(focused, self.prior), observed, rng, run)
        return first

    def posterior(
        self, observed: Array, weights: Array, rng: np.random.Generator, run: Runner
    ) -> tuple[Adjusted, FitError]:
        """A draw for each weight."""
        sampled = self.sampled(observed, rng, run)
        values, (doubt, sampling_variance) = sampled.draw(len(weights), rng), sampled.spread
        adjusted = Adjusted(
            values,
            weights,
            np.full(values.shape, np.nan),
            sampled.warnings,
            sampling_variance=sampling_variance,
        )
        adjusted.redraw = lambda rows, rng: sampled.draw(len(rows), rng)
        if self.prior.tight:
            adjusted.warnings.append(Caution("dependent_parameters"))
        return adjusted, doubt

    def can_judge(self, rows: Array) -> Array:
        return self.likelihood.holds_out(rows)

    def gains_over(self, mixture: "Mixture", judges: Sample, rng: np.random.Generator) -> Array:
        """By how much each judge's log posterior density exceeds the mixture's. Neither has seen the judge.

        The posterior is normalised by importance sampling from the mixture. The judge counts among the
        draws, so that too few of them understate a gain.
        """
        points = Sample(*(part.repeat(_DRAWS_PER_JUDGE, axis=0) for part in judges))
        points = points._replace(parameters=(values := mixture.sample(points, rng)))
        values[::_DRAWS_PER_JUDGE] = judges.parameters
        logs = (
            self.likelihood.log_prob(points)
            + self.prior.log_density(values).clip(-1e6)
            - mixture.log_prob(points)
        )
        # In a later round the mixture has learned the support's edge, so both are held to the support.
        logs, inside = (one.reshape(-1, _DRAWS_PER_JUDGE) for one in (logs, self.prior.in_support(values)))
        inside[:, 0] = True
        total = np.logaddexp.reduce(np.where(inside, logs, -np.inf), axis=1)
        return logs[:, 0] - total + np.log(inside.sum(axis=1))
