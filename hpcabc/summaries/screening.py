"""Quick, robust tests of whether statistics depend on parameters."""

import itertools
import math
from statistics import NormalDist

import numpy as np

from hpcabc.rows import Array, split
from hpcabc.weighted import mid_levels

_MOST_CROSSED_COLUMNS = 6
_VALUES_AT_ONCE = 500_000
_PAIR_WORK, _LEAST_PAIR_ROWS, _LEAST_BLOCK = 1e10, 2000, 10  # the first is in multiplications
_PAIR_FALSE_ALARMS = 2e-4
_MOST_PAIRS = 100  # for each target, in each block of columns


def critical_value(tests: int, level: float) -> float:
    """The two-sided normal score that the largest of `tests` exceeds with chance `level` at most."""
    return -NormalDist().inv_cdf(level / (2 * max(tests, 1)))


def rank_features(values: Array, *, crossed: bool = True) -> Array:
    """Standardised ranks, squares and (for few columns) products: trends, spreads and mirror symmetries."""
    ranks = mid_levels(values) - 0.5
    first, second = np.triu_indices(
        ranks.shape[1] if crossed and ranks.shape[1] <= _MOST_CROSSED_COLUMNS else 0, 1
    )
    features = np.hstack([ranks, ranks**2, ranks[:, first] * ranks[:, second]])
    features -= features.mean(axis=0)
    return features / np.maximum(features.std(axis=0), 1e-12)


def covariance_scores(features: Array, targets: Array) -> Array:
    """Normal scores, features by targets. They hold for products and for rare values too."""
    return np.abs(features.T @ targets) / np.sqrt((features**2).T @ targets**2 + 1e-30)


def telling_pairs(targets: Array, inputs: Array) -> list[tuple[int, ...]]:
    """The pairs of inputs whose product goes with a target, the clearest first. All are standardised.

    Neither member need show any relation alone, as with two values whose correlation is a parameter. Where
    all pairs would take too long, only those within blocks of neighbouring columns are tried.
    """
    columns = max(1, inputs.shape[1])
    affordable = _PAIR_WORK / columns / max(1, targets.shape[1])  # rows times the partners of an input
    rows = slice(max(_LEAST_PAIR_ROWS, int(affordable / columns)))
    targets, inputs = (one[rows].astype(np.float32, copy=False) for one in (targets, inputs))
    size = min(columns, max(_LEAST_BLOCK, int(affordable / len(inputs))))
    limit = critical_value(targets.shape[1] * columns * size // 2, _PAIR_FALSE_ALARMS)
    found: list[tuple[float, int, int]] = []
    for start, target in itertools.product(range(0, columns, size), targets.T):
        block = inputs[:, start : start + size]
        # The spread that a sum of products would have if either member were mere noise.
        spread = np.sqrt(np.maximum(target**2 @ block**2, len(block)))
        rough = np.triu(np.abs((block.T * target) @ block), 1) / np.maximum.outer(spread, spread)
        pairs = np.argwhere(rough > limit)[np.argsort(-rough[rough > limit], kind="stable")[:_MOST_PAIRS]]
        scores = covariance_scores(block[:, pairs].prod(axis=2), target)
        found += zip(scores.tolist(), *(start + pairs).T.tolist(), strict=True)
    return list(dict.fromkeys(tuple(pair) for score, *pair in sorted(found, reverse=True) if score > limit))


def relations(parameter_features: Array, statistics: Array, level: float) -> tuple[Array, Array]:
    """Which statistics go with some feature of the parameters: by their ranks alone, and in any way.

    The other ways are by their spread, or in a pair. `level` is the chance of any false alarm.
    """
    (rows, count), scores = statistics.shape, []
    ranks = np.empty((rows, count), np.float32)
    for start, stop in split((0, count), 1 + _VALUES_AT_ONCE // rows):
        features = rank_features(statistics[:, start:stop], crossed=False)
        scores.append(np.abs(parameter_features.T @ features).max(axis=0).reshape(2, -1) / math.sqrt(rows))
        ranks[:, start:stop] = features[:, : stop - start]
    by_rank, by_spread = np.hstack(scores) > critical_value(2 * count * parameter_features.shape[1], level)
    if not (related := by_rank | by_spread).all():
        related[np.array(telling_pairs(parameter_features, ranks), int)] = True
    return by_rank, related


def related_statistics(parameter_features: Array, statistics: Array, level: float) -> Array:
    return relations(parameter_features, statistics, level)[1]
