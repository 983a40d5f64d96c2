"""Weighted linear regression, plain and ridge, with any number of responses."""

from dataclasses import dataclass

import numpy as np

from hpcabc import weighted
from hpcabc.rows import Array

_RANK_TOLERANCE = 1e-7  # directions weaker than this are sums of other statistics, up to rounding


@dataclass(frozen=True)
class LinearFit:
    centre: Array
    intercept: Array
    slopes: Array
    held_out: Array  # each row's prediction from the other rows
    penalty: float

    def __call__(self, inputs: Array) -> Array:
        return self.intercept + (inputs - self.centre) @ self.slopes


def fit_linear(inputs: Array, targets: Array, weights: Array, *, ridge: bool = False) -> LinearFit:
    """Minimise equation (2) of Blum & François. With `ridge`, the penalty on the standardised slopes
    is the one with the least leave-one-out error."""
    centre, intercept = weighted.mean(inputs, weights), weighted.mean(targets, weights)
    spread = weighted.sd(inputs, weights)
    spread[spread == 0] = np.inf
    root = np.sqrt(weights)[:, None]
    standard = (inputs - centre) / spread
    left, strengths, right = np.linalg.svd(standard * root, full_matrices=False)
    real = strengths > _RANK_TOLERANCE * strengths.max(initial=0)
    left, strengths, right = left[:, real], strengths[real], right[real]
    projected = left.T @ ((targets - intercept) * root)
    squares = left**2

    def fit_with(penalty: float) -> LinearFit:
        shrinkage = strengths**2 / (strengths**2 + penalty)
        slopes = right.T @ (projected * (shrinkage / strengths)[:, None])
        leverage = np.minimum(squares @ shrinkage + weights / weights.sum(), 0.99)
        errors = (targets - intercept - standard @ slopes) / (1 - leverage)[:, None]
        return LinearFit(centre, intercept, slopes / spread[:, None], targets - errors, penalty)

    def error(fit: LinearFit) -> float:
        return float(np.log(weights @ (targets - fit.held_out) ** 2 + 1e-300).sum())

    return min(map(fit_with, weights.sum() * np.logspace(-7, 1, 17)), key=error) if ridge else fit_with(0.0)
