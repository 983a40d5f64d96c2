"""A conditional normalising flow T, which takes parameters to normal residuals given their statistics."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from hpcabc.densities.density import Density
from hpcabc.densities.inputs import Inputs
from hpcabc.regression.linear import LinearFit, fit_linear
from hpcabc.rows import Array, Sample
from hpcabc.summaries.scaling import InputScaling

if TYPE_CHECKING:
    from hpcabc.densities.flow_network import FlowNetworks

_FOLDS = 7


@dataclass(frozen=True)
class Flow(Density):
    scaling: InputScaling
    line: LinearFit
    root: Array  # of the linear residuals' covariance

    @staticmethod
    def start(sample: Sample, weights: Array, device: str, rng: np.random.Generator) -> "Flow":
        """Untrained, it is a ridge regression with normal residuals. It has one member."""
        scaling, parameters = InputScaling.fit(sample.statistics), sample.parameters
        line = fit_linear(scaling(sample.statistics), parameters, weights, ridge=True)
        covariance = np.atleast_2d(np.cov((parameters - line.held_out).T, aweights=weights))
        root = np.linalg.cholesky(covariance + 1e-10 * np.diag(parameters.var(axis=0) + 1e-200))
        flow = Flow(scaling, line.alone(), root, fold_count=_FOLDS, device=device)
        return replace(flow, weights=flow.networks.start(rng))

    @cached_property
    def networks(self) -> "FlowNetworks":
        from hpcabc.densities.flow_network import FlowNetworks

        return FlowNetworks(len(self.line.centre), len(self.root), self.device)

    def inputs(self, sample: Sample) -> Inputs:
        features = self.scaling(sample.statistics)
        return Inputs.of(features, np.linalg.solve(self.root, (sample.parameters - self.line(features)).T).T)

    def log_jacobian(self, sample: Sample) -> float:
        return -np.log(np.diag(self.root)).sum()

    def residuals(self, sample: Sample) -> Array:
        return self.networks.mapped(self.weights, self.inputs(sample), to_normal=True)

    def place(self, residuals: Array, statistics: Array) -> Array:
        """The parameters that these residuals mean at `statistics`: one row of them, or one for each."""
        features = self.scaling(statistics)
        inputs = Inputs.of(np.broadcast_to(features, (len(residuals), features.shape[1])), residuals)
        return self.line(features) + self.networks.mapped(self.weights, inputs, to_normal=False) @ self.root.T
