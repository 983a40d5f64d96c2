"""Bagged networks with a softmax output: on all the kept rows, or on the nearest if that scores better."""

from dataclasses import dataclass

import numpy as np

from hpcabc import weighted
from hpcabc.model_choice.classifier import Classifier
from hpcabc.regression.ensemble import train_ensemble
from hpcabc.regression.network_options import NetworkOptions
from hpcabc.rows import Array
from hpcabc.summaries.features import Features, find_replicates

_NEAREST_SHARE = 1 / 6
_LEAST_NEAREST = 500


@dataclass(frozen=True)
class NeuralNet(Classifier):
    network: NetworkOptions
    kept_per_root, most_kept_share, learns_distance = 100, 0.75, True
    described = (
        "The probabilities were estimated by bagged neural networks with a softmax output, trained on the"
        " kept simulations {Blum2010}."
    )

    def predict(
        self, labels: Array, statistics: Array, weights: Array, observed: Array, rng: np.random.Generator
    ) -> Array:
        targets = np.eye(labels.max() + 1)[labels]
        shuffled = rng.permutation(len(labels))
        replicates = find_replicates(statistics[shuffled], targets[shuffled, 1:])

        def fit(rows: Array, weights: Array) -> tuple[Array, Array, Array]:
            """The networks' probabilities, and each row's held-out loss and distance."""
            features = Features.fit(statistics[rows], replicates)
            inputs, at = features(statistics[rows]), features(observed[None])
            ensemble = train_ensemble(
                inputs, targets[rows], weights / weights.mean(), self.network, rng, softmax=True
            )
            losses = -np.log((ensemble.out_of_bag(inputs) * targets[rows]).sum(axis=1) + 1e-3)
            return ensemble.each(at), losses, np.linalg.norm(inputs - at, axis=1)

        probabilities, losses, distances = fit(np.arange(len(labels)), weights)
        near = shuffled[np.argsort(distances[shuffled], kind="stable")][: round(_NEAREST_SHARE * len(labels))]
        if len(near) < _LEAST_NEAREST or np.ptp(labels[near]) == 0 or np.ptp(distances[near]) == 0:
            return probabilities
        closeness = 1 - (distances[near] / distances[near].max()) ** 2
        nearer, nearer_losses, _ = fit(near, weights[near] * closeness)
        gain, error = weighted.mean_and_error(losses[near] - nearer_losses, weights[near] * closeness**4)
        return nearer if gain > 3 * error else probabilities


ENTRY = NeuralNet
