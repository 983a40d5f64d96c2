"""Bagged networks with a softmax output."""

from dataclasses import dataclass

import numpy as np

from hpcabc.model_choice.classifier import Classifier
from hpcabc.regression.ensemble import train_ensemble
from hpcabc.regression.network_options import NetworkOptions
from hpcabc.rows import Array
from hpcabc.summaries.features import Features, find_replicates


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
        features = Features.fit(statistics, find_replicates(statistics[shuffled], targets[shuffled, 1:]))
        inputs, weights = features(statistics), weights / weights.mean()
        return train_ensemble(inputs, targets, weights, self.network, rng, softmax=True).each(
            features(observed[None])
        )


ENTRY = NeuralNet
