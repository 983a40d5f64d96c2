"""Blum and François's non-linear, conditionally heteroscedastic model: equations (4) to (8)."""

from dataclasses import dataclass

import numpy as np

from hpcabc.inference.choice.neuralnet import NeuralNet
from hpcabc.inference.inputs import scaling_to_predict
from hpcabc.inference.location_scale import LocationScale, log_squares, with_scale
from hpcabc.inference.method import Classifier, Method
from hpcabc.inference.networks.options import NetworkOptions
from hpcabc.rows import Array


@dataclass(frozen=True)
class Nch(Method):
    network: NetworkOptions
    one_shape = True

    def fit(
        self, parameters: Array, statistics: Array, weights: Array, rng: np.random.Generator
    ) -> LocationScale:
        from hpcabc.inference.networks.ensemble import train_ensemble  # torch takes seconds to import

        scaling = scaling_to_predict(statistics, parameters, weights)
        inputs = scaling(statistics)
        mean = train_ensemble(inputs, parameters, weights, self.network, rng)
        errors = parameters - mean.out_of_bag(inputs)
        variance = train_ensemble(inputs, log_squares(errors, weights), weights, self.network, rng)
        return with_scale(
            lambda s: mean(scaling(s)), errors, lambda s: variance(scaling(s)), variance(inputs)
        )

    def classifier(self) -> Classifier:
        return NeuralNet(self.network)


ENTRY = Nch
