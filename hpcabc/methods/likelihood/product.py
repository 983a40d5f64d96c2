"""A likelihood that is a product: over the records of sets and series, and over independent outcomes."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from hpcabc.densities.axes import Axis
from hpcabc.densities.density import Density
from hpcabc.densities.likelihood import LearnedLikelihood
from hpcabc.densities.records import RecordDensity
from hpcabc.densities.rows_prior import RowsPrior, prior_of_rows
from hpcabc.errors import InputError
from hpcabc.methods.likelihood.fit import MEMBERS, LikelihoodFit, varying_axes
from hpcabc.methods.likelihood.overconfidence import Overconfidence
from hpcabc.methods.likelihood.record_fit import further_statistics, start_densities, trained_density
from hpcabc.methods.method import Outcomes, RawTable, TrainingTable
from hpcabc.rows import Array, Sample
from hpcabc.summaries.describing import describe
from hpcabc.tasks import Runner

_TRIAL_EFFORT = 0.25  # of one member
_LINKED_FROM = 0.4  # the excess variance of a trial, beyond what its short training alone gives
_TESTED_ROWS, _TESTED_VALUES = 1500, 700_000

# From parameters and members to those members' log likelihoods.
LogLikelihood = Callable[[Array, Array], Array]


@dataclass(frozen=True)
class ProductLikelihood:
    axes: list[Axis]
    prior: RowsPrior
    plain: LearnedLikelihood | None  # of the plain statistics, and of the lengths
    plain_columns: Array
    records: list[RecordDensity]
    table_rows: int
    usual_lengths: Array  # of the table's arrays
    overconfidence: Overconfidence = field(default_factory=Overconfidence)

    @property
    def first(self) -> Density:
        """All factors have the same members, and leave out the same rows."""
        return self.plain or self.records[0]

    def held_out(self, raw: RawTable) -> Sample:
        """Raw rows that some member has never seen."""
        sample = raw.sample()
        rows = sample.take(self.first.holds_out(sample.rows))
        return rows.take(slice(max(100, min(_TESTED_ROWS, _TESTED_VALUES // sample.statistics.shape[1]))))

    def _tested(self, table: TrainingTable, raw: RawTable, rng: np.random.Generator) -> "ProductLikelihood":
        fitted = table.summarised(rows := self.held_out(raw))
        terms = [density.terms(rows, rng) for density in self.records]
        if plain := self.plain:
            own = fitted._replace(statistics=fitted.statistics[:, self.plain_columns])
            terms.append(lambda values: plain.log_prob(own._replace(parameters=values))[:, None])
        found = Overconfidence.of(
            lambda values: np.hstack([one(values) for one in terms]), rows.parameters, self.axes, table.space
        )
        return replace(self, overconfidence=found)

    def _with_records(
        self,
        table: TrainingTable,
        raw: RawTable,
        effort: float,
        members: int,
        rng: np.random.Generator,
        run: Runner,
        *,
        linked: bool,
    ) -> "ProductLikelihood":
        starts = start_densities(table, raw, self.axes, members, rng, linked=linked)
        if not starts and not self.plain:
            raise InputError("No statistic varies, so there is no likelihood. Check the simulator.")
        records = [trained_density(one, raw, effort, rng, run) for one in starts]
        plain = self.plain and replace(self.plain, weights=self.plain.weights[:members])
        return replace(self, records=records, plain=plain)._tested(table, raw, rng)

    @staticmethod
    def train(
        table: TrainingTable, budget: float, rng: np.random.Generator, run: Runner
    ) -> "ProductLikelihood":
        """The records are taken for independent, unless a short trial of that proves too sure of itself."""
        if not (raw := table.raw):
            fit = LikelihoodFit.of_all_statistics(table, budget, rng, run)
            return ProductLikelihood(
                fit.likelihood.axes,
                fit.prior,
                fit.likelihood,
                np.arange(table.sample().statistics.shape[1]),
                [],
                table.rows,
                np.zeros(0),
            )
        data = raw.layout(raw.sample().statistics)
        further = raw.summary.columns_of(further_statistics(raw.layout, describe(raw.layout, data)))
        columns = np.flatnonzero(np.isin(table.metric.columns, further) & (table.scale > 0))
        plain = (
            LikelihoodFit.of_all_statistics(table.only(columns), budget, rng, run).likelihood
            if len(columns)
            else None
        )
        axes = varying_axes(table)
        prior = prior_of_rows(table.space, axes, table.sample().parameters, table.support, table.whole, rng)
        start = ProductLikelihood(axes, prior, plain, columns, [], table.rows, data.lengths.mean(axis=0))
        linked = False
        if not (raw.layout.is_one_array and raw.layout.arrays[0].kind == "series"):
            trial = start._with_records(table, raw, budget * _TRIAL_EFFORT, 1, rng, run, linked=False)
            linked = trial.overconfidence.variance > _LINKED_FROM
        return start._with_records(table, raw, budget, MEMBERS, rng, run, linked=linked)

    def growth(self, outcomes: Outcomes) -> float:
        """By how many times an outcome has more records than a row of the table."""
        return float(
            np.max(outcomes.data.lengths.mean(axis=0) / np.maximum(self.usual_lengths, 1), initial=0)
        )

    def at(self, outcomes: Outcomes) -> LogLikelihood:
        """It is raised to a power below 1, where it was too sure of held-out rows."""
        factors = [density.at(outcomes.data) for density in self.records]
        factors += [self.plain.at(outcomes.statistics[:, self.plain_columns])] if self.plain else []
        power = 1 / (1 + self.overconfidence.variance * self.growth(outcomes))
        return lambda values, members: power * np.sum([one(values, members) for one in factors], axis=0)
