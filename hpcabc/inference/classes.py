"""Probabilities of classes at the observation: models, or the values of a categorical parameter."""

import numpy as np

from hpcabc.inference.method import Classifier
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
    """Under the class frequencies of the table. A class with no weight among the rows gets 0."""
    labels, statistics, weights = (
        labels[weights > 0],
        statistics[weights > 0].astype(float),
        weights[weights > 0],
    )
    shares = np.bincount(labels, weights, classes) / weights.sum()
    present, labels = np.unique(labels, return_inverse=True)
    varying = np.ptp(statistics, axis=0) > 0
    if classifier.adjusts and len(present) > 1 and varying.any():
        data = (labels, statistics[:, varying], weights, observed[varying])
        shares[present] = classifier.predict(*data, rng)
    return shares / shares.sum()
