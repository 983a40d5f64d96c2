"""The paper's adjustment made general, so that it follows changes of shape: φ* = T⁻¹(T(φ | s) | s_obs)."""

from dataclasses import dataclass, field

import numpy as np

from hpcabc import weighted
from hpcabc.cautions import Caution
from hpcabc.densities.flow import Flow
from hpcabc.densities.training import Schedule, train
from hpcabc.methods.regression import RegressionMethod
from hpcabc.model_choice.neuralnet import NeuralNet
from hpcabc.regression.adjustment import Adjuster
from hpcabc.regression.classes import Predict
from hpcabc.regression.network_options import NetworkOptions
from hpcabc.regression.sampling_variance import SamplingVariance
from hpcabc.rows import Array, Sample
from hpcabc.tasks import Here

_SCHEDULE = Schedule(steps=1200, batch=128, rate=0.01)


@dataclass(frozen=True)
class _FlowAdjuster:
    flow: Flow
    residuals: Array
    cautions: list[Caution] = field(default_factory=list)
    is_normal = True

    def place(self, residuals: Array, statistics: Array) -> Array:
        return self.flow.place(residuals, statistics)

    def sampling_variance(self, statistics: Array, weights: Array, at: Array) -> SamplingVariance:
        scaling = self.flow.scaling
        return SamplingVariance.of_slopes(scaling(statistics), weights, scaling(at), scaled=True)


@dataclass(frozen=True)
class FlowMethod(RegressionMethod):
    network: NetworkOptions
    budget: float
    kept_per_root, most_kept_share, probit, one_shape = 150, 1, True, False
    described = (
        "The parameters of the kept simulations were adjusted through a conditional neural spline flow "
        "{Durkan2019}."
    )

    def rows_needed(self, statistics: int) -> int:
        return 100

    def fit(self, parameters: Array, statistics: Array, weights: Array, rng: np.random.Generator) -> Adjuster:
        sample = Sample(np.arange(len(weights)), parameters, statistics)
        start = Flow.start(sample, weights, self.network.device, rng)
        schedule = _SCHEDULE.scaled(weighted.effective_size(weights), self.budget)
        flow = train(start, sample, schedule, rng, Here(), weights=weights)[0]
        return _FlowAdjuster(flow, flow.residuals(sample))

    def classifier(self) -> Predict:
        return NeuralNet(self.network).predict


ENTRY = FlowMethod
