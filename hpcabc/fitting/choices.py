"""The probabilities of models from their tables, for each observation."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from hpcabc import stopping
from hpcabc.cautions import Caution, as_stored, from_stored
from hpcabc.cluster.allotment import usable_cores
from hpcabc.cluster.executor import Executor
from hpcabc.diagnostics.settling import Verdict
from hpcabc.diagnostics.tails import Extent
from hpcabc.errors import listing
from hpcabc.fitting.batches import Batches, Selection
from hpcabc.fitting.gaps import Gaps, missing_values, without_shared_gaps
from hpcabc.fitting.misfits import Finding, FitCheck, lists_of_values, overruled, without_culprits
from hpcabc.fitting.reference import Reference, kept_count
from hpcabc.fitting.summarising import in_summary
from hpcabc.fitting.targets import Target, targets_of
from hpcabc.formats.observations import Observation
from hpcabc.job.options import ChoiceOptions
from hpcabc.model_choice import CLASSIFIERS
from hpcabc.model_choice.chooser import Case, ChoiceSetup, Chooser, prior_probabilities, require_rows
from hpcabc.model_choice.groups import groups_of
from hpcabc.results.output import Checkpoints
from hpcabc.results.result import Choice
from hpcabc.results.tables import probability
from hpcabc.selection.records import Chunk, Survey
from hpcabc.selection.source import Source
from hpcabc.selection.survey import random_rows_by_model, survey
from hpcabc.summaries.gaps import GapCoding
from hpcabc.tasks import generator_for
from hpcabc.threads import allowing_threads, serial_libraries

Entry = dict[str, Any]


def _pseudo_observations(samples: list[Chunk], per_model: int, seed: int) -> list[Case]:
    rng = generator_for(seed)
    sample = Chunk.join([own.take(rng.permutation(len(own))[:per_model]) for own in samples])
    return [
        Case("", values.astype(float), int(row), int(model))
        for values, row, model in zip(sample.statistics, sample.rows, sample.models, strict=True)
    ]


def _confusion(models: list[str], items: list[Case], entries: list[Entry]) -> dict[str, Any]:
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


def _failed(name: str, problem: str, options: ChoiceOptions) -> Entry:
    return {
        "name": name,
        "method": options.method,
        "kept": 0,
        "effective_sample_size": 0.0,
        "parameters": {},
        "models": {},
        **({"groups": {}} if options.group else {}),
        **Verdict(None, "there are no probabilities").stored(),
        **as_stored([Caution("no_result", problem=problem)]),
        "error": problem,
    }


class _Trained(NamedTuple):
    chooser: Chooser
    samples: list[Chunk]
    fit: partial[list[Entry]]  # takes cases


@dataclass
class _Choosing:
    executor: Executor
    options: ChoiceOptions
    checkpoints: Checkpoints
    surveys: dict[str, tuple[Survey, list[Chunk]]] = field(default_factory=dict)

    def survey(self, source: Source) -> tuple[Survey, list[Chunk]]:
        """With random rows of each model."""
        if source.identity not in self.surveys:
            with Batches(self.executor, source, self.options.scheduler).scanning() as scheduler:
                require_rows(found := survey(source, scheduler), source.model_names)
                self.surveys[source.identity] = found, random_rows_by_model(source, scheduler)
        return self.surveys[source.identity]

    def checks(self, gaps: Gaps) -> dict[str, FitCheck]:
        models = (source := gaps.reference.source).model_names
        if sample := gaps.sample:
            return {
                name: FitCheck.of(gaps, sample.take(sample.models == code), None)
                for code, name in enumerate(models)
            }
        found, samples = self.survey(source)
        return {
            name: FitCheck.of(gaps, own, Extent.of(found)) for name, own in zip(models, samples, strict=True)
        }

    def _fit(
        self, reference: Reference, chooser: Chooser, selection: Selection, items: list[Case]
    ) -> list[Entry]:
        batches = Batches(self.executor, reference.source, self.options.scheduler)
        saved = self.checkpoints.within(reference, self.options, items)
        return batches.fit("Choosing", chooser, items, [one.values for one in items], [selection], saved)

    def with_one_training(
        self, reference: Reference, observations: list[Observation]
    ) -> tuple[_Trained, list[Entry | str]]:
        options, given = self.options, reference.source.statistic_names
        reference, summarised = in_summary(self.executor, reference, options)
        source, classifier = reference.source, options.build(CLASSIFIERS[options.method])
        targets = targets_of(
            observations, summarised, source.dtype, "Model choice", "Simulate as many records."
        )
        good, (found, samples) = [one for one in targets if isinstance(one, Target)], self.survey(source)
        setup = ChoiceSetup(
            classifier,
            options.kernel or classifier.default_kernel,
            kept_count(options, classifier, found.usable, 0, len(source.statistic_names)),
            options.fixed_size,
            reference.seed_for(options),
            options.device,
            source.model_names,
            prior_probabilities(options.model_prior, source.model_names),
            groups_of(options.group, source.model_names),
            source.statistic_names,
            source.dtype,
            reference.warnings,
            reference.shares_noise,
            reference.whole_rows,
        )
        with stopping.interruptible(), serial_libraries(), allowing_threads(usable_cores()):
            observed = np.array([one.values for one in good])
            coding = GapCoding.fit(found.sample.usable().clipped().statistics, observed)
            raw = (summarised.summary.layout, summarised.described) if summarised else None
            chooser = Chooser(setup, found, samples, raw)
        selection = Selection(
            chooser.metric, chooser.range_check.extent, setup.size + 1, setup.kernel, coding
        )
        trained = _Trained(chooser, samples, partial(self._fit, reference, chooser, selection))
        items = [
            Case(
                one.observation.name,
                one.values,
                observed=one.observation.named(given),
                data=one.outcomes.data if one.outcomes else None,
            )
            for one in good
        ]
        made = iter(trained.fit(items))
        return trained, [one if isinstance(one, str) else next(made) for one in targets]


def _findings(checks: dict[str, FitCheck], observations: list[Observation]) -> list[dict[str, Finding]]:
    """For each observation, by model. Culprits are searched for only where no model fits."""
    found: list[dict[str, Finding]] = [{} for _ in observations]
    places = [*range(len(observations))]
    for search in (False, True):
        for name, check in checks.items():
            for place, one in zip(
                places, check([observations[at] for at in places], search=search), strict=True
            ):
                found[place] |= {name: one} if one else {}
        places = [
            at
            for at in places
            if len(found[at]) == len(checks) and all(one.names for one in found[at].values())
        ]
    return found


def _of_best_model(findings: dict[str, Finding]) -> Finding | None:
    """The fewest values without which some model fits, if none does with them."""
    if not all(one.names for one in findings.values()):
        return None
    return min(
        (one for one in findings.values() if one.places), key=lambda one: len(one.places), default=None
    )


def _with_misfit(
    entry: Entry, best: str, found: Finding | None, findings: dict[str, Finding], mended: Entry | str | None
) -> Entry:
    effect = ""
    if isinstance(mended, dict):
        old, new = (probability(own["models"][best]) for own in (entry, mended))
        effect = f" Without those values, its probability would move from {old} to {new}."
    if found and (fitting := [name for name, own in findings.items() if not own.names]):
        found, effect = replace(found, places=[]), f" No misfit was found in {listing(fitting)}."
    return overruled(entry, found, f"Even the most probable model, {best},", effect, "choice")


def choose_models(
    executor: Executor,
    reference: Reference,
    observations: Sequence[Observation],
    options: ChoiceOptions,
    checkpoints: Checkpoints,
    per_model: int,
) -> Choice:
    """With `per_model` pseudo-observations from each model, also a cross-validated confusion matrix."""
    record, choosing = reference.record("choose", options), _Choosing(executor, options, checkpoints)
    reference, kept = without_shared_gaps(reference, observations)
    gaps = Gaps.of(executor, reference, options, cuts=True)
    checks, models = choosing.checks(gaps) if kept else {}, reference.source.model_names
    findings = _findings(checks, kept)
    culprits = [_of_best_model(own) for own in findings]
    mended = without_culprits(kept, culprits)
    if options.robust:
        kept = [mended.get(place, one) for place, one in enumerate(kept)]
        if mended:  # once only
            findings = [
                {name: replace(one, places=[]) for name, one in own.items()}
                for own in _findings(checks, kept)
            ]
    first, answers = gaps.answer(kept, choosing.with_one_training)
    others = {} if options.robust else gaps.answer_too(mended, choosing.with_one_training)

    entries = []
    for place, (observation, answer) in enumerate(zip(observations, answers, strict=True)):
        entry = _failed(observation.name, answer, options) if isinstance(answer, str) else answer
        best = max(entry["models"], key=entry["models"].get, default="")
        set_aside = culprits[place] if options.robust and place in mended else None
        left = culprits[place] if place in mended and not set_aside else findings[place].get(best)
        keys, cautions = lists_of_values(
            missing_values(observation, record.statistics, gaps.raw), left, set_aside
        )
        entries.append(entry := entry | keys | as_stored([*from_stored(entry), *cautions]))
        if best:
            entry["observed"] = observation.named(record.statistics)
            entry["goodness_of_fit"] = {name: own.stored() for name, own in findings[place].items()}
            entry |= _with_misfit(entry, best, left, findings[place], others.get(place))
    pseudo = _pseudo_observations(first.samples, per_model, first.chooser.setup.seed)
    confusion = _confusion(models, pseudo, first.fit(pseudo)) if pseudo else None
    return Choice(entries, record, confusion, first.chooser.over_the_table())
