"""Blum and François's non-linear, conditionally heteroscedastic model: equations (4) to (8)."""

from dataclasses import dataclass, replace

import numpy as np

from hpcabc import weighted
from hpcabc.methods.regression import RegressionMethod
from hpcabc.model_choice.neuralnet import NeuralNet
from hpcabc.regression.classes import Predict
from hpcabc.regression.ensemble import train_regression
from hpcabc.regression.location_scale import LocationScale, log_squares, with_scale
from hpcabc.regression.network_options import NetworkOptions
from hpcabc.regression.sampling_variance import SamplingVariance
from hpcabc.rows import Array
from hpcabc.summaries.scaling import scaling_to_predict


@dataclass(frozen=True)
class Nch(RegressionMethod):
    network: NetworkOptions
    described = (
        "The parameters of the kept simulations were adjusted by non-linear heteroscedastic regression, "
        "with bagged neural networks for the mean and the variance {Blum2010}."
    )

    def fit(
        self, parameters: Array, statistics: Array, weights: Array, rng: np.random.Generator
    ) -> LocationScale:
        scaling = scaling_to_predict(statistics, parameters, weights)
        inputs = scaling(statistics)
        mean = train_regression(inputs, parameters, weights, self.network, rng)
        errors = parameters - mean.out_of_bag(inputs)
        variance = train_regression(inputs, log_squares(errors, weights), weights, self.network, rng)
        fit = with_scale(lambda s: mean(scaling(s)), errors, lambda s: variance(scaling(s)), variance(inputs))

        def between_members(at: Array) -> SamplingVariance:
            spread = np.exp(fit.log_scale(at)[0]) * weighted.sd(fit.residuals, weights) + 1e-100
            locations, log_scales = mean.each(scaling(at)) / spread, variance.each(scaling(at)) / 2
            return SamplingVariance(locations.var(axis=0, ddof=1), log_scales.var(axis=0, ddof=1))

        return replace(fit, between_members=between_members)

    def classifier(self) -> Predict:
        return NeuralNet(self.network).predict


ENTRY = Nch
