"""The logarithmic score of an adjustment on rows that it was not fitted to. Lower is better."""

import math

import numpy as np

from hpcabc import weighted
from hpcabc.inference.method import Adjuster
from hpcabc.rows import Array

_DEGREES_OF_FREEDOM = (4, 10, 1000)


def _student_losses(points: Array, centre: Array, root: Array, degrees: float) -> Array:
    dimensions = len(centre)
    root = root * math.sqrt((degrees - 2) / degrees)
    squares = (np.linalg.solve(root, (points - centre).T) ** 2).sum(axis=0)
    constant = math.lgamma(degrees / 2) - math.lgamma((degrees + dimensions) / 2)
    constant += dimensions / 2 * math.log(degrees * math.pi) + np.log(np.diag(root)).sum()
    return constant + (degrees + dimensions) / 2 * np.log1p(squares / degrees)


def log_losses(adjuster: Adjuster, weights: Array, parameters: Array, statistics: Array) -> Array:
    """Minus the log density of each held-out row, with a Student's t fitted to the residuals.

    `weights` belong to the adjuster's residuals.
    """
    own = adjuster.residuals
    covariance = np.atleast_2d(np.cov(own.T, aweights=weights, bias=True))
    shape = (
        weighted.mean(own, weights),
        np.linalg.cholesky(covariance + np.diag(1e-9 * np.diag(covariance) + 1e-200)),
    )
    degrees = min(_DEGREES_OF_FREEDOM, key=lambda trial: weights @ _student_losses(own, *shape, trial))
    residuals, log_determinant = adjuster.standardise(parameters, statistics)
    return np.nan_to_num(_student_losses(residuals, *shape, degrees) - log_determinant, nan=1e3, posinf=1e3)
