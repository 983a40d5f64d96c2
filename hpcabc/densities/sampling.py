"""Sampling a posterior whose prior is a standard normal, by sequential Monte Carlo with tempering.

A large draw from the prior finds the modes. The likelihood is then raised step by step to its full power,
and after each step the particles are resampled and moved by Metropolis steps. Starting from a guess at the
posterior takes far fewer steps.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hpcabc import stopping, weighted
from hpcabc.rows import Array

_KEPT_SHARE = 0.5  # of the effective size, at each step
_MOST_STAGES = 80
_LEAST_MOVES, _MOST_MOVES = 4, 30
_STUCK, _FINALLY_STUCK = 0.15, 0.02  # shares of the particles that may be left with no long move
_COMPONENTS, _FITTED_POINTS, _LEAST_VARIANCE = 24, 2000, 1e-5
_TWIN_SHARE, _TWIN_WIDENING = 0.2, 5
_PRIOR_SHARE = 0.25  # of a guided start, so that it can find what the guide lacks
_NUDGE = 0.5
_LONG_MOVE = 0.5  # of the usual step of differential evolution

# From points to their log likelihood, and the log of any further factor in their prior.
Target = Callable[[Array], tuple[Array, Array]]


def _log_sum(logs: Array) -> Any:
    """Over the first axis."""
    return (highest := logs.max(axis=0)) + np.log(np.exp(logs - highest).sum(axis=0))


class Normals(NamedTuple):
    """A mixture. The roots are the Cholesky factors of the covariances."""

    shares: Array
    means: Array
    roots: Array

    def squared_distances(self, points: Array) -> Array:
        """Normals by points."""
        pairs = zip(self.means, np.linalg.inv(self.roots), strict=True)
        offsets = ((points - mean) @ inverse.T for mean, inverse in pairs)
        return np.array([np.einsum("ij,ij->i", one, one) for one in offsets])

    def log_terms(self, points: Array) -> Array:
        """Of the density, up to a constant."""
        heights = np.log(self.shares) - np.log(self.roots.diagonal(axis1=1, axis2=2)).sum(axis=1)
        return heights[:, None] - self.squared_distances(points) / 2

    def noise(self, which: Array, rng: np.random.Generator) -> Array:
        noise = rng.standard_normal((len(which), self.means.shape[1]))
        for place, root in enumerate(self.roots):
            noise[which == place] @= root.T
        return noise


def rough_normals(points: Array, count: int, rng: np.random.Generator) -> Normals:
    """They outline standardised points, and need not have converged."""
    if count == 1:  # which spares importing scikit-learn
        covariance = np.atleast_2d(np.cov(points.T)) + _LEAST_VARIANCE * np.eye(points.shape[1])
        return Normals(np.ones(1), points.mean(axis=0)[None], np.linalg.cholesky(covariance)[None])
    from sklearn.mixture import GaussianMixture

    seed = rng.integers(2**31)
    fit = GaussianMixture(
        count, max_iter=12, reg_covar=_LEAST_VARIANCE, init_params="k-means++", random_state=seed
    )
    with warnings.catch_warnings(action="ignore"):
        fit.fit(points)
    return Normals(fit.weights_, fit.means_, np.linalg.cholesky(fit.covariances_))


class Proposal:
    """A mixture of normals that is fitted to the particles. It carries them between modes."""

    def __init__(self, points: Array, rng: np.random.Generator, most: int = _COMPONENTS) -> None:
        size, centre = points.shape[1], points.mean(axis=0)
        root = np.linalg.cholesky(np.atleast_2d(np.cov(points.T)) + 1e-14 * np.eye(size))
        distinct = len(np.unique(points[:, 0]))
        count = int(np.clip(distinct // (12 * size + size**2), 1, most))
        shares, means, roots = rough_normals((points - centre) @ np.linalg.inv(root).T, count, rng)
        widening = 1 + 0.8 / size**0.5  # so that its tails cover the target's
        self._normals = Normals(shares, centre + means @ root.T, root @ roots * widening**0.5)

    def with_heavy_tails(self) -> "Proposal":
        """Each normal gets a far wider twin. Importance sampling cannot see tails that it never draws."""
        shares, means, roots = self._normals
        self._normals = Normals(
            np.r_[(1 - _TWIN_SHARE) * shares, _TWIN_SHARE * shares],
            np.r_[means, means],
            np.r_[roots, roots * (1 + _TWIN_WIDENING / means.shape[1]) ** 0.5],
        )
        return self

    def with_prior(self) -> "Proposal":
        shares, means, roots = self._normals
        self._normals = Normals(
            np.r_[(1 - _PRIOR_SHARE) * shares, _PRIOR_SHARE],
            np.r_[means, 0 * means[:1]],
            np.r_[roots, np.eye(means.shape[1])[None]],
        )
        return self

    def over_prior(self, points: Array) -> Array:
        """The log of the ratio of their densities."""
        return self.log_density(points) + (points**2).sum(axis=1) / 2

    def in_place_of_prior(self, target: Target) -> Target:
        """The same posterior, with this for its prior, and all the rest for its likelihood."""

        def guided(points: Array) -> tuple[Array, Array]:
            (log_likelihood, log_factor), ratio = target(points), self.over_prior(points)
            return log_likelihood - ratio, log_factor + ratio

        return guided

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        which = rng.choice(len(self._normals.shares), count, p=self._normals.shares)
        return self._normals.means[which] + self._normals.noise(which, rng)

    def nudged(self, points: Array, step: float, rng: np.random.Generator) -> Array:
        """Each is moved by so many standard deviations of its component, which keeps the mixture."""
        terms = self._normals.log_terms(points)
        which = (terms + rng.gumbel(size=terms.shape)).argmax(axis=0)
        means = self._normals.means[which]
        return means + (1 - step**2) ** 0.5 * (points - means) + step * self._normals.noise(which, rng)

    def log_density(self, points: Array) -> Array:
        return _log_sum(self._normals.log_terms(points))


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

    def move(
        self, target: Target, tolerated: float, rng: np.random.Generator, like: Array | None = None
    ) -> None:
        """Until few particles are left behind. Proposals are made from points `like` them, or from their own.

        Independent ones take turns with shorter moves, which free a particle where the proposal is thin.
        """
        (count, size), others = self.points.shape, self.points.copy() if like is None else like
        proposal, moved = (
            Proposal(others[rng.permutation(len(others))[:_FITTED_POINTS]], rng),
            np.zeros(count, bool),
        )
        for number in range(_MOST_MOVES):
            stopping.check()
            if number % 4 < 3:
                proposed = (
                    proposal.nudged(self.points, _NUDGE, rng) if number % 2 else proposal.draw(count, rng)
                )
                odds = proposal.log_density(self.points) - proposal.log_density(proposed)
                moved |= self._step(target, proposed, odds, rng)
            else:
                lengths = 10 ** rng.uniform(-1.5, 0, (count, 1))
                first, second = others[rng.integers(len(others), size=(2, count))]
                gaps = first - second + 1e-9 * rng.standard_normal((count, size))
                taken = self._step(target, self.points + 1.7 / size**0.5 * lengths * gaps, 0.0, rng)
                moved |= taken & (lengths[:, 0] > _LONG_MOVE)
            if number + 1 >= _LEAST_MOVES and moved.mean() >= 1 - tolerated:
                break
        self.stuck = float(1 - moved.mean())

    def moved(self, index: Array, target: Target, rng: np.random.Generator, tries: int = 3) -> Array:
        """Points that are nearly independent of these."""
        copies = self.take(index)
        copies.move(target, _FINALLY_STUCK, rng, self.points)
        if tries > 1 and (still := (copies.points == self.points[index]).all(axis=1)).any():
            copies.points[still] = self.moved(index[still], target, rng, tries - 1)
        return copies.points

    def more(self, target: Target, count: int, rng: np.random.Generator) -> Array:
        return self.moved(weighted.resample(np.ones(len(self.points)), count, rng), target, rng)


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


def sample(
    target: Target, start: Array, count: int, rng: np.random.Generator, guide: Proposal | None = None
) -> Particles:
    """`start` is many draws from the normal, within any bounds that the prior's factor sets.

    Or they are from the `guide`, which then stands in place of the target's prior.
    """
    particles = Particles(start, *target(start))
    log_weights = particles.log_factor - (guide.over_prior(start) if guide else 0)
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
