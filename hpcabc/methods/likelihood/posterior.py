"""The posterior under a learned likelihood, at one observation."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hpcabc import weighted
from hpcabc.cautions import Caution
from hpcabc.densities import sampling
from hpcabc.densities.axes import Axis
from hpcabc.densities.likelihood import LearnedLikelihood
from hpcabc.densities.rows_prior import RowsPrior
from hpcabc.diagnostics.fit_error import FitError, disagreement
from hpcabc.methods.method import Estimate
from hpcabc.priors.transforms import ParameterSpace
from hpcabc.regression.adjustment import Adjusted
from hpcabc.regression.sampling_variance import SamplingVariance
from hpcabc.rows import Array
from hpcabc.selection.records import Neighbourhood
from hpcabc.tasks import Runner

_PRIOR_DRAWS, _GUIDED_DRAWS, _PARTICLES = 50_000, 10_000, 2000  # for each of two runs
_HARMLESS_GAP, _HARMLESS_EVIDENCE_GAP, HARMLESS_STUCK = 0.1, 0.7, 0.5
_LEAST_ALLOWED = 0.2
_IMPOSSIBLE = -1e4  # finite, so that data which the model cannot produce still get an answer


def _sampler_warnings(first: sampling.Particles, second: sampling.Particles) -> list[Caution]:
    even, columns = np.ones(len(first.points)), zip(first.points.T, second.points.T, strict=True)
    gap = max(weighted.distribution_gap(a, even, b, even) for a, b in columns)
    apart = gap > _HARMLESS_GAP or abs(first.log_evidence - second.log_evidence) > _HARMLESS_EVIDENCE_GAP
    if not apart and max(first.stuck, second.stuck) <= HARMLESS_STUCK:
        return []
    cause = "two runs of it disagree" if apart else "most of its draws could hardly move"
    return [Caution("sampler", cause=cause)]


def target_for(
    log_likelihood: Callable[[Array], Array], axes: list[Axis], prior: RowsPrior, observed: Array
) -> sampling.Target:
    """`observed` is one outcome, or a row for each of several."""
    limits = {axis.name: axis.moving_limits(observed) for axis in axes if axis.has_moving_edge}

    def target(points: Array) -> tuple[Array, Array]:
        logs, factors = np.zeros(len(points)), prior.log_factor(points, values := prior.values(points))
        for name, (low, high) in limits.items():
            column = prior.space.columns(values)[name]
            factors[(column < np.max(low)) | (column > np.min(high))] += _IMPOSSIBLE
        if (allowed := np.isfinite(factors)).any():
            logs[allowed] = log_likelihood(values[allowed])
        return logs, factors

    return target


def _guide(prior: RowsPrior, guess: Array, rng: np.random.Generator) -> sampling.Proposal | None:
    """None if constraints rule out too many of its draws."""
    guide = sampling.Proposal(prior.points_like(guess, rng), rng).with_prior()
    points = guide.draw(len(guess), rng)
    return (
        guide if np.isfinite(prior.log_factor(points, prior.values(points))).mean() > _LEAST_ALLOWED else None
    )


class LikelihoodPosterior:
    values: Array  # equally weighted
    warnings: list[Caution]

    def judge(
        self, axes: list[Axis], space: ParameterSpace, logs: Array, rows: float, rng: np.random.Generator
    ) -> None:
        """From each member's log likelihood at the values, which are worth so many independent `rows`."""
        # Each member's own posterior is the sample, weighted by its likelihood over the ensemble's.
        logs = logs - logs.mean(axis=0)
        logs -= np.logaddexp.reduce(logs, axis=1, keepdims=True) - math.log(logs.shape[1])
        draws = self.values[np.array([weighted.resample(np.exp(one), len(one), rng) for one in logs])]
        divergence = float(np.mean(np.exp(logs) * logs)) * len(logs) / (len(logs) - 1)
        self.error = FitError(*disagreement(axes, space, draws[None])[0], divergence=divergence)
        self.sampling_variance = SamplingVariance.of_members(draws) + SamplingVariance.of_sample(rows)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        raise NotImplementedError

    def estimate(self, near: Neighbourhood, prior: RowsPrior, rng: np.random.Generator) -> Estimate:
        """A draw for each kept row."""
        adjusted = replace(
            Adjusted.without_residuals(self.draw(len(near), rng), near.weights),
            warnings=self.warnings + [Caution("dependent_parameters")] * prior.tight,
            redraw=lambda rows, rng: self.draw(len(rows), rng),
            sampling_variance=self.sampling_variance,
        )
        return Estimate(near, adjusted, self.error)


class SampledPosterior(LikelihoodPosterior):
    """The sampler runs twice, so that it can be checked."""

    def __init__(
        self,
        likelihood: LearnedLikelihood,
        prior: RowsPrior,
        observed: Array,
        rng: np.random.Generator,
        run: Runner,
        guess: Array | None = None,
    ) -> None:
        """`guess` is draws from something like the posterior."""
        self.likelihood, self._prior, axes = likelihood, prior, likelihood.axes
        target = target_for(
            lambda values: likelihood.log_prob_by_all(values, observed).mean(axis=0), axes, prior, observed
        )
        guide = None if guess is None else _guide(prior, guess, rng)
        target = guide.in_place_of_prior(target) if guide else target

        def sample(own: np.random.Generator) -> sampling.Particles:
            start = guide.draw(_GUIDED_DRAWS, own) if guide else prior.draw(_PRIOR_DRAWS, own)
            return sampling.sample(target, start, _PARTICLES, own, guide)

        runs = run.map(sample, rng.spawn(2))
        self._particles, self.warnings = sampling.joined(runs, rng), _sampler_warnings(*runs)
        self._target, self.values, self._used = target, prior.values(self._particles.points), 0
        self.judge(axes, prior.space, likelihood.log_prob_by_all(self.values, observed), _PARTICLES, rng)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """The particles themselves, for as long as they last. Only the copies among them need moving."""
        particles, start, self._used = self._particles, self._used, self._used + count
        if self._used > len(particles.points):
            return self._prior.values(particles.more(self._target, count, rng))
        places, points = np.arange(start, self._used), particles.points[start : self._used].copy()
        is_copy = ~np.isin(places, np.unique(particles.points[:, 0], return_index=True)[1])
        if is_copy.any():
            points[is_copy] = particles.moved(places[is_copy], self._target, rng)
        return self._prior.values(points)
