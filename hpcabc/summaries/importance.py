"""Which statistics tell of which target: the held-out score that a regression loses without them.

Leaving out one statistic at a time would find two copies both useless. So statistics that are nearly
copies go in and out together, and the loss is averaged over random sets of the others (Shapley's value).
"""

import math
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from hpcabc.rows import Array
from hpcabc.summaries.screening import covariance_scores, critical_value, rank_features, telling_pairs
from hpcabc.weighted import mid_levels

_ALIKE = 0.95  # a rank correlation
_MOST_GROUPS, _AXES_OF_GROUP = 30, 3
_ORDERS = 24  # each is also taken backwards, with the two halves of the rows swapped
_TARGETS_AT_ONCE, _MOST_BATCHES = 3, 20
_LEAST_ROWS = 100
_WAVES, _FALSE_ALARMS = np.arange(4, 25), 1e-3  # half periods across a group's ranks
_ROWS_FOR_TERM, _MOST_CATEGORIES = 100, 12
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


def _most_groups(rows: int) -> int:
    return min(_MOST_GROUPS, rows // 20)


def _groups(ranks: Array, relevance: Array) -> list[list[int]]:
    """Each is led by its most relevant member. The targets take turns, so that none goes without."""
    left = np.flatnonzero(ranks.any(axis=0))
    groups: list[list[int]] = []
    while len(left) and len(groups) < _most_groups(len(ranks)):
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


def _further_terms(features: list[Array], responses: Array) -> tuple[Array, Array]:
    """Products of two groups and waves in one, where they explain what the features leave.

    It returns the terms, and the two groups that each needs.
    """
    design, leads = np.hstack(features), np.column_stack([one[:, 0] for one in features])
    design = design - design.mean(axis=0)
    left = responses - design @ np.linalg.solve(
        design.T @ design + 1e-3 * len(design) * np.eye(design.shape[1]), design.T @ responses
    )
    left /= np.maximum(left.std(axis=0), _LEAST_ERROR**0.5)
    most = len(left) // _ROWS_FOR_TERM
    pairs = np.array(telling_pairs(left, leads)[:most], int).reshape(-1, 2)
    waves = np.cos(np.pi * mid_levels(leads).astype(np.float32)[:, :, None] * _WAVES.astype(np.float32))
    waves = (waves - waves.mean(axis=0)).reshape(len(left), -1)
    scores = covariance_scores(waves, left.astype(np.float32)).max(axis=1)
    clearest = np.argsort(-scores, kind="stable")[:most]
    clearest = clearest[scores[clearest] > critical_value(len(scores) * left.shape[1], _FALSE_ALARMS)]
    needs = np.vstack([pairs, np.repeat(clearest[:, None] // len(_WAVES), 2, axis=1)])
    return np.hstack([leads[:, pairs].prod(axis=2), waves[:, clearest]]), needs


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


def _gains(features: list[Array], responses: Array) -> Array:
    """The held-out score that each group adds to the groups before it, over random orders."""
    terms, needs = _further_terms(features, responses)
    owners = np.repeat(np.arange(len(features)), [one.shape[1] for one in features])
    needs = np.vstack([np.column_stack([owners, owners]), needs])
    columns, rng = np.hstack([*features, terms, responses]), np.random.default_rng(0)
    halves = np.cov(columns[::2].T), np.cov(columns[1::2].T)
    gains = np.zeros((len(features), responses.shape[1]))
    for _ in range(_ORDERS):
        order = rng.permutation(len(features))
        for direction in (1, -1):
            # A product comes in with the later of its two groups, so over all orders they share it evenly.
            owners = needs[np.arange(len(needs)), (direction * order[needs]).argmax(axis=1)]
            inputs = np.argsort(direction * order[owners], kind="stable")
            scores = _scores(halves[direction < 0], halves[direction > 0], inputs, responses.shape[1])
            np.add.at(gains, owners[inputs], np.diff(scores, axis=0) / (2 * _ORDERS))
    return gains


def _of_some(ranks: Array, squares: Array, targets: Array) -> Importance:
    """A statistic may tell of a target's rank, or of its distance from the middle."""
    responses = rank_features(targets, crossed=False)
    links = np.maximum(np.abs(ranks.T @ responses), np.abs(squares.T @ responses))
    if ranks.shape[1] > _most_groups(len(ranks)):
        for pair in map(list, telling_pairs(responses, ranks)):
            links[pair] = np.maximum(links[pair], np.abs(ranks[:, pair].prod(axis=1) @ responses))
    groups = _groups(ranks, np.maximum(*np.hsplit(links, 2)))
    if not groups:
        return Importance([], np.zeros((0, targets.shape[1])))
    gains = _gains([_features(ranks[:, group]) for group in groups], responses)
    nats = np.maximum(*np.hsplit(gains.clip(0), 2))
    return Importance(groups, nats * (nats > max(_LEAST_NATS, _NOISE / len(targets))))


def _of_numbers(statistics: Array, targets: Array) -> Importance:
    """Where not all statistics can be scored, a few targets at a time choose their own."""
    ranks, squares = np.hsplit(rank_features(statistics, crossed=False), 2)
    count, crowded = targets.shape[1], ranks.shape[1] > _most_groups(len(ranks))
    batches = min(_MOST_BATCHES, math.ceil(count / _TARGETS_AT_ONCE)) if crowded else 1
    groups, nats = [], []
    for columns in np.array_split(np.arange(count), batches):
        found = _of_some(ranks, squares, targets[:, columns])
        groups += found.groups
        nats.append(found.nats @ np.eye(count)[columns])
    return Importance(groups, np.vstack(nats))


def _indicators(codes: Array) -> Array:
    """Of the commonest categories."""
    distinct, counts = np.unique(codes, return_counts=True)
    return codes[:, None] == distinct[np.argsort(-counts, kind="stable")[:_MOST_CATEGORIES]]


def importance(statistics: Array, targets: Array, categories: Collection[int] = ()) -> Importance:
    """From random rows. The targets in the columns `categories` have no order."""
    if len(targets) < _LEAST_ROWS:
        return Importance([], np.zeros((0, targets.shape[1])))
    parts = [
        _indicators(values) if column in categories else values[:, None]
        for column, values in enumerate(targets.T)
    ]
    found, sizes = _of_numbers(statistics, np.hstack(parts)), np.array([part.shape[1] for part in parts])
    # The last of a category's indicators follows from the others.
    shares = np.diag(np.maximum(sizes - 1, 1) / sizes).repeat(sizes, axis=0)
    return Importance(found.groups, found.nats @ shares)
