"""Learning a likelihood from a table."""

from dataclasses import dataclass

import numpy as np

from hpcabc.densities.axes import Axis, axes_for
from hpcabc.densities.likelihood import LearnedLikelihood
from hpcabc.densities.rows_prior import RowsPrior, prior_of_rows
from hpcabc.densities.training import train
from hpcabc.errors import InputError
from hpcabc.methods.likelihood.focus import Focus
from hpcabc.methods.likelihood.posterior import SampledPosterior
from hpcabc.methods.method import Nearby, TrainingTable
from hpcabc.rows import Array
from hpcabc.summaries.distance import Projection
from hpcabc.summaries.smoothing import Smoothing
from hpcabc.tasks import Runner

MEMBERS = 4
_MOST_RAW_STATISTICS = 24  # with more, the likelihood is that of their learned summary, or else is by cell
_MOST_JOINT_VALUES = 32  # whose whole covariance depends on the parameters; its weights grow as their square
FEWEST_CELLS = 12  # below, a whole covariance has few weights too
MOST_CELLS = 500  # above, even fixed slopes are many


def _summary_for(table: TrainingTable) -> Projection | None:
    projection, is_wide = table.metric.projection, len(table.scale) > _MOST_RAW_STATISTICS
    return (
        projection.leading(2 * len(table.space.names))
        if projection and table.metric.learned and is_wide
        else None
    )


def kinds_for(table: TrainingTable) -> list[bool]:
    """The values of `by_cell` that suit it, with the one to take unless they are compared first."""
    summary, count = _summary_for(table), len(table.scale)
    is_joint = (summary.linear.shape[1] if summary else count) <= _MOST_JOINT_VALUES
    return [False] * is_joint + [True] * (FEWEST_CELLS <= count <= MOST_CELLS) or [False]


def varying_axes(table: TrainingTable) -> list[Axis]:
    sample = table.sample()
    constant = [name for name, column in table.space.columns(sample.parameters).items() if not np.ptp(column)]
    if not (axes := axes_for(table.space, sample, constant)):
        raise InputError("No parameter varies, so there is no likelihood. Use rejection.")
    return axes


@dataclass(frozen=True)
class LikelihoodFit:
    likelihood: LearnedLikelihood
    prior: RowsPrior
    focus: Focus | None

    @staticmethod
    def train(
        table: TrainingTable,
        budget: float,
        rng: np.random.Generator,
        run: Runner,
        members: int = MEMBERS,
        *,
        by_cell: bool = False,
    ) -> "LikelihoodFit":
        space, sample, summary = table.space, table.sample(), None if by_cell else _summary_for(table)
        axes, smoothing = (
            varying_axes(table),
            Smoothing.fit(sample.statistics[:, : len(table.scale)], rng, summary),
        )
        if not len(smoothing.columns):
            raise InputError("No statistic varies, so there is no likelihood. Use rejection.")
        prior = prior_of_rows(space, axes, sample.parameters, table.support, table.whole, rng)
        start = LearnedLikelihood.start(
            space,
            axes,
            smoothing,
            sample,
            members,
            table.device,
            rng,
            by_cell=by_cell,
            flags=len(table.scale) * table.has_flags,
        )
        likelihood = train(
            start, sample, start.schedule.scaled(table.rows, budget), rng, run, stream=table.stream
        )[0]
        return LikelihoodFit(likelihood, prior, Focus.of(sample, table.rows, budget))

    @staticmethod
    def of_all_statistics(
        table: TrainingTable, budget: float, rng: np.random.Generator, run: Runner
    ) -> "LikelihoodFit":
        """For a factor of a product, where no summary of them would do."""
        return LikelihoodFit.train(table, budget, rng, run, by_cell=len(table.scale) > _MOST_RAW_STATISTICS)

    def posterior(
        self, observed: Array, nearby: Nearby, rng: np.random.Generator, guess: Array | None = None
    ) -> SampledPosterior:
        """In a large table, a first posterior says which rows to learn more from."""
        first = SampledPosterior(self.likelihood, self.prior, observed, rng, nearby.run, guess)
        if self.focus and (focused := self.focus(self.likelihood, first.values, nearby, rng)):
            return SampledPosterior(focused, self.prior, observed, rng, nearby.run, first.values)
        return first
