"""Posteriors from a table that exists, written to a folder."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from hpcabc.cluster.executor import Executor
from hpcabc.errors import InputError
from hpcabc.fitting.batches import Batches
from hpcabc.fitting.posteriors import infer_posteriors
from hpcabc.fitting.presenting import Presentation
from hpcabc.fitting.reference import Reference, observations_for, open_reference
from hpcabc.fitting.reweighting import reweighting_for
from hpcabc.fitting.summarising import with_lengths
from hpcabc.fitting.table_fit import parameter_space
from hpcabc.formats.observations import observation_identity
from hpcabc.job.loading import Job
from hpcabc.job.options import InferenceOptions
from hpcabc.priors.derived import split_off_formulas
from hpcabc.priors.prior import Prior
from hpcabc.priors.ratio import PriorRatio
from hpcabc.results.output import Output
from hpcabc.results.result import Result
from hpcabc.selection.survey import survey
from hpcabc.simulation.observed import given_or_of_job
from hpcabc.simulation.predictive import add_predictive_checks
from hpcabc.simulation.provenance import as_stored_in, check_same_model


def _under_new_prior(executor: Executor, reference: Reference, options: InferenceOptions) -> Reference:
    if reference.prior is None:
        raise InputError(
            "--new-prior needs the prior that made this table, which has none recorded. Add --prior."
        )
    if reference.round > 1:
        raise InputError(
            "A later round's table covers only part of its prior. Use --new-prior with the first round's."
        )
    ratio = PriorRatio(reference.prior, options.new_prior)
    with Batches(executor, reference.source, options.scheduler).scanning() as scheduler:
        layout = reference.layout
        found = survey(with_lengths(reference.source, layout) if layout else reference.source, scheduler)
    reweighting = reweighting_for(ratio, reference.source, found, filtered=bool(options.where))
    if not reweighting.effective_rows:
        raise InputError("Next to no row of the table lies within the new prior. Simulate a table under it.")
    source, warnings = reweighting.source(reference.source), reference.warnings + reweighting.warnings
    return replace(reference, source=source, prior=ratio.for_rows, warnings=warnings, reweighting=reweighting)


def infer(
    executor: Executor,
    data: Any,
    observed: Any,
    options: InferenceOptions,
    output: Output,
    parameters: Sequence[str],
    prior: Prior | None,
    job: Job | None,
) -> Result:
    """`job` supplies a prior, an observation, and the simulator for a posterior predictive check."""
    if job and job.file.model.structure:
        options = options.updated({"structure": job.file.model.structure | options.structure})
    given = prior or (job.prior if job else None)
    reference, formulas = open_reference(data, parameters, options, given), dict[str, str]()
    names = reference.source.parameter_names
    if given:
        fitted, formulas = split_off_formulas(given, names)
        reference, job = replace(reference, prior=fitted), job and job.for_parameters(names)
    presentation = Presentation.checked(options, names, reference.prior, formulas)
    if options.round_count > reference.round:
        raise InputError(
            "Further rounds need new simulations, which infer cannot make. Use `hpcabc run JOB --table "
            "TABLE`, or one round (nch)."
        )
    if job and reference.descriptions[0].get("path"):
        job = as_stored_in(job, check_same_model(data, job))
    elif job:
        job = job.for_statistics(reference.stored_statistics)
    parameter_space(reference.source.parameter_names, reference.prior, options)
    observed = given_or_of_job(observed, job, options)
    observations = observations_for(observed, reference.stored_statistics, reference.structure, options)
    reference.check_made_for(observations)
    if options.new_prior is not None:
        reference = _under_new_prior(executor, reference, options)
    identity = {"table": reference.source.identity, "observations": observation_identity(observations)}
    priors = {
        "prior": prior and split_off_formulas(prior, names)[0].section,
        "prior of the job": job and job.prior.section,
    }
    output.claim({**identity, **priors, "options": options.identity})
    result = infer_posteriors(executor, reference, observations, options, output.checkpoints)
    if job:
        add_predictive_checks(executor, job, result, observations, options.predictive)
    result = presentation.over(result.record.labels)(executor, result, output.checkpoints)
    output.publish(result, report=options.report)
    return result
