"""The method of Blum & François (2010): simulate, select and adjust; estimate the support; go round again."""

from dataclasses import dataclass
from pathlib import Path

from hpcabc.cluster.executor import Executor
from hpcabc.errors import log
from hpcabc.fitting.posteriors import infer_posteriors
from hpcabc.fitting.reference import table_reference
from hpcabc.fitting.rounds import combine_rounds, next_restriction
from hpcabc.formats.observations import Observation
from hpcabc.job.loading import Job
from hpcabc.job.options import InferenceOptions
from hpcabc.priors.support import Restriction
from hpcabc.results.output import Checkpoints
from hpcabc.results.result import Result
from hpcabc.simulation.filling import fill_table
from hpcabc.simulation.provenance import stored_restriction
from hpcabc.table.table import Table


@dataclass(frozen=True)
class Round:
    table: Path
    simulations: int | None  # None for a table that is only read
    options: InferenceOptions


@dataclass(frozen=True)
class Pipeline:
    executor: Executor
    job: Job
    observations: list[Observation]
    checkpoints: Checkpoints
    allow_change: bool = False

    def run(self, rounds: list[Round]) -> Result:
        posteriors: list[Result] = []
        for this in rounds:
            support = self.support(this, posteriors)
            table = self.simulate(this, support)
            posteriors.append(self.fit(this, table))
        return combine_rounds(posteriors, support, self.job.prior)

    def support(self, this: Round, earlier: list[Result]) -> Restriction | None:
        """Where the last posterior lies. A round that is resumed keeps the support that it began with."""
        if not earlier:
            return None
        return stored_restriction(this.table) or next_restriction(self.job.prior, earlier)

    def simulate(self, this: Round, support: Restriction | None) -> Table:
        """Draw parameters from the prior within the support, and simulate their statistics."""
        if this.simulations is None:
            return Table(this.table)
        rows, allowed = this.simulations, self.allow_change
        return fill_table(
            self.executor, self.job, this.table, rows, restriction=support, allow_change=allowed
        )

    def fit(self, this: Round, table: Table) -> Result:
        """Keep the rows nearest to the observation, weigh them by the kernel, and adjust them."""
        log.info(f"Fitting round {table.header.round} with {this.options.method}")
        reference = table_reference(table, this.options, self.job.prior)
        return infer_posteriors(self.executor, reference, self.observations, this.options, self.checkpoints)
