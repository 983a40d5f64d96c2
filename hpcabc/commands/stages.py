"""A run in stages, each of which can have its own allocation. A round has two: its table and its fit."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from hpcabc.cluster.executor import Executor
from hpcabc.commands.run import run
from hpcabc.job.loading import Job
from hpcabc.job.options import InferenceOptions
from hpcabc.pipeline import Pipeline
from hpcabc.priors.support import Restriction
from hpcabc.results.output import Output
from hpcabc.results.result import Result
from hpcabc.rounds.plan import Finished, Plan, Round
from hpcabc.simulation.shapes import learning_shapes
from hpcabc.table.table import Table


class StagesDone(Exception):
    """Those that were asked for."""


@dataclass(frozen=True)
class FirstStages(Pipeline):
    """It never gives a result. The whole run that follows finds their work saved."""

    left: Iterator[int] = field(kw_only=True)

    def _count_one(self) -> None:
        if not next(self.left, 0):
            raise StagesDone

    def simulate(self, this: Round, support: Restriction | None) -> Table:
        table = super().simulate(this, support)
        self._count_one()
        return table

    def fit(self, this: Round, table: Table, earlier: list[Finished]) -> Result:
        result = super().fit(this, table, earlier)
        self._count_one()
        return result

    def run(self, plan: Plan) -> Result:
        super().run(plan)
        raise StagesDone


def run_stages(
    executor: Executor, job: Job, options: InferenceOptions, output: Output, table: Path | None, count: int
) -> None:
    def attempt(own: Job) -> None:
        kind = partial(FirstStages, left=reversed(range(count)))
        with suppress(StagesDone):
            run(executor, own, options, output, table, allow_change=False, kind=kind)

    learning_shapes(attempt, job)
