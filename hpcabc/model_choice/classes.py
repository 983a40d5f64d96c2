"""Probabilities of classes at the observation: models, or the values of a categorical parameter."""

import numpy as np

from hpcabc.methods.method import Classifier
from hpcabc.rows import Array


def class_probabilities(
    labels: Array,
    classes: int,
    statistics: Array,
    weights: Array,
    observed: Array,
    classifier: Classifier,
    rng: np.random.Generator,
) -> Array:
    """Fits by classes, under the classes' frequencies among the weights. A class with no weight gets 0."""
    labels, statistics, weights = (
        labels[weights > 0],
        statistics[weights > 0].astype(float),
        weights[weights > 0],
    )
    shares: Array = np.bincount(labels, weights, classes)[None]
    present, labels = np.unique(labels, return_inverse=True)
    varying = np.ptp(statistics, axis=0) > 0
    if classifier.adjusts and len(present) > 1 and varying.any():
        fits = classifier.predict(labels, statistics[:, varying], weights, observed[varying], rng)
        shares = np.zeros((len(fits), classes))
        shares[:, present] = fits
    return shares / shares.sum(axis=1, keepdims=True)
