"""The whole method: simulate, select, adjust, estimate the support, and go round again.

Every rank runs these lines. What `on_root` returns exists on rank 0 alone.
"""

from pathlib import Path

from hpcabc.cluster.world import World
from hpcabc.commands.run import check_run
from hpcabc.errors import log
from hpcabc.fitting.posteriors import infer_posteriors
from hpcabc.fitting.reference import table_reference
from hpcabc.fitting.rounds import combine_rounds, next_restriction
from hpcabc.job.loading import Job
from hpcabc.job.options import InferenceOptions
from hpcabc.priors.support import Restriction
from hpcabc.results.output import Output
from hpcabc.results.result import Result
from hpcabc.simulation.filling import fill_table
from hpcabc.simulation.predictive import add_predictive_checks
from hpcabc.simulation.provenance import stored_restriction
from hpcabc.table.store import is_vacant
from hpcabc.table.table import Table


def run(
    world: World,
    job: Job,
    options: InferenceOptions,
    output: Output,
    *,
    first_table: Path | None = None,
    allow_change: bool = False,
    overwrite: bool = False,
) -> Result:
    plan = world.share(
        lambda: check_run(job, options, output, first_table, allow_change=allow_change, overwrite=overwrite)
    )
    finished = world.on_root(lambda: output.finished_result(report=options.report))
    rounds: list[Result] = []

    def restriction_for(number: int, path: Path) -> Restriction | None:
        if number == 1:
            return None
        if not is_vacant(path):  # a resumed round goes on with the support that it began with
            return stored_restriction(Table(path))
        log.info(f"Estimating the support for round {number}")
        return next_restriction(job.prior, rounds[-1], number)

    def run_round(number: int, path: Path) -> Restriction | None:
        restriction = world.share(lambda: restriction_for(number, path))
        if number > 1 or plan.simulate_first:
            fill_table(
                world,
                job,
                path,
                simulations=plan.simulations,
                restriction=restriction,
                allow_change=allow_change,
            )
        if world.share(lambda: finished is not None):
            rounds.append(finished and (finished.rounds or [finished])[number - 1])
            return restriction
        world.on_root(lambda: log.info(f"Fitting round {number} with {options.method}"))
        reference = world.on_root(lambda: table_reference(Table(path), options, job.prior))
        rounds.append(infer_posteriors(world, reference, plan.observations, options, output.checkpoints))
        return restriction

    restrictions = [run_round(number, path) for number, path in enumerate(plan.tables, 1)]
    if world.share(lambda: finished is not None):
        return finished

    last = restrictions[-1]
    result = world.on_root(lambda: combine_rounds(rounds, last.support, job.prior) if last else rounds[0])
    add_predictive_checks(world, job, result, options)
    world.on_root(lambda: output.publish(result, report=options.report, command="run"))
    return result
