"""Quick, robust tests of whether statistics depend on parameters."""

import math
from statistics import NormalDist

import numpy as np

from hpcabc.rows import Array

_MOST_CROSSED_COLUMNS = 6


def critical_value(tests: int, level: float) -> float:
    """The two-sided normal score that the largest of `tests` exceeds with chance `level` at most."""
    return -NormalDist().inv_cdf(level / (2 * max(tests, 1)))


def rank_features(values: Array, *, crossed: bool = True) -> Array:
    """Standardised ranks, squares and (for few columns) products: trends, spreads and mirror symmetries."""
    ranks: Array = np.empty(values.shape)
    for place, column in enumerate(values.T):
        _, position, times = np.unique(column, return_inverse=True, return_counts=True)
        ranks[:, place] = (np.cumsum(times) - times / 2)[position] / len(column) - 0.5
    first, second = np.triu_indices(
        ranks.shape[1] if crossed and ranks.shape[1] <= _MOST_CROSSED_COLUMNS else 0, 1
    )
    features = np.hstack([ranks, ranks**2, ranks[:, first] * ranks[:, second]])
    features -= features.mean(axis=0)
    return features / np.maximum(features.std(axis=0), 1e-12)


def related_statistics(parameter_features: Array, statistics: Array, level: float) -> Array:
    """Which statistics go with some feature of the parameters. `level` is the chance of any false alarm."""
    scores = np.abs(parameter_features.T @ rank_features(statistics, crossed=False)) / math.sqrt(
        len(statistics)
    )
    return scores.max(axis=0).reshape(2, -1).max(axis=0) > critical_value(scores.size, level)
