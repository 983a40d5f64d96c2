"""A region of the prior's unit cube, held as plain arrays, and uniform draws from it.

The prior is uniform on that cube, so a uniform draw from the region is a draw from the restricted
prior, and its importance weight is constant (Blum & François, "Iterated importance sampling").
"""

import math
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from hpcabc.rows import Array


def log_ball_volume(dimensions: int) -> float:
    return dimensions / 2 * math.log(math.pi) - math.lgamma(dimensions / 2 + 1)


@dataclass(frozen=True)
class Patch:
    """One mode: the points inside a box, inside an ellipsoid, and accepted by a one-class SVM.

    Box and ellipsoid are the envelope, which can be drawn from directly however small it is.
    """

    low: Array
    high: Array
    round_axes: Array  # the axes that the ellipsoid spans; it may span none
    centre: Array
    shape: Array  # maps the unit ball to the ellipsoid
    svm_axes: Array  # empty where the patch is a plain range
    svm_centre: Array
    svm_whitening: Array  # includes the kernel's width
    svm_vectors: Array
    svm_coefficients: Array
    svm_threshold: Array

    @property
    def log_envelope_volume(self) -> float:
        volume = float(np.log(np.delete(self.high - self.low, self.round_axes.astype(int))).sum())
        if len(self.round_axes):
            volume += log_ball_volume(len(self.round_axes)) + np.linalg.slogdet(self.shape)[1]
        return volume

    def draw_envelope(self, size: int, rng: np.random.Generator) -> Array:
        points = self.low + (self.high - self.low) * rng.random((size, len(self.low)))
        if dimensions := len(self.round_axes):
            ball = rng.standard_normal((size, dimensions))
            ball *= (rng.random(size) ** (1 / dimensions) / np.linalg.norm(ball, axis=1))[:, None]
            points[:, self.round_axes] = self.centre + np.einsum("ij,kj->ik", ball, self.shape)
        return points

    def svm_score(self, points: Array) -> Array:
        whitened = (points[:, self.svm_axes] - self.svm_centre) @ self.svm_whitening
        vector_norms = (self.svm_vectors**2).sum(axis=1)
        scores = [
            np.exp(2 * part @ self.svm_vectors.T - vector_norms - (part**2).sum(axis=1, keepdims=True))
            @ self.svm_coefficients
            for part in np.array_split(whitened, 1 + len(whitened) // 2000)
        ]
        return np.concatenate(scores)

    def contains(self, points: Array) -> Array:
        inside: Any = ((points >= self.low) & (points <= self.high)).all(axis=1)
        if len(self.round_axes):
            ball = np.linalg.solve(self.shape, (points[inside][:, self.round_axes] - self.centre).T)
            inside[inside] = (ball**2).sum(axis=0) <= 1
        if len(self.svm_axes):
            inside[inside] = self.svm_score(points[inside]) >= self.svm_threshold
        return inside


@dataclass(frozen=True)
class Support:
    patches: tuple[Patch, ...]

    def contains(self, points: Array) -> Array:
        return np.logical_or.reduce([patch.contains(points) for patch in self.patches])

    def _envelope_volumes(self) -> Array:
        return np.exp([patch.log_envelope_volume for patch in self.patches])

    @property
    def envelope_volume(self) -> float:
        return float(self._envelope_volumes().sum())

    def propose(self, attempts: int, rng: np.random.Generator) -> Array:
        """At most `attempts` points, uniform on the union of the patches."""
        volumes = self._envelope_volumes()
        accepted = []
        for place, size in enumerate(rng.multinomial(attempts, volumes / volumes.sum())):
            points = self.patches[place].draw_envelope(size, rng)
            points = points[self.patches[place].contains(points)]
            # An overlap belongs to the first patch that holds it, or it would be drawn twice as often.
            for earlier in self.patches[:place]:
                points = points[~earlier.contains(points)]
            accepted.append(points)
        return rng.permutation(np.concatenate(accepted))

    def volume(self, rng: np.random.Generator, attempts: int = 20_000) -> float:
        """A Monte Carlo estimate of the share of the prior, before constraints, that is inside."""
        return self.envelope_volume * len(self.propose(attempts, rng)) / attempts

    def to_lists(self) -> list[dict[str, Any]]:
        return [{f.name: getattr(patch, f.name).tolist() for f in fields(Patch)} for patch in self.patches]

    @staticmethod
    def from_lists(stored: list[dict[str, Any]]) -> "Support":
        return Support(tuple(Patch(**{key: np.array(v) for key, v in patch.items()}) for patch in stored))


@dataclass(frozen=True)
class Restriction:
    """What sets a later round's table apart from a first one."""

    round: int
    support: Support
    observation: dict[str, float]
