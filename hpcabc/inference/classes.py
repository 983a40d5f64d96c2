"""Probabilities of classes at the observation: models, or the values of a categorical parameter."""

import numpy as np

from hpcabc import weighted
from hpcabc.inference.inputs import InputScaling
from hpcabc.job.options import FitOptions
from hpcabc.rows import Array


def _logistic(labels: Array, statistics: Array, weights: Array, observed: Array) -> Array:
    """Beaumont's weighted multinomial logistic regression."""
    from sklearn.linear_model import LogisticRegression

    centre, spread = weighted.mean(statistics, weights), weighted.sd(statistics, weights)
    # The faint penalty matters only where classes separate perfectly, and keeps that fit finite.
    model = LogisticRegression(C=100, tol=1e-7, max_iter=2000)
    model.fit((statistics - centre) / spread, labels, sample_weight=weights / weights.mean())
    return model.predict_proba((observed[None] - centre) / spread)[0]


def _neural(
    labels: Array,
    statistics: Array,
    weights: Array,
    observed: Array,
    options: FitOptions,
    rng: np.random.Generator,
) -> Array:
    from hpcabc.inference.networks.ensemble import train_ensemble

    scaling = InputScaling.fit(statistics)
    targets = np.eye(labels.max() + 1)[labels]
    ensemble = train_ensemble(scaling(statistics), targets, weights, options, rng, softmax=True)
    return ensemble(scaling(observed[None]))[0]


def class_probabilities(
    labels: Array,
    classes: int,
    statistics: Array,
    weights: Array,
    observed: Array,
    *,
    method: str,
    options: FitOptions,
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
    if method != "rejection" and len(present) > 1 and varying.any():
        data = (labels, statistics[:, varying], weights, observed[varying])
        shares[present] = _logistic(*data) if method == "mnlogistic" else _neural(*data, options, rng)
    return shares / shares.sum()
