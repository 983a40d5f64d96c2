"""A learned likelihood: the density of the statistics given the parameters."""

from collections.abc import Callable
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
from hpcabc.rows import Array, Sample, split
from hpcabc.summaries.smoothing import Smoothing

if TYPE_CHECKING:
    from hpcabc.densities.cell_network import CellNetworks
    from hpcabc.densities.likelihood_network import LikelihoodNetworks

FOLDS = 8
_LINEAR_ROWS, _PAIRS_AT_ONCE, _VALUES_AT_ONCE = 20_000, 50_000, 500_000
SCHEDULE = Schedule(steps=1265, batch=256, rate=0.012, tasks=FOLDS)
CELL_SCHEDULE = replace(SCHEDULE, steps=1400, rate=0.01, decay=0.07, largest_batch=512)


@dataclass(frozen=True)
class LearnedLikelihood(Density):
    """Its `log_prob` lacks a term that does not depend on the parameters."""

    space: ParameterSpace
    axes: list[Axis]
    smoothing: Smoothing
    line: LinearFit
    errors: Array
    by_cell: bool  # whether it takes each statistic for simple, given the parameters
    flags: int = 0  # that follow the statistics, and say which are missing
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
        *,
        by_cell: bool = False,
        flags: int = 0,
    ) -> "LearnedLikelihood":
        """Untrained, it is close to a linear fit. `sample` is random rows in random order."""
        _, parameters, statistics = sample.take(slice(_LINEAR_ROWS))
        values = smoothing(statistics[:, : -flags or None])[0]
        line = fit_linear(
            as_inputs(axes, space.columns(parameters)), values, np.ones(len(values)), ridge=True
        )
        errors = np.maximum((values - line.held_out).std(axis=0), 1e-5 * values.std(axis=0))
        covariance = np.atleast_2d(np.cov(((values - line.held_out) / errors).T)) + 1e-6 * np.eye(len(errors))
        found = LearnedLikelihood(
            space, axes, smoothing, line.alone(), errors, by_cell, flags, fold_count=FOLDS, device=device
        )
        return replace(found, weights=found.networks.start(members, covariance, rng))

    @cached_property
    def networks(self) -> "LikelihoodNetworks | CellNetworks":
        from hpcabc.densities.cell_network import CellNetworks
        from hpcabc.densities.likelihood_network import LikelihoodNetworks

        if self.by_cell:
            return CellNetworks(len(self.line.centre), self.errors, self.device)
        return LikelihoodNetworks(len(self.line.centre) + self.flags, len(self.errors), self.device)

    @property
    def schedule(self) -> Schedule:
        return CELL_SCHEDULE if self.by_cell else SCHEDULE

    def inputs(self, sample: Sample, each: int = 1) -> Inputs:
        """The statistics may be one row for all, or one for `each` of so many."""
        features = as_inputs(self.axes, self.space.columns(sample.parameters))
        statistics, flags = np.split(sample.statistics, [sample.statistics.shape[1] - self.flags], axis=1)
        flags, values, *reaches = (part.repeat(each, axis=0) for part in (flags, *self.smoothing(statistics)))
        residuals = ((values - (fitted := self.line(features))) / self.errors).clip(-1e6, 1e6)
        cells = [np.broadcast_to(reach / self.errors, residuals.shape) for reach in reaches]
        others = dict(zip(("low", "high"), cells, strict=False)) | (
            {"earlier": fitted} if self.by_cell else {}
        )
        flags = np.broadcast_to(flags, (len(features), self.flags))
        if self.flags and not self.smoothing.summary:  # a missing value has no density, and tells of no other
            others["present"] = 1 - flags[:, self.smoothing.columns]
        return Inputs.of(features if self.by_cell else np.hstack([features, flags]), residuals, **others)

    def log_prob_of_each(self, rows: Sample, parameters: Array) -> Array:
        """Of each row's statistics, by the member that never saw it. `parameters` has several for each."""
        each, parts = parameters.shape[1], []
        for span in split((0, len(parameters)), 1 + _VALUES_AT_ONCE // each // rows.statistics.shape[1]):
            own = rows.take(slice(*span))
            inputs = self.inputs(own._replace(parameters=np.concatenate(parameters[slice(*span)])), each)
            parts.append(self.networks.log_prob(self.weights, self.folds_of(own.rows).repeat(each), inputs))
        return np.nan_to_num(np.concatenate(parts), nan=-1e3, neginf=-1e3)

    def log_prob_by_all(self, parameters: Array, observed: Array) -> Array:
        """Members by rows."""
        inputs = self.inputs(Sample(np.zeros(0), parameters, observed[None]))
        return self.networks.log_prob_by_all(self.weights, inputs)

    def at(self, outcomes: Array) -> Callable[[Array, Array], Array]:
        """From parameters and members to those members' log likelihoods, summed over the outcomes."""
        distinct, counts = np.unique(outcomes, axis=0, return_counts=True)

        def log_likelihood(parameters: Array, members: Array) -> Array:
            total = np.zeros((len(members), len(parameters)))
            for start, stop in split((0, len(counts)), 1 + _PAIRS_AT_ONCE // len(parameters)):
                own = distinct[start:stop]
                pairs = Sample(
                    np.zeros(0), np.tile(parameters, (len(own), 1)), own.repeat(len(parameters), axis=0)
                )
                logs = self.networks.log_prob_by_all(self.weights[members], self.inputs(pairs))
                total += counts[start:stop] @ logs.reshape(len(members), len(own), -1)
            return total

        return log_likelihood
