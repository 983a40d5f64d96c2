"""Posteriors from a reference table, one for each observation."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hpcabc.cluster.executor import Executor
from hpcabc.cluster.scheduling import Scheduler
from hpcabc.diagnostics.fit_error import FitError
from hpcabc.diagnostics.table_checks import table_warnings
from hpcabc.errors import InputError, log
from hpcabc.fitting.assessment import Assessor
from hpcabc.fitting.batches import Batches, SavedFit
from hpcabc.fitting.estimator import Estimator, generator_for, prepare_estimator, thorough_fits
from hpcabc.fitting.learning import Learner
from hpcabc.fitting.reference import Reference
from hpcabc.formats.observations import Observation
from hpcabc.job.options import InferenceOptions
from hpcabc.regression.draws import equal_draws
from hpcabc.results.output import Checkpoints
from hpcabc.results.posterior import Posterior, Simulated
from hpcabc.results.record import FitRecord
from hpcabc.results.result import Result
from hpcabc.rows import Array
from hpcabc.selection.nearest import Neighbourhood, observations_per_scan, rounded_like
from hpcabc.selection.source import Source
from hpcabc.selection.survey import Survey, survey
from hpcabc.threads import serial_libraries

_PLOTTED_ROWS = 2000
_PLOTTED_VALUES = 500_000


def _compact(residuals: Array) -> Array:
    """Half the bytes, unless their squares would then overflow."""
    return residuals if (np.abs(residuals) > 1e15).any() else residuals.astype(np.float32)


class _PosteriorMaker:
    """An estimate with its draws and all that must be said of it."""

    def __init__(
        self, estimator: Estimator, reference: Reference, found: Survey, options: InferenceOptions
    ) -> None:
        source = reference.source
        self.estimator, self.draws, self.dtype = estimator, options.draws, source.dtype
        self.origins = replace(reference, source=replace(source, units=[])).origins  # light enough to send
        self.statistic_names = names = source.statistic_names
        self.judge = Assessor(estimator, found, reference, steered=options.steered)
        self.reweighting = reference.reweighting
        found_here = table_warnings(found, source.parameter_names, names, whole_prior=reference.round == 1)
        self.table_warnings = reference.warnings + found_here

    def select(self, source: Source, scheduler: Scheduler, batch: list[Observation]) -> list[Neighbourhood]:
        return self.estimator.select(source, scheduler, np.array([one.values for one in batch]))

    def __call__(self, observation: Observation, pool: Neighbourhood) -> Posterior:
        method, space = self.estimator.method.name, self.estimator.space
        observed = rounded_like(observation.values, self.dtype)
        try:
            estimate = self.estimator(observed, pool)
            if self.reweighting:
                estimate = replace(estimate, adjusted=self.reweighting(estimate.adjusted, space.names))
        except InputError as error:
            return Posterior.failed(observation.name, method, space.shown, str(error))
        near, adjusted = estimate.near, estimate.adjusted
        weights = adjusted.weights / adjusted.weights.sum()
        with serial_libraries():
            rng = generator_for(self.estimator.seed, observed, 1)
            draws = equal_draws(adjusted.values, weights, self.draws, space, rng, adjusted.redraw)
            warnings, details = self.judge(observed, pool, estimate)
        details["radius"] = float(near.distances.max())
        if self.reweighting:
            details["new_prior"] = self.reweighting.stored()
        if estimate.choice:
            details["auto"] = estimate.choice
        (rounds, rows), shown = self.origins(near.kept.rows), slice(len(space.shown))
        posterior = Posterior(
            observation.name,
            method,
            space.shown,
            dict(zip(self.statistic_names, observation.values.tolist(), strict=True)),
            space.rounded_off(adjusted.values),
            near.kept.parameters[:, shown].astype(float),
            _compact(adjusted.residuals[:, shown]),
            weights,
            near.distances,
            rows,
            rounds,
            space.rounded_off(draws),
            [],
            details,
            {
                name: [[*pair] for pair in zip(v.codes.tolist(), v.values, strict=True)]
                for name, v in space.categorical.items()
            },
        )
        posterior.warn(*warnings, *self.table_warnings)
        return posterior


def _most_doubtful(posteriors: list[Posterior], count: int) -> list[int]:
    doubts = {place: one.details.get("auto", {}).get("doubt") for place, one in enumerate(posteriors)}
    needs = {place: FitError(**doubt).need for place, doubt in doubts.items() if doubt}
    return sorted(needs, key=lambda place: -needs[place])[:count]


def infer_posteriors(
    executor: Executor,
    reference: Reference,
    observations: Sequence[Observation],
    options: InferenceOptions,
    checkpoints: Checkpoints,
) -> Result:
    source, good = reference.source, [one for one in observations if not one.problem]
    batches, names = Batches(executor, source, options.scheduler), source.statistic_names
    with batches.scanning() as scheduler:
        log.info(f"Scanning {source.rows:,} rows with Dask, for the scales and the nearest rows")
        found = survey(source, scheduler)
    estimator = prepare_estimator(reference, found, options, len(good))
    estimator = Learner(batches, reference, found, checkpoints).teach(estimator, options)
    with serial_libraries():
        maker = _PosteriorMaker(estimator, reference, found, options)
    per_scan = observations_per_scan(source, estimator.size)

    def fit(what: str, some: list[Observation]) -> list[Posterior]:
        saved = SavedFit(
            maker,
            checkpoints.within(reference, options, good, what),
            Posterior.to_bytes,
            Posterior.from_bytes,
        )
        return batches.fit(what, some, maker.select, per_scan, saved)

    fitted = fit("Fitting observations", good)
    if not estimator.thorough and (doubtful := _most_doubtful(fitted, thorough_fits(options.budget))):
        maker.estimator = replace(estimator, thorough=True)
        again = fit("Fitting doubtful observations anew", [good[place] for place in doubtful])
        for place, posterior in zip(doubtful, again, strict=True):
            fitted[place] = posterior
    if all(posterior.error for posterior in fitted):
        raise InputError(fitted[0].error)

    made, parameters = iter(fitted), estimator.space.shown
    posteriors = [
        Posterior.failed(one.name, options.method, parameters, one.problem) if one.problem else next(made)
        for one in observations
    ]
    shown = found.sample.usable().take(slice(max(100, min(_PLOTTED_ROWS, _PLOTTED_VALUES // len(names)))))
    record = FitRecord(
        **vars(reference.record("infer", options)),
        usable_rows=found.usable,
        failed_rows=found.failed,
        table_warnings=list(map(str, maker.table_warnings)),
        fitted_statistics=[names[place] for place in estimator.statistic_columns],
    )
    simulated = Simulated(names, shown.parameters[:, estimator.parameter_columns], shown.statistics)
    return Result(posteriors, simulated, record)
