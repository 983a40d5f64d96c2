"""A learned likelihood: the density of the statistics given the parameters."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from hpcabc.densities.axes import Axis, as_inputs
from hpcabc.densities.density import Density
from hpcabc.densities.inputs import Inputs
from hpcabc.densities.training import Schedule
from hpcabc.priors.transforms import ParameterSpace
from hpcabc.regression.linear import LinearFit, fit_linear
from hpcabc.rows import Array, Sample
from hpcabc.summaries.smoothing import Smoothing

if TYPE_CHECKING:
    from hpcabc.densities.likelihood_network import LikelihoodNetworks

_FOLDS = 8
_LINEAR_ROWS = 20_000
SCHEDULE = Schedule(steps=1265, batch=256, rate=0.012, tasks=_FOLDS)


@dataclass(frozen=True)
class LearnedLikelihood(Density):
    """Its `log_prob` lacks a term that does not depend on the parameters."""

    space: ParameterSpace
    axes: list[Axis]
    smoothing: Smoothing
    line: LinearFit
    errors: Array
    salt = 0x1555

    @staticmethod
    def start(
        space: ParameterSpace,
        axes: list[Axis],
        smoothing: Smoothing,
        sample: Sample,
        members: int,
        device: str,
        rng: np.random.Generator,
    ) -> "LearnedLikelihood":
        """Untrained, it is close to a linear fit. `sample` is random rows in random order."""
        _, parameters, statistics = sample.take(slice(_LINEAR_ROWS))
        values = smoothing(statistics)[0]
        line = fit_linear(
            as_inputs(axes, space.columns(parameters)), values, np.ones(len(values)), ridge=True
        )
        errors = np.maximum((values - line.held_out).std(axis=0), 1e-5 * values.std(axis=0))
        covariance = np.atleast_2d(np.cov(((values - line.held_out) / errors).T)) + 1e-6 * np.eye(len(errors))
        found = LearnedLikelihood(
            space, axes, smoothing, line.alone(), errors, fold_count=_FOLDS, device=device
        )
        return replace(found, weights=found.networks.start(members, covariance, rng))

    @cached_property
    def networks(self) -> "LikelihoodNetworks":
        from hpcabc.densities.likelihood_network import LikelihoodNetworks

        return LikelihoodNetworks(len(self.line.centre), len(self.errors), self.device)

    def inputs(self, sample: Sample) -> Inputs:
        """The statistics may be one row for all."""
        features = as_inputs(self.axes, self.space.columns(sample.parameters))
        values, *reaches = self.smoothing(sample.statistics)
        residuals = ((values - self.line(features)) / self.errors).clip(-1e6, 1e6)
        cells = [np.broadcast_to(reach / self.errors, residuals.shape) for reach in reaches]
        return Inputs.of(features, residuals, **dict(zip(("low", "high"), cells, strict=False)))

    def log_prob_by_all(self, parameters: Array, observed: Array) -> Array:
        """Members by rows."""
        inputs = self.inputs(Sample(np.zeros(0), parameters, observed[None]))
        return self.networks.log_prob_by_all(self.weights, inputs)
