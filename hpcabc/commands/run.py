"""All rounds of a job, after every check that can be made before the first simulation."""

from dataclasses import replace
from pathlib import Path

from hpcabc.cluster.executor import Executor
from hpcabc.errors import InputError
from hpcabc.fitting.preflight import check_inference
from hpcabc.formats.observations import Observation, observation_identity
from hpcabc.job.loading import Job
from hpcabc.job.options import InferenceOptions
from hpcabc.pipeline import Pipeline, Round
from hpcabc.results.output import Output
from hpcabc.results.result import Result
from hpcabc.simulation.predictive import add_predictive_checks
from hpcabc.simulation.provenance import check_same_model, claim, header_for
from hpcabc.table.header import Header
from hpcabc.table.store import is_vacant
from hpcabc.table.table import Table


def _first_fingerprint(header: Header) -> str | None:
    """A change that was allowed leaves it the same job."""
    return header.changes[0]["earlier_fingerprint"] if header.changes else header.simulator_fingerprint


def _plan(
    job: Job,
    options: InferenceOptions,
    output: Output,
    first_table: Path | None,
    *,
    allow_change: bool,
) -> tuple[list[Observation], list[Round]]:
    """The observations and the rounds. Ends by claiming the output folder."""
    header, simulations = header_for(job), job.file.table.simulations
    tables = [output.round_table(number + 1) for number in range(options.round_count)]
    given = None if first_table is None else check_same_model(first_table, job, allow_change=allow_change)
    if given is not None:
        if given.header.round > 1:
            raise InputError(
                f"{given.path} is a round {given.header.round} table. Give --table a first round's."
            )
        tables[0], simulations = given.path, simulations or len(given)
    if simulations is None:
        raise InputError("Say how many rows each round gets: add simulations to [table].")
    observations = check_inference(job, header, options, simulations if given is None else len(given))
    if len(tables) > 1:
        check_inference(job, header, options, simulations)
    first = given
    if given is None and not is_vacant(tables[0]):
        # Before the folder is claimed, or --overwrite could drop results for a run that is refused.
        claim(Table(tables[0]), header, job.file.table.dtype, allow_change=allow_change)
        first = Table(tables[0])
    identity = {
        "prior": header.prior,
        "simulator": _first_fingerprint(header if first is None else first.header),
        "seed": header.seed,
        "simulations": simulations,
        "table": None
        if given is None
        else [given.header.created, given.header.streams, given.finished if options.partial else len(given)],
        "observations": observation_identity(observations),
        "options": options.identity(),
    }
    output.claim(identity)
    rounds = [Round(table, simulations, options) for table in tables]
    if given is not None and (given.complete or options.partial):
        rounds[0] = Round(given.path, None, options)
    return observations, rounds


def run(
    executor: Executor,
    job: Job,
    options: InferenceOptions,
    output: Output,
    first_table: Path | None,
    *,
    allow_change: bool,
) -> Result:
    observations, rounds = _plan(job, options, output, first_table, allow_change=allow_change)
    pipeline = Pipeline(executor, job, observations, output.checkpoints, allow_change)
    if finished := output.finished_result(report=options.report):
        for done, this in enumerate(rounds):  # which mends any table that has been damaged since
            pipeline.simulate(this, pipeline.support(this, finished.rounds[:done]))
        return finished
    result = pipeline.run(rounds)
    result.record = replace(result.record, command="run")
    add_predictive_checks(executor, job, result, options.predictive)
    output.publish(result, report=options.report)
    return result
