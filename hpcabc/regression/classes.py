"""Probabilities of classes at the observation: models, or the values of a categorical parameter."""

from collections.abc import Callable

import numpy as np

from hpcabc import weighted
from hpcabc.rows import Array

# From labels, statistics, weights and the observed statistics to probabilities there: fits by labels.
Predict = Callable[[Array, Array, Array, Array, np.random.Generator], Array]


def class_probabilities(
    labels: Array,
    classes: int,
    statistics: Array,
    weights: Array,
    observed: Array,
    predict: Predict | None,
    rng: np.random.Generator,
) -> Array:
    """Fits by classes, under the classes' frequencies among the weights. A class with no weight gets 0."""
    labels = labels[weights > 0]
    statistics = statistics[weights > 0].astype(float)
    weights = weights[weights > 0]
    shares: Array = np.bincount(labels, weights, classes)[None]
    present, labels = np.unique(labels, return_inverse=True)
    varying = np.ptp(statistics, axis=0) > 0
    if predict and len(present) > 1 and varying.any():
        fits = predict(labels, statistics[:, varying], weights, observed[varying], rng)
        shares = np.zeros((len(fits), classes))
        shares[:, present] = fits
    return shares / shares.sum(axis=1, keepdims=True)


def logistic_regression(
    labels: Array, statistics: Array, weights: Array, observed: Array, rng: np.random.Generator
) -> Array:
    from sklearn.linear_model import LogisticRegression

    centre, spread = weighted.mean(statistics, weights), weighted.sd(statistics, weights)
    # The faint penalty matters only where classes separate perfectly, and keeps that fit finite.
    # Heavy weights make it faint, since the argument that sets it differs between releases.
    model = LogisticRegression(tol=1e-7, max_iter=2000)
    model.fit((statistics - centre) / spread, labels, sample_weight=100 * weights / weights.mean())
    return model.predict_proba((observed[None] - centre) / spread)
