"""Adjustment by a conditional normalising flow, which also follows changes of shape."""

from dataclasses import dataclass

import numpy as np

from hpcabc.methods.method import Adjuster, Classifier, Method
from hpcabc.model_choice.neuralnet import NeuralNet
from hpcabc.regression.network_options import NetworkOptions
from hpcabc.rows import Array


@dataclass(frozen=True)
class Flow(Method):
    network: NetworkOptions
    budget: float
    kept_per_root, most_kept_share, probit, normal_residuals = 150, 1, True, True
    described = (
        "The parameters of the kept simulations were adjusted through a conditional neural spline flow "
        "{Durkan2019}."
    )

    def rows_needed(self, statistics: int) -> int:
        return 100

    def fit(self, parameters: Array, statistics: Array, weights: Array, rng: np.random.Generator) -> Adjuster:
        from hpcabc.densities.flow import fit_flow

        return fit_flow(parameters, statistics, weights, self.network.device, self.budget, rng)

    def classifier(self) -> Classifier:
        return NeuralNet(self.network)


ENTRY = Flow
