"""Cross-validation: rows of the table stand in as observations, each left out of its own fit."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from hpcabc.cautions import Caution, as_stored
from hpcabc.cluster.executor import Executor
from hpcabc.cluster.scheduling import Scheduler
from hpcabc.diagnostics.calibration import CALIBRATED, assess, recommend, score_posterior
from hpcabc.diagnostics.table_checks import table_warnings
from hpcabc.errors import InputError
from hpcabc.fitting.compressing import is_compressed
from hpcabc.fitting.gaps import Gaps
from hpcabc.fitting.preparing import Prepared, Preparer
from hpcabc.fitting.reference import observations_for, open_reference
from hpcabc.fitting.table_fit import Setup, TableFit, set_up
from hpcabc.fitting.targets import Target
from hpcabc.fitting.training import train
from hpcabc.formats.observations import observation_identity
from hpcabc.job.options import InferenceOptions
from hpcabc.methods.method import Outcomes
from hpcabc.priors.prior import Prior
from hpcabc.results.output import Output
from hpcabc.results.record import ValidationRecord
from hpcabc.results.result import Validation
from hpcabc.rows import Array
from hpcabc.selection.nearest import select_nearest
from hpcabc.selection.records import Chunk, Neighbourhood, Survey
from hpcabc.selection.source import Source
from hpcabc.selection.survey import random_rows
from hpcabc.summaries.distance import Metric
from hpcabc.tasks import generator_for

DEFAULT_METHODS = ("rejection", "loclinear", "nch", InferenceOptions.method)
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
    if options.together:
        raise InputError("validate tests one row at a time. Drop together.")
    if options.robust:
        raise InputError(
            "validate tests rows that the model made, so it has nothing to set aside. Drop robust."
        )
    return candidates


def _score(
    fits: list[TableFit], item: tuple[Chunk, Outcomes | None], *pools: Neighbourhood
) -> list[Array | str]:
    """For each candidate, `score_posterior`'s table; or the reason why there was no posterior."""
    case, outcomes = item
    observed, scores = case.statistics[0].astype(float), list[Array | str]()
    for fit, pool in zip(fits, pools, strict=True):
        setup = fit.setup
        others = pool.narrowed(setup.size, fit.selection.kernel, among=pool.kept.rows != case.rows[0])
        try:
            adjusted = fit(observed, others, outcomes).adjusted
        except InputError as error:
            scores.append(str(error))
            continue
        truth, rng = setup.columns(case).parameters[0].astype(float), generator_for(setup.seed, case.rows)
        scores.append(score_posterior(adjusted.values, adjusted.weights, truth, rng))
    return scores


def _pick_cases(
    source: Source, found: Survey, scheduler: Scheduler, count: int, near: list[Target], seed: int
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


def _summarise(setup: Setup, scores: list[Any], found: Survey) -> tuple[dict[str, Any], list[Caution]]:
    options, errors = setup.options, [one for one in scores if isinstance(one, str)]
    if len(scores) - len(errors) < _LEAST_PSEUDO_OBSERVATIONS:
        raise InputError(errors[0])
    table = np.array([one for one in scores if not isinstance(one, str)])
    prior = found.sample.usable().parameters[:, setup.columns.parameters].astype(float)
    varying = np.flatnonzero(np.ptp(prior, axis=0) > 0)
    if not len(varying):
        raise InputError(
            "No parameter varies in this table, so there is nothing to validate. Check the prior."
        )
    parameters = {
        setup.columns.space.names[at]: assess(table[:, :, at], prior[:, at].std(), len(varying))
        for at in varying
    }
    candidate = {
        "method": options.method,
        "kept": setup.size,
        "tolerance": options.tolerance or setup.size / found.usable,
        "default_size": not options.fixed_size,
        "pseudo_observations": len(table),
        "calibrated": all(one["verdict"] == CALIBRATED for one in parameters.values()),
        "parameters": parameters,
    }
    return candidate, [
        Caution("failed_fits", method=options.method, count=len(errors), problem=errors[0])
    ] if errors else []


def _tested(
    prepared: Prepared, candidates: list[InferenceOptions], rows: Chunk, output: Output
) -> list[tuple[dict[str, Any], list[Caution]]]:
    table, summarised = prepared.fitted, prepared.summarised
    if prepared.compression:
        components = prepared.compression(rows.clipped().statistics, rows.rows)
        rows = replace(rows, statistics=components.astype(rows.statistics.dtype))
    setups = [set_up(table.reference, table.found, one, spare=1) for one in candidates]
    fits = [train(one, prepared, output.checkpoints, rows.rows) for one in setups]
    selections = [replace(one.selection, size=one.setup.size + 1) for one in fits]
    data = summarised and summarised.data_of(table.batches, rows.rows)
    cases = [
        (rows.take(at), data and Outcomes(data.take(at), rows.statistics[at].astype(float), True))
        for at in (slice(at, at + 1) for at in range(len(rows)))
    ]
    saved = output.checkpoints.within(table.reference, candidates, rows)
    scores = table.batches.fit(
        "Validating", partial(_score, fits), cases, [*rows.statistics], selections, saved
    )
    return [_summarise(one, [row[at] for row in scores], table.found) for at, one in enumerate(setups)]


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
    source = reference.source
    near = (
        []
        if observed is None
        else observations_for(observed, reference.stored_statistics, reference.structure, options)
    )
    if len(near) > 1:
        raise InputError(f"validate works near one observation, and there are {len(near)}. Give one.")
    reference.check_made_for(near)
    chosen = ["validate", count, prior and prior.section, *(one.identity for one in candidates)]
    identity = {"table": source.identity, "observations": observation_identity(near), "options": chosen}
    output.claim(identity)

    general = reference.record("validate", options)
    reference, near = Gaps.of(executor, reference, options, cuts=True).fitted_like(near)
    names = reference.source.statistic_names
    preparer = Preparer(executor, options.scheduler)
    start = preparer.summarised(reference, options)
    reference, batches, found = start.fitted.reference, start.fitted.batches, start.fitted.found
    source = reference.source
    centres = [Target.of(one, start.summarised, source.dtype) for one in near]
    with batches.scanning() as scheduler:
        count = min(200, found.usable // 2) if count is None else count
        rows = _pick_cases(source, found, scheduler, count, centres, reference.seed_for(options))
    by_place: dict[int, tuple[dict[str, Any], list[Caution]]] = {}
    for is_wide in {is_compressed(one, found) for one in candidates}:
        alike = {at: one for at, one in enumerate(candidates) if is_compressed(one, found) == is_wide}
        prepared = preparer.compressed(start, alike[min(alike)])
        by_place.update(zip(alike, _tested(prepared, [*alike.values()], rows, output), strict=True))
    summaries = [by_place[place] for place in range(len(candidates))]
    warnings = reference.warnings + table_warnings(found, source.parameter_names, source.statistic_names)
    warnings += [text for _, texts in summaries for text in texts]
    place = near[0].named(names) if near else None
    record = ValidationRecord(**vars(general), near=place)
    assessed = [candidate for candidate, _ in summaries]
    validation = Validation(assessed, recommend(assessed), record=record, **as_stored(warnings))
    output.publish(validation, report=options.report)
    return validation
