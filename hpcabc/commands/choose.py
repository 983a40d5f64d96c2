"""Model choice: probabilities and Bayes factors, from several tables or from one with labels."""

from typing import Any

import numpy as np

from hpcabc import stopping
from hpcabc.cautions import Caution, as_stored
from hpcabc.cluster.allotment import usable_cores
from hpcabc.cluster.executor import Executor
from hpcabc.diagnostics.settling import Verdict
from hpcabc.errors import InputError
from hpcabc.fitting.batches import Batches, Selection
from hpcabc.fitting.gaps import without_shared_gaps
from hpcabc.fitting.models import Tables, open_models
from hpcabc.fitting.reference import kept_count, observations_for
from hpcabc.fitting.summarising import in_summary
from hpcabc.fitting.targets import targets_of
from hpcabc.formats.observations import observation_identity
from hpcabc.job.options import ChoiceOptions
from hpcabc.model_choice import CLASSIFIERS
from hpcabc.model_choice.chooser import Case, ChoiceSetup, Chooser, prior_probabilities, require_rows
from hpcabc.model_choice.groups import groups_of
from hpcabc.results.output import Output
from hpcabc.results.result import Choice
from hpcabc.selection.records import Chunk
from hpcabc.selection.survey import random_rows_by_model, survey
from hpcabc.summaries.gaps import GapCoding
from hpcabc.tasks import generator_for
from hpcabc.threads import allowing_threads, serial_libraries

PSEUDO_OBSERVATIONS = 100  # of each model, by default


def _pseudo_observations(samples: list[Chunk], per_model: int, seed: int) -> list[Case]:
    rng = generator_for(seed)
    sample = Chunk.join([own.take(rng.permutation(len(own))[:per_model]) for own in samples])
    return [
        Case("", values.astype(float), int(row), int(model))
        for values, row, model in zip(sample.statistics, sample.rows, sample.models, strict=True)
    ]


def _confusion(models: list[str], items: list[Case], entries: list[dict[str, Any]]) -> dict[str, Any]:
    """Rows are the true model, and columns the chosen one."""
    counts, sums = np.zeros((len(models), len(models)), int), np.zeros((len(models), len(models)))
    for item, entry in zip(items, entries, strict=True):
        probabilities = np.array(list(entry["models"].values()))
        counts[item.model, probabilities.argmax()] += 1
        sums[item.model] += probabilities
    means = sums / np.maximum(counts.sum(axis=1, keepdims=True), 1)
    return {
        "models": models,
        "counts": counts.tolist(),
        "mean_probabilities": means.tolist(),
        "accuracy": float(np.trace(counts) / counts.sum()),
    }


def choose(
    executor: Executor,
    tables: Tables,
    observed: Any,
    options: ChoiceOptions,
    output: Output,
    per_model: int,
) -> Choice:
    """With `per_model` pseudo-observations from each model, also a cross-validated confusion matrix."""
    reference = open_models(tables, options)
    source, models = reference.source, reference.source.model_names
    prior, groups = prior_probabilities(options.model_prior, models), groups_of(options.group, models)
    if observed is None and not per_model:
        raise InputError("Give --observed, or --validate to see only how well the models can be told apart.")
    given = source.statistic_names
    observations = (
        []
        if observed is None
        else observations_for(observed, reference.stored_statistics, reference.structure, options)
    )
    asked = observation_identity(observations)
    identity = {"tables": [source.identity, models], "observations": asked}
    output.claim({**identity, "options": ["choose", options.identity, per_model]})

    record = reference.record("choose", options)
    missing = [[] if one.problem else one.missing(given) for one in observations]
    reference, observations = without_shared_gaps(reference, observations)
    given = reference.source.statistic_names
    reference, summarised = in_summary(executor, reference, options)
    batches = Batches(executor, source := reference.source, options.scheduler)
    good, problems = targets_of(
        observations, summarised, source.dtype, "Model choice", "Simulate as many records."
    )
    with batches.scanning() as scheduler:
        found = survey(source, scheduler)
        require_rows(found, models)
        samples = random_rows_by_model(source, scheduler)
    classifier, names = options.build(CLASSIFIERS[options.method]), source.statistic_names
    setup = ChoiceSetup(
        classifier,
        options.kernel or classifier.default_kernel,
        kept_count(options, classifier, found.usable, 0, len(names)),
        options.fixed_size,
        reference.seed_for(options),
        options.device,
        models,
        prior,
        groups,
        names,
        source.dtype,
        reference.warnings,
        reference.shares_noise,
    )
    with stopping.interruptible(), serial_libraries(), allowing_threads(usable_cores()):
        coding = GapCoding.fit(
            found.sample.usable().clipped().statistics, np.array([one.values for one in good])
        )
        chooser = Chooser(
            setup, found, samples, (summarised.summary.layout, summarised.described) if summarised else None
        )
    pseudo = _pseudo_observations(samples, per_model, setup.seed)
    own = [(one.observation, one.values) for one in good]
    items = [
        *(Case(one.name, values, observed=one.named(given), data=one.data) for one, values in own),
        *pseudo,
    ]
    checkpoints = output.checkpoints.within(reference, options, items)
    selection = Selection(chooser.metric, chooser.range_check.extent, setup.size + 1, setup.kernel, coding)
    made = iter(
        batches.fit("Choosing", chooser, items, [one.values for one in items], [selection], checkpoints)
    )

    nothing: dict[str, Any] = {
        "method": options.method,
        "kept": 0,
        "effective_sample_size": 0.0,
        "parameters": {},
        "models": {},
        **({"groups": {}} if options.group else {}),
        **Verdict(None, "there are no probabilities").stored(),
    }
    answers = [
        {
            "name": one.name,
            **nothing,
            **as_stored([Caution("no_result", problem=problem)]),
            "error": problem,
        }
        if problem
        else next(made)
        for one, problem in zip(observations, problems, strict=True)
    ]
    for answer, names in zip(answers, missing, strict=True):
        added = as_stored([Caution("missing_values")] * bool(names))
        answer |= {"missing": names} | {key: answer[key] + added[key] for key in added}
    confusion = _confusion(models, pseudo, list(made)) if pseudo else None
    choice = Choice(answers, record, confusion, chooser.over_the_table())
    output.publish(choice, report=options.report)
    return choice
