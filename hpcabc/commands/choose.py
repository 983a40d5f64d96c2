"""Model choice: probabilities and Bayes factors, from several tables or from one with labels."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcabc import stopping, weighted
from hpcabc.cluster.scheduling import Scheduler
from hpcabc.cluster.world import NOT_ROOT, World
from hpcabc.diagnostics.fit import GoodnessOfFit, RangeCheck, misfit_warning
from hpcabc.diagnostics.table_checks import failure_warning
from hpcabc.errors import InputError, listing, suggestion
from hpcabc.fitting.batches import Fits, run_fits
from hpcabc.fitting.estimator import generator_for
from hpcabc.fitting.models import Tables, open_models
from hpcabc.fitting.reference import (
    Reference,
    kept_count,
    scanning,
    settings_of,
)
from hpcabc.formats.observations import Observation, observation_identity, read_observations
from hpcabc.inference.adjustment import rows_needed, too_few_rows
from hpcabc.inference.classes import class_probabilities
from hpcabc.inference.threads import serial_libraries
from hpcabc.job.options import ChoiceOptions
from hpcabc.results.output import Output
from hpcabc.results.result import Choice
from hpcabc.rows import Array
from hpcabc.selection.nearest import (
    Metric,
    Neighbourhood,
    observations_per_scan,
    rounded_like,
    select_nearest,
)
from hpcabc.selection.survey import Survey, survey

PSEUDO_OBSERVATIONS = 100  # of each model, by default


def _prior_probabilities(given: Mapping[str, float], models: list[str]) -> Array:
    for name in given:
        if name not in models:
            raise InputError(
                f"A prior probability is given for the unknown model '{name}'. {suggestion(name, models)}"
            )
    if given and (missing := [name for name in models if name not in given]):
        raise InputError(f"Give a prior probability for {listing(missing)} too, or for no model.")
    shares = np.array([given.get(name, 1.0) for name in models])
    return shares / shares.sum()


@dataclass(frozen=True)
class _Item:
    observation: Observation
    row: int | None = None  # a pseudo-observation's own, which is left out
    model: int = 0


@dataclass(frozen=True)
class _Chooser:
    options: ChoiceOptions
    models: list[str]
    prior: Array
    rows: Array  # usable, of each model
    size: int
    dtype: str
    range_check: RangeCheck
    goodness: dict[str, GoodnessOfFit]
    warnings: list[str]

    def __call__(self, item: _Item, pool: Neighbourhood) -> dict[str, Any]:
        near = pool.narrowed(self.size, self.options.chosen_kernel, among=pool.kept.rows != item.row)
        observed, kept = rounded_like(item.observation.values, self.dtype), near.kept
        with stopping.interruptible(), serial_libraries():
            rng = generator_for(self.options.seed or 0, observed)
            data = (kept.models, len(self.models), kept.statistics, near.weights, observed)
            shares = class_probabilities(*data, method=self.options.method, options=self.options, rng=rng)
        # Dividing by the tables' sizes leaves the evidence, whatever those sizes are.
        evidence = shares / self.rows
        probabilities = dict(
            zip(self.models, (evidence * self.prior / (evidence @ self.prior)).tolist(), strict=True)
        )
        entry = {
            "name": item.observation.name,
            "method": self.options.method,
            "kept": len(kept),
            "models": probabilities,
        }
        if item.row is not None:
            return entry
        by_name = dict(zip(self.models, evidence.tolist(), strict=True))
        counts = dict(
            zip(
                self.models,
                np.bincount(kept.models, near.weights > 0, len(self.models)).astype(int).tolist(),
                strict=True,
            )
        )
        fits = {name: test(observed) for name, test in self.goodness.items()}
        return entry | {
            "effective_sample_size": weighted.effective_size(near.weights),
            "warnings": self._warnings(
                observed, near, counts, fits, max(probabilities, key=lambda name: probabilities[name])
            ),
            "parameters": {},
            "bayes_factors": {
                a: {b: by_name[a] / by_name[b] if by_name[b] else None for b in by_name} for a in by_name
            },
            "kept_by_model": counts,
            "goodness_of_fit": fits,
            "observed": dict(zip(self.range_check.names, item.observation.values.tolist(), strict=True)),
        }

    def _warnings(
        self, observed: Array, near: Neighbourhood, counts: dict[str, int], fits: dict[str, Any], best: str
    ) -> list[str]:
        warnings = self.range_check(observed, near.kept.statistics, self.options.method != "rejection")
        if best in fits:
            warnings += misfit_warning(fits[best], f"Even the most probable model, {best},")
        for name, count in counts.items():
            if count < 10:
                effect = (
                    "is reported as 0, but may only be small"
                    if not count
                    else "and its Bayes factors are rough"
                )
                warnings.append(
                    f"The model {name} has {count or 'no'} kept rows, so its probability {effect}. "
                    "Keep more rows to measure it."
                )
        return [*warnings, *self.warnings]


def _pseudo_observations(found: Survey, models: list[str], per_model: int, seed: int) -> list[_Item]:
    sample = found.sample.usable()
    sample = sample.take(generator_for(seed).permutation(len(sample)))
    picked = [
        place for model in range(len(models)) for place in np.flatnonzero(sample.models == model)[:per_model]
    ]
    return [
        _Item(
            Observation("", sample.statistics[at].astype(float)), int(sample.rows[at]), int(sample.models[at])
        )
        for at in picked
    ]


def _confusion(models: list[str], items: list[_Item], entries: list[dict[str, Any]]) -> dict[str, Any]:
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


def _prepare_chooser(reference: Reference, found: Survey, options: ChoiceOptions) -> _Chooser:
    source = reference.source
    models, names = source.model_names, source.statistic_names
    if empty := [name for name, rows in zip(models, found.succeeded, strict=True) if not rows]:
        raise InputError(
            f"No usable row is left of the model {listing(empty)}. Check --where and --statistics."
        )
    size = kept_count(options, options.method, found.usable, len(names))
    if size < rows_needed(options.method, len(names)):
        raise too_few_rows(options.method, size, len(names))
    warnings = [*reference.warnings, *failure_warning(found, [])]
    if np.ptp(failing := 1 - found.succeeded / found.attempted) > 0.02:
        rates = listing(f"{name} {rate:.0%}" for name, rate in zip(models, failing, strict=True))
        warnings.append(
            f"The models fail at different rates ({rates}). Each is judged on its successful rows alone."
        )
    sample = found.sample.usable()
    samples = {name: sample.statistics[sample.models == code] for code, name in enumerate(models)}
    goodness = {name: GoodnessOfFit(values, names) for name, values in samples.items() if len(values) >= 30}
    prior = _prior_probabilities(options.model_prior, models)
    return _Chooser(
        options,
        models,
        prior,
        found.succeeded,
        size,
        source.dtype,
        RangeCheck(names, found.statistic_range),
        goodness,
        warnings,
    )


def choose(
    world: World,
    tables: Tables,
    observed: Any,
    options: ChoiceOptions,
    output: Output,
    *,
    per_model: int = 0,
    overwrite: bool = False,
) -> Choice:
    """With `per_model` pseudo-observations from each model, also a cross-validated confusion matrix."""

    def check() -> tuple[Reference, list[Observation]]:
        reference = open_models(tables, options)
        _prior_probabilities(options.model_prior, reference.source.model_names)
        if observed is None and not per_model:
            raise InputError(
                "Give --observed, or --validate to see only how well the models can be told apart."
            )
        observations = (
            [] if observed is None else read_observations(observed, reference.source.statistic_names)
        )
        identity = {
            "tables": [reference.source.identity, reference.source.model_names],
            "observations": observation_identity(observations),
        }
        output.claim({**identity, "options": ["choose", options.identity(), per_model]}, overwrite=overwrite)
        return reference, observations

    reference, observations = world.on_root(check) or NOT_ROOT

    def prepare(scheduler: Scheduler) -> Fits[dict[str, Any]]:
        source, found = reference.source, survey(reference.source, scheduler)
        chooser = _prepare_chooser(reference, found, options)
        items = [_Item(one) for one in observations if not one.problem]
        items += _pseudo_observations(found, source.model_names, per_model, options.seed or 0)

        def select(scheduler: Scheduler, batch: list[_Item]) -> list[Neighbourhood]:
            values = np.array([item.observation.values for item in batch])
            return select_nearest(
                source, scheduler, Metric(found.scale), values, chooser.size + 1, options.chosen_kernel
            )

        checkpoints = output.checkpoints.within(
            [
                source.identity,
                source.model_names,
                options.identity(),
                observation_identity(observations),
                per_model,
            ]
        )
        per_scan = observations_per_scan(source, chooser.size)
        return Fits(
            "Choosing",
            source,
            items,
            per_scan,
            select,
            chooser,
            checkpoints,
            lambda entry: json.dumps(entry).encode(),
            json.loads,
        )

    fits = scanning(world, options, lambda: reference.source, prepare)
    entries = run_fits(world, options, fits)

    def finish() -> Choice:
        made = iter(entries)
        unusable: dict[str, Any] = {
            "method": options.method,
            "kept": 0,
            "effective_sample_size": 0.0,
            "parameters": {},
            "models": {},
        }
        answers = [
            {"name": one.name, **unusable, "warnings": [one.problem], "error": one.problem}
            if one.problem
            else next(made)
            for one in observations
        ]
        pseudo = [item for item in fits.items if item.row is not None]
        confusion = _confusion(reference.source.model_names, pseudo, list(made)) if pseudo else None
        choice = Choice(answers, settings_of("choose", options, reference, options.seed or 0), confusion)
        output.publish(choice, report=options.report)
        return choice

    return world.on_root(finish)
