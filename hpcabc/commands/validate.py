"""Cross-validation: rows of the table stand in as observations, each left out of its own fit."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcabc.cautions import Caution, as_stored
from hpcabc.cluster.executor import Executor
from hpcabc.cluster.scheduling import Scheduler
from hpcabc.diagnostics.calibration import CALIBRATED, assess, recommend, score_posterior
from hpcabc.diagnostics.table_checks import table_warnings
from hpcabc.errors import InputError
from hpcabc.fitting.batches import Batches, SavedFit
from hpcabc.fitting.estimator import Estimator, generator_for, prepare_estimator
from hpcabc.fitting.learning import Learner
from hpcabc.fitting.reference import open_reference
from hpcabc.formats.observations import Observation, observation_identity, read_observations
from hpcabc.job.options import InferenceOptions
from hpcabc.priors.prior import Prior
from hpcabc.results.output import Output
from hpcabc.results.record import ValidationRecord
from hpcabc.results.result import Validation
from hpcabc.selection.nearest import Metric, Neighbourhood, observations_per_scan, select_nearest
from hpcabc.selection.source import Chunk, Source
from hpcabc.selection.survey import Survey, random_rows, survey

DEFAULT_METHODS = ("rejection", "loclinear", "nch")
_LEAST_PSEUDO_OBSERVATIONS = 10


def candidate_options(
    options: InferenceOptions, methods: Sequence[str], tolerances: Sequence[float], keeps: Sequence[int]
) -> list[InferenceOptions]:
    sizes: list[dict[str, Any]] = [
        *({"tolerance": value} for value in tolerances),
        *({"keep": value} for value in keeps),
    ]
    candidates = [
        options.updated({"method": method, **size})
        for method in methods or DEFAULT_METHODS
        for size in sizes or [{}]
    ]
    if any(candidate.round_count > 1 for candidate in candidates):
        raise InputError(
            "validate uses one table, so one round. For anch, validate nch on the last round's table."
        )
    if options.new_prior is not None:
        raise InputError("validate tests a table under its own prior. Drop new_prior.")
    return candidates


@dataclass(frozen=True)
class _Judge:
    estimators: list[Estimator]

    def __call__(self, case: Chunk, pools: list[Neighbourhood]) -> list[Any]:
        """For each candidate, `score_posterior`'s table; or the reason why there was no posterior."""
        observed, verdicts = case.statistics[0].astype(float), []
        for estimator, pool in zip(self.estimators, pools, strict=True):
            others = pool.narrowed(estimator.size, estimator.kernel, among=pool.kept.rows != case.rows[0])
            try:
                adjusted = estimator(observed, others).adjusted
            except InputError as error:
                verdicts.append(str(error))
                continue
            truth, rng = (
                estimator.narrow(case).parameters[0].astype(float),
                generator_for(estimator.seed, case.rows),
            )
            verdicts.append(score_posterior(adjusted.values, adjusted.weights, truth, rng).tolist())
        return verdicts

    def select(self, source: Source, scheduler: Scheduler, cases: list[Chunk]) -> list[list[Neighbourhood]]:
        """Candidates that measure distance alike share one scan, at the largest of their sizes."""
        observed = Chunk.join(cases).statistics.astype(float)
        plain = [e for e in self.estimators if not e.metric.projection]
        widest = max(plain, key=lambda estimator: estimator.size, default=None)
        common = widest.select(source, scheduler, observed, spare=1) if widest else []
        found = [
            common if any(e is other for other in plain) else e.select(source, scheduler, observed, spare=1)
            for e in self.estimators
        ]
        return [list(pools) for pools in zip(*found, strict=True)]


