"""Everything about a run that can be found wrong before the first simulation."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hpcabc.cluster.scheduling import choose_scheduler
from hpcabc.errors import InputError
from hpcabc.expressions import Expression
from hpcabc.formats.observations import Observation, read_observations
from hpcabc.job.loading import Job
from hpcabc.job.options import InferenceOptions
from hpcabc.table.header import Header
from hpcabc.table.store import is_vacant
from hpcabc.table.table import Table
from hpcabc.workflows.estimator import parameter_space, planned_size
from hpcabc.workflows.infer import observation_identity
from hpcabc.workflows.output import Output
from hpcabc.workflows.provenance import check_same_model, claim, header_for
from hpcabc.workflows.reference import chosen_statistics


@dataclass(frozen=True)
class RunPlan:
    observations: list[Observation]
    tables: list[Path]  # one for each round
    simulations: int
    simulate_first: bool


def check_inference(job: Job, header: Header, options: InferenceOptions, rows: int) -> list[Observation]:
    """The job's observations, once the options are known to suit a table of `rows` rows."""
    statistics = chosen_statistics(options.statistics, header.statistic_names)
    observations = read_observations(job.observed, statistics)
    if len(observations) > 1 and options.round_count > 1:
        raise InputError(
            f"Further rounds serve one observation, and there are {len(observations)}. "
            "Give one, or use a single round."
        )
    if options.model is not None:
        raise InputError("A job has one model, so 'model' in [inference] has no use. Remove it.")
    parameter_space(job.prior.names, job.prior, options).check_range(
        job.prior.draw(1000, np.random.default_rng(0))
    )
    planned_size(options, rows, len(job.prior.names), len(statistics), len(observations))
    for text in options.where:
        Expression(text, [*header.parameter_names, *header.statistic_names], condition=True)
    choose_scheduler(options.scheduler, 1, 0)
    if options.device != "cpu":
        from hpcabc.inference.torch_setup import checked_device

        checked_device(options.device)
    return observations


def _first_fingerprint(header: Header) -> str | None:
    """A change that was allowed leaves it the same job."""
    return header.changes[0]["earlier_fingerprint"] if header.changes else header.simulator_fingerprint


def check_run(
    job: Job,
    options: InferenceOptions,
    output: Output,
    first_table: Path | None,
    *,
    allow_change: bool,
    overwrite: bool,
) -> RunPlan:
    """Ends by claiming the output folder."""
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
    output.claim(identity, overwrite=overwrite)
    unfinished = given is not None and not given.complete and not options.partial
    return RunPlan(observations, tables, simulations, given is None or unfinished)
