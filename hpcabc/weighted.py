"""Summaries of weighted samples. `values` has one row for each weight."""

from collections.abc import Sequence

import numpy as np

from hpcabc.rows import Array


def effective_size(weights: Array) -> float:
    """Kish's effective sample size."""
    return float(weights.sum() ** 2 / (weights**2).sum())


def pooled(samples: Sequence[Array]) -> Array:
    """The weights of several samples end to end, each sample counting by its effective size."""
    joined = np.concatenate([weights / weights.sum() * effective_size(weights) for weights in samples])
    return joined / joined.sum()


def mean(values: Array, weights: Array) -> Array:
    # Measured from one of the values, so that a constant comes back exactly.
    return values[0] + np.average(values - values[0], axis=0, weights=weights)


def sd(values: Array, weights: Array) -> Array:
    return np.sqrt(np.average((values - mean(values, weights)) ** 2, axis=0, weights=weights))


def mean_and_error(values: Array, weights: Array) -> tuple[float, float]:
    """With its standard error."""
    centre, shares = mean(values, weights), weights / weights.sum()
    return float(centre), float(np.linalg.norm(shares * (values - centre)))


def quantiles(values: Array, weights: Array, levels: Sequence[float] | Array) -> Array:
    """The inverse of the weighted distribution function, so always values that occur.

    These are NumPy's quantiles by "inverted_cdf", which take several times as long on a small sample.
    """
    columns = values.reshape(len(values), -1).T
    found = np.empty((len(levels), len(columns)), values.dtype)
    for place, (column, order) in enumerate(zip(columns, columns.argsort(axis=1), strict=True)):
        below = weights[order].cumsum(dtype=float)
        found[:, place] = column[order[(below / below[-1]).searchsorted(np.maximum(levels, 1e-300))]]
    return found.reshape(len(levels), *values.shape[1:])


def distribution_gap(first: Array, first_weights: Array, second: Array, second_weights: Array) -> float:
    """The Kolmogorov distance between two one-dimensional weighted samples."""
    _, place = np.unique(np.concatenate([first, second]), return_inverse=True)
    signed = np.concatenate([first_weights / first_weights.sum(), -second_weights / second_weights.sum()])
    return float(np.abs(np.cumsum(np.bincount(place, signed))).max())


def look_alike(first: Array, second: Array, harmless: float = 0) -> bool:
    """Whether two samples may be of one distribution, in float32. Chance fails 2 pairs in 100,000."""
    gap = distribution_gap(first.astype("f4"), np.ones(len(first)), second.astype("f4"), np.ones(len(second)))
    return gap <= max(harmless, 2.4 * (1 / len(first) + 1 / len(second)) ** 0.5)


def resample(weights: Array, size: int, rng: np.random.Generator) -> Array:
    """Indices by systematic resampling, which repeats as few as the weights allow, in random order."""
    order = rng.permutation(len(weights))
    cumulative = np.cumsum(weights[order])
    points = (np.arange(size) + rng.random()) / size * cumulative[-1]
    return rng.permutation(order[np.searchsorted(cumulative, points)])


def levels_in(order: Array, weights: Array) -> Array:
    """Each row's place between 0 and 1, when the rows stand in this order and take up their weights."""
    levels = np.empty(len(weights))
    levels[order] = (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum()
    return levels


def even_levels(weights: Array, rng: np.random.Generator) -> Array:
    """A value between 0 and 1 for each row, in random order, that spreads the weight evenly."""
    return levels_in(rng.permutation(len(weights)), weights).clip(1e-5, 1 - 1e-5)


def mid_levels(values: Array) -> Array:
    """Each value's place in its column, between 0 and 1. Equal values share one."""
    levels = np.empty(values.shape)
    for place, column in enumerate(values.T):
        _, positions, counts = np.unique(column, return_inverse=True, return_counts=True)
        levels[:, place] = (np.cumsum(counts) - counts / 2)[positions] / len(column)
    return levels


def normal_scores(values: Array) -> Array:
    """Of each column, by Tukey's approximation, which spares importing SciPy."""
    levels = mid_levels(values)
    return 4.91 * (levels**0.14 - (1 - levels) ** 0.14)


def golden_levels(start: float, count: int) -> Array:
    """Any run of these is spread evenly from 0 to 1. Stored rows and results depend on them."""
    return (start + np.arange(count)) * ((1 + 5**0.5) / 2) % 1