def _pick_cases(
    source: Source, found: Survey, scheduler: Scheduler, count: int, near: list[Observation], seed: int
) -> Chunk:
    if not _LEAST_PSEUDO_OBSERVATIONS <= count <= found.usable // 2:
        raise InputError(
            f"{count:,} pseudo-observations cannot be used: give at least {_LEAST_PSEUDO_OBSERVATIONS}, and "
            f"at most half of the {found.usable:,} usable rows."
        )
    if near:
        # Chosen by their statistics alone, so a correct posterior still has uniform ranks.
        pool = max(count, min(5 * count, found.usable // 100))
        rows = select_nearest(source, scheduler, Metric(found.scale), near[0].values[None], pool, "uniform")[
            0
        ].kept
    elif len(rows := found.sample.usable()) < count:
        rows = random_rows(
            source, scheduler, 2 * count * (found.usable + found.failed) // found.usable
        ).usable()
    return rows.take(generator_for(seed).permutation(len(rows))[:count])


def _summarise(
    estimator: Estimator, options: InferenceOptions, verdicts: list[Any], found: Survey
) -> tuple[dict[str, Any], list[Caution]]:
    errors = [verdict for verdict in verdicts if isinstance(verdict, str)]
    if len(verdicts) - len(errors) < _LEAST_PSEUDO_OBSERVATIONS:
        raise InputError(errors[0])
    table = np.array([verdict for verdict in verdicts if not isinstance(verdict, str)])
    prior = found.sample.usable().parameters[:, estimator.parameter_columns].astype(float)
    varying = np.flatnonzero(np.ptp(prior, axis=0) > 0)
    if not len(varying):
        raise InputError(
            "No parameter varies in this table, so there is nothing to validate. Check the prior."
        )
    parameters = {
        estimator.space.names[at]: assess(table[:, :, at], prior[:, at].std(), len(varying)) for at in varying
    }
    candidate = {
        "method": options.method,
        "kept": estimator.size,
        "tolerance": options.tolerance or estimator.size / found.usable,
        "default_size": not options.fixed_size,
        "pseudo_observations": len(table),
        "calibrated": all(one["verdict"] == CALIBRATED for one in parameters.values()),
        "parameters": parameters,
    }
    return candidate, [
        Caution("failed_fits", method=options.method, count=len(errors), problem=errors[0])
    ] if errors else []


def validate(
    executor: Executor,
    data: Any,
    candidates: list[InferenceOptions],
    output: Output,
    count: int | None,
    observed: Any,
    parameters: Sequence[str] | None,
    prior: Prior | None,
) -> Validation:
    """Over the whole prior, or near `observed`."""
    options = candidates[0]
    reference = open_reference(data, parameters, options, prior)
    source, names = reference.source, reference.source.statistic_names
    near = [] if observed is None else read_observations(observed, names, candidates[0].encoding)
    if len(near) > 1:
        raise InputError(f"validate works near one observation, and there are {len(near)}. Give one.")
    reference.check_made_for(near)
    chosen = ["validate", count, prior and prior.section, *(one.identity for one in candidates)]
    identity = {"table": source.identity, "observations": observation_identity(near), "options": chosen}
    output.claim(identity)

    batches = Batches(executor, source, options.scheduler)
    with batches.scanning() as scheduler:
        found = survey(source, scheduler)
        count = min(200, found.usable // 2) if count is None else count
        rows = _pick_cases(source, found, scheduler, count, near, reference.seed_for(options))
    learner = Learner(batches, reference, found, output.checkpoints)
    estimators = [prepare_estimator(reference, found, one, len(rows), spare=1) for one in candidates]
    estimators = [learner.teach(*pair, rows.rows) for pair in zip(estimators, candidates, strict=True)]
    judge, cases = _Judge(estimators), [rows.take(slice(at, at + 1)) for at in range(len(rows))]
    per_scan = observations_per_scan(source, sum(one.size for one in estimators))
    saved = SavedFit(judge, output.checkpoints.within(reference, candidates, rows))
    verdicts = batches.fit("Validating", cases, judge.select, per_scan, saved)

    summaries = [
        _summarise(one, candidates[at], [row[at] for row in verdicts], found)
        for at, one in enumerate(estimators)
    ]
    warnings = reference.warnings + table_warnings(found, source.parameter_names, names)
    warnings += [text for _, texts in summaries for text in texts]
    place = dict(zip(names, near[0].values.tolist(), strict=True)) if near else None
    record = ValidationRecord(**vars(reference.record("validate", options)), near=place)
    assessed = [candidate for candidate, _ in summaries]
    validation = Validation(assessed, recommend(assessed), record=record, **as_stored(warnings))
    output.publish(validation, report=options.report)
    return validation
