"""All rounds of a job, after every check that can be made before the first simulation."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

from hpcabc.cluster.executor import Executor
from hpcabc.commands.report import publish_anew
from hpcabc.errors import InputError
from hpcabc.fitting.preflight import check_inference
from hpcabc.fitting.presenting import Presentation
from hpcabc.formats.observations import Observation, observation_identity
from hpcabc.job.loading import Job
from hpcabc.job.options import InferenceOptions
from hpcabc.pipeline import Pipeline
from hpcabc.results.output import Checkpoints, Output
from hpcabc.results.result import Result
from hpcabc.rounds.plan import Finished, Plan, Round, in_turn
from hpcabc.rounds.steering import Planned, Steering, step_rows
from hpcabc.simulation.observed import for_observation
from hpcabc.simulation.predictive import add_predictive_checks
from hpcabc.simulation.provenance import check_same_model, claim, header_for
from hpcabc.simulation.shapes import discard_if_misshapen
from hpcabc.table.header import Header
from hpcabc.table.store import is_vacant
from hpcabc.table.table import Table


def _first_fingerprint(header: Header) -> str | None:
    """A change that was allowed leaves it the same job."""
    return header.changes[0]["earlier_fingerprint"] if header.changes else header.simulator_fingerprint


def _given_table(job: Job, path: Path | None, *, allow_change: bool) -> Table | None:
    given = None if path is None else check_same_model(path, job, allow_change=allow_change)
    if given is not None and given.header.round > 1:
        raise InputError(f"{given.path} is a round {given.header.round} table. Give --table a first round's.")
    return given


def _planned(output: Output, given: Path | None) -> Planned:
    if (noted := output.planned_rounds()) is not None:
        return Planned(**noted)
    tables = output.round_tables(given)
    return Planned.of_tables(tables) if len(tables) > bool(given) else Planned()


def _plan(
    job: Job, options: InferenceOptions, output: Output, given: Table | None, *, allow_change: bool
) -> tuple[Sequence[Observation], Plan]:
    """The observations and the rounds. Ends by claiming the output folder."""
    header, simulations = header_for(job), job.file.table.simulations or (0 if given is None else len(given))
    if not simulations:
        raise InputError("Say how many rows to make: add simulations to [table].")
    observations = check_inference(job, header, options, simulations if given is None else len(given))
    if options.round_count > 1:
        check_inference(job, header, options, simulations)
    first = given
    discard_if_misshapen(output.round_table(1), header)
    if given is None and not is_vacant(path := output.round_table(1)):
        # Before the folder is claimed, or --overwrite could drop results for a run that is refused.
        claim(Table(path), header, job.file.table.dtype, allow_change=allow_change)
        first = Table(path)
    identity = {
        "prior": header.prior,
        "simulator": _first_fingerprint(header if first is None else first.header),
        "seed": header.seed,
        "simulations": None if options.steered else simulations,  # a larger total goes on from what is there
        "table": None
        if given is None
        else [given.header.created, given.header.streams, given.finished if options.partial else len(given)],
        "observations": observation_identity(observations),
        "options": options.identity,
    }
    if identity["simulator"] is None:  # an imported table
        identity["simulator of the job"] = header.simulator_fingerprint
    elsewhere = None if given is None else given.path
    is_lowered = options.steered and simulations < _planned(output, elsewhere).total and not allow_change
    output.claim(identity, elsewhere, differs="total, which is lower" * is_lowered)
    own = None
    if given is not None:
        rows = len(given) if options.steered else max(len(given), simulations)
        own = Round(given.path, None if given.complete or options.partial else rows, options)
    if options.steered:
        step = step_rows(simulations, header, options, len(observations))

        def note(planned: Planned) -> None:
            output.note_planned_rounds(vars(planned))

        note(planned := _planned(output, elsewhere).within(simulations))
        return observations, Steering(simulations, step, options, output.round_table, planned, note, own)
    rounds = [
        Round(output.round_table(done + 1), simulations, options) for done in range(options.round_count)
    ]
    return observations, in_turn([own or rounds[0], *rounds[1:]])


def _mend_tables(pipeline: Pipeline, first: Round | None, finished: Result, output: Output) -> None:
    """Simulate again whatever has been damaged or deleted since."""
    assert first is not None
    rounds: list[Finished] = []
    as_fitted = Presentation({}, finished.record.labels)
    fits = [as_fitted(pipeline.executor, one, Checkpoints()) for one in finished.rounds]
    for number, result in enumerate(fits or [finished], 1):
        this = Round(output.round_table(number), result.record.tables[0]["rows"], first.options)
        this = first if number == 1 and first.table != this.table else this
        restriction = pipeline.restriction(this, rounds)
        table, support = pipeline.simulate(this, restriction), restriction.support if restriction else None
        rounds.append(Finished(this, table, pipeline.job.prior, support, result))


def run(
    executor: Executor,
    job: Job,
    options: InferenceOptions,
    output: Output,
    first_table: Path | None,
    *,
    allow_change: bool,
    kind: Callable[..., Pipeline] = Pipeline,
) -> Result:
    job = job.with_structure(options.structure)
    given = _given_table(job, first_table, allow_change=allow_change)
    if given is not None and job.file.model.structure:  # which that table may not have recorded
        options = options.updated({"structure": job.file.model.structure | options.structure})
    job = for_observation(job, first_table or output.round_table(1), options)
    job = replace(job, stored_in_order=False)  # each round's own table says so
    presentation = Presentation.checked(options, job.prior.names, job.prior, job.later_formulas)
    observations, plan = _plan(job, options, output, given, allow_change=allow_change)
    pipeline = kind(executor, job, observations, output.checkpoints, allow_change)
    finished = output.finished_result(report=options.report)
    if finished and not (isinstance(plan, Steering) and plan.has_other_total(finished)):
        _mend_tables(pipeline, plan(()), finished, output)
        return publish_anew(executor, finished, presentation, output, report=options.report)
    result = pipeline.run(plan)
    result.record = replace(result.record, command="run")
    if isinstance(plan, Steering):
        result.read_all()
        for posterior in result:
            posterior.details["simulations"] = plan.account
    add_predictive_checks(executor, job, result, observations, options.predictive)
    output.publish(result := presentation(executor, result, output.checkpoints), report=options.report)
    return result
