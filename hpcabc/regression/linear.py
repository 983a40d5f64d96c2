"""Weighted linear regression, plain and ridge, with any number of responses."""

from dataclasses import dataclass, replace

import numpy as np

from hpcabc import weighted
from hpcabc.rows import Array

_RANK_TOLERANCE = 1e-7  # directions weaker than this are sums of other statistics, up to rounding
_PENALTIES = np.logspace(-7, 1, 17)  # times the total weight


@dataclass(frozen=True)
class LinearFit:
    centre: Array
    intercept: Array
    slopes: Array
    held_out: Array  # each row's prediction from the other rows
    penalty: float

    def __call__(self, inputs: Array) -> Array:
        return self.intercept + (inputs - self.centre) @ self.slopes

    def alone(self) -> "LinearFit":
        """Without what it knows of its rows."""
        return replace(self, held_out=self.held_out[:0])


def _principal_axes(matrix: Array, *, ridge: bool) -> tuple[Array, Array]:
    """Singular values and right singular vectors, without those that are only rounding."""
    if ridge and len(matrix) > matrix.shape[1]:
        # Several times quicker, and the digits that it loses are ones that any penalty swamps.
        squares, axes = np.linalg.eigh(matrix.T @ matrix)
        strengths, axes = np.sqrt(squares.clip(0)), axes.T
    else:
        strengths, axes = np.linalg.svd(np.linalg.qr(matrix, mode="r"), full_matrices=False)[1:]
    real = strengths > _RANK_TOLERANCE * strengths.max(initial=0)
    return strengths[real], axes[real]


def fit_linear(inputs: Array, targets: Array, weights: Array, *, ridge: bool = False) -> LinearFit:
    """Minimise equation (2) of Blum & François. With `ridge`, the penalty on the standardised slopes
    is the one with the least leave-one-out error."""
    centre, intercept = weighted.mean(inputs, weights), weighted.mean(targets, weights)
    standard = inputs - centre
    spread = np.sqrt(weights @ np.square(standard) / weights.sum())
    spread[spread == 0] = np.inf
    standard /= spread
    strengths, axes = _principal_axes(standard * np.sqrt(weights)[:, None], ridge=ridge)
    # From here on the rows are the last axis, along which NumPy is quick.
    scores, offsets = axes @ standard.T, np.ascontiguousarray((targets - intercept).T)
    projected = (offsets * weights) @ scores.T
    penalties = weights.sum() * _PENALTIES if ridge else np.zeros(1)
    gains = 1 / (strengths**2 + penalties[:, None])
    leverages = np.minimum((gains @ np.square(scores) + 1 / weights.sum()) * weights, 0.99)

    def errors(choice: int) -> Array:
        return (offsets - (projected * gains[choice]) @ scores) / (1 - leverages[choice])

    best = min(range(len(penalties)), key=lambda choice: np.log(errors(choice) ** 2 @ weights + 1e-300).sum())
    slopes = axes.T @ (projected * gains[best]).T / spread[:, None]
    return LinearFit(centre, intercept, slopes, targets - errors(best).T, float(penalties[best]))


def leverage(inputs: Array, weights: Array, at: Array) -> float:
    """The squared Mahalanobis distance of `at` from the middle of the rows; the mean, if it has several."""
    centre, spread = weighted.mean(inputs, weights), weighted.sd(inputs, weights)
    spread[spread == 0] = np.inf
    standard = (inputs - centre) / spread
    correlation = (standard.T * weights) @ standard / weights.sum() + 1e-6 * np.eye(len(centre))
    offsets = ((at - centre) / spread).T
    return float((np.linalg.solve(correlation, offsets) * offsets).sum(axis=0).mean())
