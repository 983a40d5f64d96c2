"""Sampling a posterior whose prior is a standard normal, by sequential Monte Carlo with tempering.

A large draw from the prior finds the modes. The likelihood is then raised step by step to its full power,
and after each step the particles are resampled and moved by Metropolis steps.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcabc import stopping, weighted
from hpcabc.rows import Array

_KEPT_SHARE = 0.5  # of the effective size, at each step
_MOST_STAGES = 80
_LEAST_MOVES, _MOST_MOVES = 4, 30
_STUCK, _FINALLY_STUCK = 0.15, 0.02  # shares of the particles that may be left with no long move
_COMPONENTS = 24
_TWIN_SHARE, _TWIN_WIDENING = 0.2, 5
_LONG_MOVE = 0.5  # of the usual step of differential evolution

# From points to their log likelihood, and the log of any further factor in their prior.
Target = Callable[[Array], tuple[Array, Array]]


def _log_sum(logs: Array, axis: int | None = None) -> Any:
    from scipy.special import logsumexp

    return logsumexp(logs, axis=axis)


def rough_normals(points: Array, count: int, rng: np.random.Generator) -> Any:
    """A mixture of `count` normals that outlines standardised points. It need not have converged."""
    from sklearn.mixture import GaussianMixture

    fit = GaussianMixture(
        count, max_iter=12, reg_covar=1e-5, init_params="k-means++", random_state=rng.integers(2**31)
    )
    with warnings.catch_warnings(action="ignore"):
        return fit.fit(points)


class Proposal:
    """A mixture of normals that is fitted to the particles. It carries them between modes."""

    def __init__(self, points: Array, rng: np.random.Generator, most: int = _COMPONENTS) -> None:
        size = points.shape[1]
        self._centre = points.mean(axis=0)
        self._root = np.linalg.cholesky(np.atleast_2d(np.cov(points.T)) + 1e-14 * np.eye(size))
        distinct = len(np.unique(points[:, 0]))
        count = int(np.clip(distinct // (12 * size + size**2), 1, most))
        self._fit = rough_normals(self._whitened(points), count, rng)
        self._fit.covariances_ *= 1 + 0.8 / size**0.5  # so that its tails cover the target's
        self._fit.precisions_cholesky_ /= (1 + 0.8 / size**0.5) ** 0.5

    def with_heavy_tails(self) -> "Proposal":
        """Each normal gets a far wider twin. Importance sampling cannot see tails that it never draws."""
        fit, factor = self._fit, 1 + _TWIN_WIDENING / len(self._centre)
        fit.weights_ = np.r_[(1 - _TWIN_SHARE) * fit.weights_, _TWIN_SHARE * fit.weights_]
        fit.means_ = np.r_[fit.means_, fit.means_]
        fit.covariances_ = np.r_[fit.covariances_, fit.covariances_ * factor]
        fit.precisions_cholesky_ = np.r_[fit.precisions_cholesky_, fit.precisions_cholesky_ / factor**0.5]
        return self

    def _whitened(self, points: Array) -> Array:
        return np.linalg.solve(self._root, (points - self._centre).T).T

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        which = rng.choice(len(self._fit.weights_), count, p=self._fit.weights_)
        noise = rng.standard_normal((count, len(self._centre), 1))
        white = self._fit.means_[which] + (np.linalg.cholesky(self._fit.covariances_)[which] @ noise)[:, :, 0]
        return self._centre + white @ self._root.T

    def nudged(self, points: Array, step: float, rng: np.random.Generator) -> Array:
        """Each is moved by so many standard deviations of its component, which keeps the mixture."""
        white = self._whitened(points)
        below = self._fit.predict_proba(white).cumsum(axis=1)[:, :-1]
        which = (below < rng.random((len(points), 1))).sum(axis=1)
        means, roots = self._fit.means_[which], np.linalg.cholesky(self._fit.covariances_)[which]
        noise = (roots @ rng.standard_normal((*points.shape, 1)))[:, :, 0]
        return self._centre + (means + (1 - step**2) ** 0.5 * (white - means) + step * noise) @ self._root.T

    def log_density(self, points: Array) -> Array:
        return self._fit.score_samples(self._whitened(points))


@dataclass
class Particles:
    points: Array
    log_likelihood: Array
    log_factor: Array
    power: float = 0.0
    log_evidence: float = 0.0
    stuck: float = 0.0  # the share that the last moves left near where they were

    def take(self, index: Array) -> "Particles":
        own = (self.points[index], self.log_likelihood[index], self.log_factor[index])
        return Particles(*own, self.power, self.log_evidence)

    def _step(
        self, target: Target, proposed: Array, log_odds: Array | float, rng: np.random.Generator
    ) -> Array:
        log_likelihood, log_factor = target(proposed)
        log_odds = log_odds + ((self.points**2).sum(axis=1) - (proposed**2).sum(axis=1)) / 2
        log_odds += self.power * (log_likelihood - self.log_likelihood) + log_factor - self.log_factor
        taken = -rng.exponential(size=len(proposed)) < log_odds
        self.points[taken] = proposed[taken]
        self.log_likelihood[taken] = log_likelihood[taken]
        self.log_factor[taken] = log_factor[taken]
        return taken

    def move(self, target: Target, tolerated: float, rng: np.random.Generator) -> None:
        """Independent proposals and differential evolution in turn, until few particles are left behind."""
        (count, size), others = self.points.shape, self.points.copy()
        proposal, moved = Proposal(others[rng.permutation(count)[:3000]], rng), np.zeros(count, bool)
        for number in range(_MOST_MOVES):
            stopping.check()
            if number % 2 == 0:
                proposed = proposal.draw(count, rng)
                moved |= self._step(
                    target, proposed, proposal.log_density(self.points) - proposal.log_density(proposed), rng
                )
            else:
                lengths = 10 ** rng.uniform(-1.5, 0, (count, 1))
                gaps = (
                    others[rng.permutation(count)]
                    - others[rng.permutation(count)]
                    + 1e-9 * rng.standard_normal((count, size))
                )
                moved |= self._step(target, self.points + 1.7 / size**0.5 * lengths * gaps, 0.0, rng) & (
                    lengths[:, 0] > _LONG_MOVE
                )
            if number + 1 >= _LEAST_MOVES and moved.mean() >= 1 - tolerated:
                break
        self.stuck = float(1 - moved.mean())

    def more(self, target: Target, count: int, rng: np.random.Generator) -> Array:
        """Further points, nearly independent of these."""
        copies = self.take(weighted.resample(np.ones(len(self.points)), max(count, len(self.points)), rng))
        copies.move(target, _FINALLY_STUCK, rng)
        return copies.points[:count]


def _next_power(particles: Particles, log_weights: Array, wanted: float) -> float:
    """The highest that leaves the effective size wanted."""

    def enough(power: float) -> bool:
        logs = log_weights + (power - particles.power) * particles.log_likelihood
        return weighted.effective_size(np.exp(logs - logs.max())) >= wanted

    low, high = -40.0, 0.0  # the logarithm of the share of the way to 1
    if enough(1):
        return 1.0
    for _ in range(20):
        middle = (low + high) / 2
        low, high = (
            (middle, high)
            if enough(particles.power + (1 - particles.power) * np.exp(middle))
            else (low, middle)
        )
    return particles.power + (1 - particles.power) * np.exp(low)


def sample(target: Target, start: Array, count: int, rng: np.random.Generator) -> Particles:
    """`start` is many draws from the normal, within any bounds that the prior's factor sets."""
    particles = Particles(start, *target(start))
    log_weights = particles.log_factor
    for stage in range(_MOST_STAGES):
        wanted = min(count, _KEPT_SHARE * weighted.effective_size(np.exp(log_weights - log_weights.max())))
        power = _next_power(particles, log_weights, wanted) if stage + 1 < _MOST_STAGES else 1.0
        logs = log_weights + (power - particles.power) * particles.log_likelihood
        particles = particles.take(weighted.resample(np.exp(logs - logs.max()), count, rng))
        particles.power = power
        particles.log_evidence = particles.log_evidence + _log_sum(logs) - _log_sum(log_weights)
        particles.move(target, _STUCK if power < 1 else _FINALLY_STUCK, rng)
        if power == 1:
            break
        log_weights = np.zeros(count)
    return particles


def joined(runs: list[Particles], rng: np.random.Generator) -> Particles:
    """Each run counts by its evidence, so one that found a mode makes up for one that missed it."""
    arrays = (
        np.concatenate([getattr(run, name) for run in runs])
        for name in ("points", "log_likelihood", "log_factor")
    )
    points, log_likelihood, log_factor = arrays
    evidence = np.concatenate([np.full(len(run.points), run.log_evidence) for run in runs])
    index = weighted.resample(np.exp(evidence - evidence.max()), len(points), rng)
    return Particles(points, log_likelihood, log_factor, power=1).take(index)
