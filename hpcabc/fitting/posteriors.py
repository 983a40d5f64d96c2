"""Posteriors from a reference table, one for each observation."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcabc import weighted
from hpcabc.cluster.scheduling import Scheduler
from hpcabc.cluster.world import NOT_ROOT, World
from hpcabc.diagnostics.fit import GoodnessOfFit, RangeCheck, misfit_warning
from hpcabc.diagnostics.table_checks import table_warnings
from hpcabc.errors import InputError, listing
from hpcabc.fitting.batches import Fits, run_fits
from hpcabc.fitting.estimator import (
    Estimate,
    Estimator,
    Pools,
    generator_for,
    prepare_estimator,
)
from hpcabc.fitting.reference import Reference, scanning, settings_of
from hpcabc.formats.observations import Observation, observation_identity
from hpcabc.inference.draws import equal_draws
from hpcabc.inference.threads import serial_libraries
from hpcabc.job.options import InferenceOptions
from hpcabc.results.output import Checkpoints
from hpcabc.results.posterior import Posterior
from hpcabc.results.result import Result, Simulated
from hpcabc.rows import Array
from hpcabc.selection.nearest import observations_per_scan, rounded_like
from hpcabc.selection.survey import survey

_FEW_EFFECTIVE_ROWS = 50
_PLOTTED_ROWS = 2000
_PLOTTED_VALUES = 500_000


@dataclass(frozen=True)
class _PosteriorMaker:
    """An estimate with its draws and all that must be said of it."""

    estimator: Estimator
    statistic_names: list[str]
    dtype: str
    round: int
    parameter_range: Array
    range_check: RangeCheck
    goodness: GoodnessOfFit | None
    table_warnings: list[str]

    def __call__(self, observation: Observation, pools: Pools) -> Posterior:
        options, space = self.estimator.options, self.estimator.space
        observed = rounded_like(observation.values, self.dtype)
        try:
            estimate = self.estimator(observed, pools)
        except InputError as error:
            return Posterior.failed(observation.name, options.method, space.names, str(error))
        near, adjusted = estimate.near, estimate.adjusted
        weights = adjusted.weights / adjusted.weights.sum()
        details: dict[str, Any] = {"radius": float(near.distances.max())}
        with serial_libraries():
            draws = equal_draws(
                adjusted.values,
                weights,
                options.draws,
                space,
                generator_for(self.estimator.seed, observed, 1),
                adjusted.redraw,
            )
            if self.goodness:
                details["goodness_of_fit"] = self.goodness(observed)
        if estimate.choice:
            details["auto"] = estimate.choice
        return Posterior(
            observation.name,
            options.method,
            space.names,
            dict(zip(self.statistic_names, observation.values.tolist(), strict=True)),
            adjusted.values,
            near.kept.parameters.astype(float),
            adjusted.residuals.astype(np.float32),
            weights,
            near.distances,
            near.kept.rows,
            np.full(len(weights), self.round, np.int16),
            draws,
            [*self._warnings(observed, pools, estimate, details), *self.table_warnings],
            details,
            {
                name: [[*pair] for pair in zip(v.codes.tolist(), v.values, strict=True)]
                for name, v in space.categorical.items()
            },
        )

    def _warnings(
        self, observed: Array, pools: Pools, estimate: Estimate, details: dict[str, Any]
    ) -> list[str]:
        adjusted, space = estimate.adjusted, self.estimator.space
        pool = next(iter(pools.values())).kept
        was_adjusted = not np.isnan(adjusted.residuals).all()
        warnings = self.range_check(observed, pool.statistics, was_adjusted)
        if not warnings and self.goodness:
            warnings += misfit_warning(details["goodness_of_fit"])
        warnings += adjusted.warnings
        if (effective := weighted.effective_size(adjusted.weights)) < _FEW_EFFECTIVE_ROWS:
            warnings.append(
                f"The posterior rests on an effective {effective:.0f} rows, so its quantiles are noisy. "
                "Keep more rows, or simulate more."
            )
        low, high = self.parameter_range
        beyond = np.average(
            (adjusted.values < low) | (adjusted.values > high), axis=0, weights=adjusted.weights
        )
        if strays := [
            f"{name} ({share:.1%})"
            for name, share in zip(space.names, beyond, strict=True)
            if share > 0 and not space.is_bounded(name)
        ]:
            warnings.append(
                f"Adjusted values leave the table's range of {listing(strays)}, and no prior is known. "
                "Give --bounds or --transform, or import the table with --prior."
            )
        return warnings


def infer_posteriors(
    world: World,
    reference: Reference,
    observations: Sequence[Observation],
    options: InferenceOptions,
    checkpoints: Checkpoints,
) -> Result:
    """Collective. Only rank 0 needs `reference` and `observations`, and only it gets the result."""

    def prepare(scheduler: Scheduler) -> tuple[Fits[Posterior], Result]:
        source, good = reference.source, [one for one in observations if not one.problem]
        found = survey(source, scheduler)
        estimator = prepare_estimator(reference, found, options, scheduler, len(good))
        sample, names = found.sample.usable(), source.statistic_names
        warnings = [
            *reference.warnings,
            *table_warnings(found, source.parameter_names, names, whole_prior=reference.round == 1),
        ]
        maker = _PosteriorMaker(
            estimator,
            names,
            source.dtype,
            reference.round,
            found.parameter_range[:, estimator.parameter_columns],
            RangeCheck(names, found.statistic_range),
            GoodnessOfFit(sample.statistics, names) if len(sample) >= 30 else None,
            warnings,
        )
        fits = Fits(
            "Fitting observations",
            source,
            good,
            observations_per_scan(source, estimator.size * len(estimator.metrics)),
            lambda scheduler, batch: estimator.select(
                source, scheduler, np.array([one.values for one in batch])
            ),
            maker,
            checkpoints.within([source.identity, options.identity(), observation_identity(good)]),
            Posterior.to_bytes,
            Posterior.from_bytes,
        )
        shown = sample.take(slice(max(100, min(_PLOTTED_ROWS, _PLOTTED_VALUES // len(names)))))
        settings = settings_of("infer", options, reference, estimator.seed)
        settings |= {"usable_rows": found.usable, "failed_rows": found.failed, "table_warnings": warnings}
        settings["fitted_statistics"] = [names[place] for place in estimator.statistic_columns]
        return fits, Result(
            [], Simulated(names, shown.parameters[:, estimator.parameter_columns], shown.statistics), settings
        )

    fits, result = scanning(world, options, lambda: reference.source, prepare) or NOT_ROOT
    posteriors = run_fits(world, options, fits)

    def collect() -> Result:
        if all(posterior.error for posterior in posteriors):
            raise InputError(posteriors[0].error)
        made, names = iter(posteriors), posteriors[0].parameter_names
        result.observations += [
            Posterior.failed(one.name, options.method, names, one.problem) if one.problem else next(made)
            for one in observations
        ]
        return result

    return world.on_root(collect)
