"""Posteriors from an estimator, written to a folder."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hpcabc.cluster.executor import Executor
from hpcabc.errors import InputError
from hpcabc.estimators.conditioning import LEAST_SAMPLE, Conditioner
from hpcabc.estimators.contents import Contents
from hpcabc.estimators.estimator import Estimator, observations_in, on_device
from hpcabc.files import digest
from hpcabc.fitting.finishing import Finisher, categories_in
from hpcabc.fitting.gathering import Gatherer
from hpcabc.fitting.miscalls import MiscallTest
from hpcabc.fitting.presenting import Presentation
from hpcabc.fitting.reference import chosen_statistics
from hpcabc.formats.observations import Observation, Observations, observation_identity, read_observations
from hpcabc.identity import identity_of
from hpcabc.job.loading import Job
from hpcabc.job.options import InferenceOptions
from hpcabc.results.marginal_priors import marginal_priors
from hpcabc.results.output import Output
from hpcabc.results.record import FitRecord
from hpcabc.results.result import Result
from hpcabc.simulation.observed import given_or_of_job
from hpcabc.simulation.predictive import add_predictive_checks
from hpcabc.table.header import now, software_versions

_OWN_OPTIONS = ("draws", "robust", "seed", "device", "predictive", "statistics", "without")
_BLOCK, _VALUES_IN_A_BLOCK = 250, 400_000  # observations at most; of their samples, or their statistics


def _require_as_trained(options: InferenceOptions, record: FitRecord) -> None:
    for name, value in options.identity.items():
        if name not in _OWN_OPTIONS and value != record.options.get(name) and (name, value) != ("rounds", 1):
            raise InputError(
                f"An estimator is trained already, so it cannot take --{name.replace('_', '-')}. Drop that, "
                "or give the table in its place."
            )


def _observations(contents: Contents, observed: Any, options: InferenceOptions) -> Sequence[Observation]:
    """Statistics that are left out only now are gaps."""
    names, whole = contents.record.statistics, contents.stored_statistics
    wanted = set(chosen_statistics(options, whole))
    if not (is_chosen := np.array([name in wanted for name in names])).any():
        raise InputError("The estimator was trained on none of the chosen statistics. Choose others.")
    if is_chosen.all():
        return observations_in(contents, observed, options)
    if contents.raw_gaps:
        raise InputError(
            "An estimator of sets or series cannot leave out statistics. Write NA in their place."
        )
    given = read_observations(observed, [name for name in names if name in wanted], options.encoding, whole)
    assert isinstance(given, Observations)
    (values := np.full((len(given), len(names)), np.nan))[:, is_chosen] = given.values
    return replace(given, values=values)


def _record(estimator: Estimator, options: InferenceOptions) -> FitRecord:
    trained, asked = estimator.contents.record, options.stored()
    own = {name: asked[name] for name in _OWN_OPTIONS if asked[name] not in (None, [])}
    made = {
        "path": estimator.path and str(estimator.path),
        "created": trained.created,
        "versions": trained.versions,
    }
    return replace(
        trained,
        command="infer",
        options=trained.options | own,
        tables=[trained.tables[0] | {"estimator": made}],
        versions=software_versions("torch"),
        created=now(),
    )


def infer_stored(
    executor: Executor,
    estimator: Estimator,
    observed: Any,
    options: InferenceOptions,
    output: Output,
    job: Job | None,
) -> Result:
    """`job` supplies an observation, and the simulator for a posterior predictive check."""
    contents = on_device(estimator.contents, options.device)
    _require_as_trained(options, contents.record)
    job = job and job.for_statistics(contents.stored_statistics)
    observations = _observations(contents, given_or_of_job(observed, job, options), options)
    if all(isinstance(contents.network_for(one), str) for one in observations):
        raise InputError(contents.network_for(observations[0]))
    names = contents.whole.space.shown
    job = job and job.for_parameters(names)
    given = (job.prior, job.later_formulas) if job else (None, {})
    presentation = Presentation.checked(options, names, *given).over(contents.record.labels)
    identity = {
        "estimator": digest(contents.settings),
        "observations": digest(observation_identity(observations)),
        "options": options.identity,
    }
    output.claim(identity)
    record, space = _record(estimator, options), contents.whole.space
    width = max(max(options.draws, LEAST_SAMPLE) * len(space.names), len(record.statistics))
    size = int(np.clip(_VALUES_IN_A_BLOCK // width, 1, _BLOCK))
    miscalls = MiscallTest.of(
        record.tables[0], contents.simulated.statistic_names, contents.simulated.statistics
    )
    priors = marginal_priors(record, space.shown, contents.parameters)
    finish = Finisher(record, priors, contents.raw_gaps, miscalls)
    answer = Conditioner(contents, finish, options.draws, record.seed, len(observations) <= size)
    gather = Gatherer(
        answer, space.shown, categories_in(space), output.checkpoints.within(identity_of(identity))
    )
    result = Result(gather(executor, "Conditioning", observations, size), contents.simulated, record)
    if job:
        add_predictive_checks(executor, job, result, observations, options.predictive)
    result = presentation(executor, result, output.checkpoints)
    result.importance = contents.importance
    output.publish(result, report=options.report)
    return result
