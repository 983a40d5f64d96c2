"""Bagged networks with a softmax output."""

from dataclasses import dataclass

import numpy as np

from hpcabc.inference.inputs import InputScaling
from hpcabc.inference.method import Classifier
from hpcabc.inference.networks.options import NetworkOptions
from hpcabc.rows import Array


@dataclass(frozen=True)
class NeuralNet(Classifier):
    network: NetworkOptions

    def predict(
        self, labels: Array, statistics: Array, weights: Array, observed: Array, rng: np.random.Generator
    ) -> Array:
        from hpcabc.inference.networks.ensemble import train_ensemble

        scaling = InputScaling.fit(statistics)
        targets = np.eye(labels.max() + 1)[labels]
        ensemble = train_ensemble(scaling(statistics), targets, weights, self.network, rng, softmax=True)
        return ensemble(scaling(observed[None]))[0]


ENTRY = NeuralNet
