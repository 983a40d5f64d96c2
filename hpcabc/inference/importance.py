"""Which statistics tell of which target: the held-out score that a regression loses without them.

Leaving out one statistic at a time would find two copies both useless. So statistics that are nearly
copies go in and out together, and the loss is averaged over random sets of the others (Shapley's value).
"""

from dataclasses import dataclass

import numpy as np

from hpcabc.inference.dependence import rank_features
from hpcabc.rows import Array

_ALIKE = 0.95  # a rank correlation
_MOST_GROUPS, _AXES_OF_GROUP = 30, 3
_ORDERS = 24  # each is also taken backwards, with the two halves of the rows swapped
_LEAST_ROWS = 100
_LEAST_ERROR = 0.002  # of the target's variance; below it, all that is left to explain is curvature
_LEAST_NATS, _NOISE = 0.01, 12  # less than the latter over the number of rows could be chance


@dataclass(frozen=True)
class Importance:
    groups: list[list[int]]  # of statistics
    nats: Array  # groups by targets; 0 where it could be chance

    def ranked(self, target: int, names: list[str]) -> list[dict[str, object]]:
        """As it is stored: the most telling first."""
        column = self.nats[:, target]
        return [
            {"statistics": [names[one] for one in self.groups[group]], "nats": round(float(column[group]), 3)}
            for group in np.argsort(-column, kind="stable")
            if column[group]
        ]


def _groups(ranks: Array, relevance: Array) -> list[list[int]]:
    """Each is led by its most relevant member. The targets take turns, so that none goes without."""
    left = np.flatnonzero(ranks.any(axis=0))
    groups: list[list[int]] = []
    while len(left) and len(groups) < min(max(_MOST_GROUPS, relevance.shape[1]), len(ranks) // 20):
        leader = left[relevance[left, len(groups) % relevance.shape[1]].argmax()]
        alike = np.abs(ranks[:, leader] @ ranks)[left] >= _ALIKE * len(ranks)
        groups.append(left[alike].tolist())
        left = left[~alike]
    return groups


def _features(ranks: Array) -> Array:
    """A group's leading axes, and a square and a cube that let the first bend."""
    some = ranks[:, :: 1 + ranks.shape[1] // 200]
    axes = some @ np.linalg.eigh(some.T @ some)[1][:, : -_AXES_OF_GROUP - 1 : -1]
    axes /= np.maximum(axes.std(axis=0), 1e-3)
    return np.column_stack([axes, axes[:, 0] ** 2, axes[:, 0] ** 3])


def _scores(fitted: Array, tested: Array, inputs: Array, targets: int) -> Array:
    """The held-out log scores of the regressions on none, one, two... of the inputs.

    `fitted` and `tested` are the covariances of two halves of the rows, whose last columns are the targets.
    """
    # Once the inputs are made independent in this order, each adds its term to the fit before it.
    whitening = np.linalg.inv(np.linalg.cholesky(fitted[np.ix_(inputs, inputs)] + 1e-3 * np.eye(len(inputs))))
    slopes, links = (whitening @ half[inputs, -targets:] for half in (fitted, tested))
    products = whitening @ tested[np.ix_(inputs, inputs)] @ whitening.T
    steps = slopes * ((np.tril(products) + np.tril(products, -1)) @ slopes - 2 * links)
    errors = np.cumsum(np.vstack([np.diag(tested)[-targets:], steps]), axis=0)
    return -np.log(errors.clip(0) + _LEAST_ERROR) / 2


def importance(statistics: Array, targets: Array) -> Importance:
    """From random rows. A statistic may tell of a target's rank, or of its distance from the middle."""
    rows, count = targets.shape
    if rows < _LEAST_ROWS:
        return Importance([], np.zeros((0, count)))
    responses = rank_features(targets, crossed=False)
    ranks, squares = np.hsplit(rank_features(statistics, crossed=False), 2)
    links = np.maximum(np.abs(ranks.T @ responses), np.abs(squares.T @ responses))
    groups = _groups(ranks, np.maximum(*np.hsplit(links, 2)))
    features, rng = [_features(ranks[:, group]) for group in groups], np.random.default_rng(0)
    gains = np.zeros((len(groups), 2 * count))
    columns = np.hstack([*features, responses])
    owners = np.repeat(np.arange(len(groups)), [one.shape[1] for one in features]).astype(int)
    halves = np.cov(columns[::2].T), np.cov(columns[1::2].T)
    for _ in range(_ORDERS if groups else 0):
        places = rng.permutation(len(groups))[owners]
        for direction in (1, -1):
            inputs = np.argsort(direction * places, kind="stable")
            scores = _scores(halves[direction < 0], halves[direction > 0], inputs, 2 * count)
            np.add.at(gains, owners[inputs], np.diff(scores, axis=0) / (2 * _ORDERS))
    by_rank, by_square = np.hsplit(gains.clip(0), 2)
    nats = np.where(2 * by_rank.sum(axis=0) >= by_square.sum(axis=0), by_rank, by_square)
    return Importance(groups, nats * (nats > max(_LEAST_NATS, _NOISE / rows)))
