"""Learning a likelihood from a table."""

from dataclasses import dataclass

import numpy as np

from hpcabc.densities.axes import axes_for
from hpcabc.densities.likelihood import SCHEDULE, LearnedLikelihood
from hpcabc.densities.rows_prior import RowsPrior, prior_of_rows
from hpcabc.densities.training import train
from hpcabc.errors import InputError
from hpcabc.methods.likelihood.focus import Focus
from hpcabc.methods.likelihood.posterior import SampledPosterior
from hpcabc.methods.method import Nearby, TrainingTable
from hpcabc.rows import Array
from hpcabc.summaries.smoothing import Smoothing
from hpcabc.tasks import Runner

_MEMBERS = 4
_MOST_RAW_STATISTICS = 24  # with more, the likelihood is that of their learned summary


@dataclass(frozen=True)
class LikelihoodFit:
    likelihood: LearnedLikelihood
    prior: RowsPrior
    focus: Focus | None

    @staticmethod
    def train(
        table: TrainingTable, budget: float, rng: np.random.Generator, run: Runner, members: int = _MEMBERS
    ) -> "LikelihoodFit":
        space, sample, summary = table.space, table.sample(), None
        if (
            (projection := table.metric.projection)
            and table.metric.learned
            and len(table.scale) > _MOST_RAW_STATISTICS
        ):
            summary = projection.leading(2 * len(space.names))
        constant = [name for name, column in space.columns(sample.parameters).items() if not np.ptp(column)]
        axes, smoothing = axes_for(space, sample, constant), Smoothing.fit(sample.statistics, rng, summary)
        if not axes or not len(smoothing.columns):
            raise InputError("No parameter or no statistic varies, so there is no likelihood. Use rejection.")
        prior = prior_of_rows(space, axes, sample.parameters, table.support, table.whole, rng)
        start = LearnedLikelihood.start(space, axes, smoothing, sample, members, table.device, rng)
        likelihood = train(start, sample, SCHEDULE.scaled(table.rows, budget), rng, run, stream=table.stream)[
            0
        ]
        return LikelihoodFit(likelihood, prior, Focus.of(sample, table.rows, budget))

    def posterior(self, observed: Array, nearby: Nearby, rng: np.random.Generator) -> SampledPosterior:
        """In a large table, a first posterior says which rows to learn more from."""
        first = SampledPosterior(self.likelihood, self.prior, observed, rng, nearby.run)
        if self.focus and (focused := self.focus(self.likelihood, first.values, nearby, rng)):
            return SampledPosterior(focused, self.prior, observed, rng, nearby.run)
        return first
