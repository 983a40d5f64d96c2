"""How well the statistics tell the models apart, judged on rows that no fit has seen."""

import itertools
import math
from typing import Any

import numpy as np

from hpcabc import weighted
from hpcabc.rows import Array
from hpcabc.summaries.importance import importance
from hpcabc.summaries.scaling import InputScaling
from hpcabc.summaries.screening import rank_features, telling_pairs

LEAST_ROWS = 20  # of each model
_ROWS, _PLOTTED_ROWS, _RANKED_ROWS = 8000, 1200, 3000  # of all models together
_MOST_STATISTICS, _MOST_CROSSED, _MOST_AXES = 100, 8, 8
_ROWS_FOR_PAIR = 100


class Discriminant:
    """Fisher's axes. The statistics enter with their squares and products, so that a spread counts too."""

    def __init__(self, statistics: Array, labels: Array) -> None:
        self._scaling, indicators = InputScaling.fit(statistics), np.eye(labels.max() + 1)[labels]
        shares, scaled = indicators / indicators.sum(axis=0), self._scaling(statistics)
        gaps = sum((shares.T @ part).var(axis=0) for part in (scaled, np.abs(scaled)))
        self._columns = np.argsort(-gaps, kind="stable")[: min(_MOST_STATISTICS, 1 + len(labels) // 40)]
        self._pairs = self._pairs_to_cross(statistics, labels)
        features = self._features(statistics)
        means = shares.T @ features
        within = np.atleast_2d(np.cov((features - means[labels]).T))
        within += np.diag(features.var(axis=0) * (1e-3 + len(within) / len(labels)) + 1e-9)
        whitening, self._centre = np.linalg.inv(np.linalg.cholesky(within)).T, means.mean(axis=0)
        directions = np.linalg.svd((means - self._centre) @ whitening, full_matrices=False)[2]
        self._axes = whitening @ directions[: min(_MOST_AXES, len(means) - 1)].T

    def _pairs_to_cross(self, statistics: Array, labels: Array) -> Array:
        """Those of the best statistics, and any whose product tells the models apart."""
        indicators = np.eye(labels.max() + 1)[labels]
        ranks = (rank_features(one, crossed=False)[:, : one.shape[1]] for one in (indicators, statistics))
        best = itertools.combinations(sorted(self._columns[:_MOST_CROSSED]), 2)
        pairs = {*best, *telling_pairs(*ranks)[: len(labels) // _ROWS_FOR_PAIR]}
        return np.array(sorted(pairs), int).reshape(-1, 2)

    def _features(self, statistics: Array) -> Array:
        scaled = self._scaling(statistics)
        products = np.hstack([scaled[:, self._columns] ** 2, scaled[:, self._pairs].prod(axis=2)])
        return np.hstack([scaled[:, self._columns], np.arcsinh(products)])

    def __call__(self, statistics: Array) -> Array:
        return (self._features(statistics) - self._centre) @ self._axes


def _votes(points: Array, weighted_labels: Array) -> Array:
    """For each row, the weight of each model among its nearest other rows."""
    count, halved_norms, votes = round(math.sqrt(len(points))), (points**2).sum(axis=1) / 2, []
    for rows in np.array_split(np.arange(len(points)), 1 + len(points) // 100):
        distances = halved_norms - points[rows] @ points.T
        distances[np.arange(len(rows)), rows] = np.inf
        reach = np.partition(distances, count - 1, axis=1)[:, [count - 1]]
        votes.append((distances <= reach + 1e-9) @ weighted_labels)
    return np.vstack(votes)


def error_rate(wrong: Array, weights: Array) -> dict[str, float]:
    rate, error = weighted.mean_and_error(wrong.astype(float), weights)
    return {"rate": min(1, max(0, round(rate, 4))), "standard_error": round(error, 4), "rows": len(wrong)}


class Separation:
    def __init__(self, samples: list[Array], prior: Array) -> None:
        """`samples` has random rows of each model's statistics. Half make the axes, and half test them."""
        self._samples = [own.astype(float) for own in samples]
        taken = [own[: max(2 * LEAST_ROWS, _ROWS // len(samples))] for own in self._samples]
        fitted, tested = [own[::2] for own in taken], [own[1::2] for own in taken]
        self.axes = Discriminant(np.vstack(fitted), self._labels_of(fitted))
        self._points, self._labels = self.axes(np.vstack(tested)), self._labels_of(tested)
        self._weights = (prior / np.bincount(self._labels))[self._labels]
        self._votes = _votes(self._points, np.eye(len(samples))[self._labels] * self._weights[:, None])

    @staticmethod
    def _labels_of(parts: list[Array]) -> Array:
        return np.repeat(np.arange(len(parts)), list(map(len, parts)))

    def error_rate(self, members: Array) -> dict[str, float]:
        """Of the choice between sets of models. `members` is models by sets, with 1 for a member."""
        chosen = (self._votes @ members).argmax(axis=1)
        return error_rate(members[self._labels, chosen] == 0, self._weights)

    def stored(self, models: list[str], statistics: list[str]) -> dict[str, Any]:
        each = min(max(LEAST_ROWS, _RANKED_ROWS // len(models)), max(200, min(map(len, self._samples))))
        parts, shown = [own[:each] for own in self._samples], max(5, _PLOTTED_ROWS // len(models))
        found = importance(np.vstack(parts), np.eye(len(models))[self._labels_of(parts)])
        return {
            "error_rate": self.error_rate(np.eye(len(models))),
            "importance": {name: found.ranked(place, statistics) for place, name in enumerate(models)},
            "discriminant": {
                name: self._points[self._labels == place][:shown, :2].T.round(2).tolist()
                for place, name in enumerate(models)
            },
        }
