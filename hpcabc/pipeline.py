"""The method of Blum & François (2010): simulate, select and adjust; estimate the support; go round again."""

from collections.abc import Sequence
from dataclasses import dataclass

from hpcabc.cluster.executor import Executor
from hpcabc.errors import log
from hpcabc.fitting.posteriors import infer_posteriors
from hpcabc.fitting.reference import table_reference, with_earlier_rounds
from hpcabc.formats.observations import Observation
from hpcabc.job.loading import Job
from hpcabc.methods import METHODS
from hpcabc.priors.support import Restriction
from hpcabc.results.output import Checkpoints
from hpcabc.results.result import Result
from hpcabc.rounds.combining import combine_rounds
from hpcabc.rounds.plan import Finished, Plan, Round, reusable_tables
from hpcabc.simulation.filling import fill_table
from hpcabc.simulation.provenance import stored_restriction
from hpcabc.table.table import Table


@dataclass(frozen=True)
class Pipeline:
    executor: Executor
    job: Job
    observations: Sequence[Observation]
    checkpoints: Checkpoints
    allow_change: bool = False

    def run(self, plan: Plan) -> Result:
        rounds: list[Finished] = []
        while this := plan(rounds):
            earlier = [one for one in rounds if one.round.table != this.table]
            restriction = self.restriction(this, earlier)
            table = self.simulate(this, restriction)
            result = self.fit(this, table, earlier)
            support = restriction.support if restriction else None
            rounds = [*earlier, Finished(this, table, self.job.prior, support, result)]
        return combine_rounds(rounds)

    def restriction(self, this: Round, earlier: list[Finished]) -> Restriction | None:
        """Where the last posterior lies. A round that is resumed keeps the support that it began with."""
        if not earlier:
            return None
        return stored_restriction(this.table) or earlier[-1].next_restriction

    def simulate(self, this: Round, support: Restriction | None) -> Table:
        """Draw parameters from the prior within the support, and simulate their statistics."""
        if this.simulations is None:
            return Table(this.table)
        rows, allowed, ranks = this.simulations, self.allow_change, self.executor.size
        if ranks > 1:
            log.info(f"Broadcasting the {'support' if support else 'prior'} to {ranks} MPI ranks")
        table = fill_table(
            self.executor, self.job, this.table, rows, restriction=support, allow_change=allowed
        )
        return table.first(rows)

    def fit(self, this: Round, table: Table, earlier: list[Finished]) -> Result:
        """Keep the rows nearest to the observation, weigh them by the kernel, and adjust them."""
        log.info(f"Fitting round {table.header.round} with {this.options.method}")
        reference = table_reference(table, this.options, self.job.prior)
        if not METHODS[this.options.method].pools_rounds:
            reference = with_earlier_rounds(reference, len(table), reusable_tables(earlier), this.options)
        return infer_posteriors(self.executor, reference, self.observations, this.options, self.checkpoints)
