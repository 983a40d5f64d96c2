"""Posteriors from a reference table, one for each observation."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from hpcabc import weighted
from hpcabc.cluster.executor import Executor
from hpcabc.diagnostics.curves import curves
from hpcabc.diagnostics.raw_checks import RawChecks
from hpcabc.diagnostics.tails import Extent
from hpcabc.errors import InputError, log
from hpcabc.fitting.assessment import Assessor
from hpcabc.fitting.batches import Batches
from hpcabc.fitting.gaps import Gaps, without_shared_gaps
from hpcabc.fitting.hints import replicates_warning
from hpcabc.fitting.misfits import FitCheck, lists_of_values, overruled, without_culprits
from hpcabc.fitting.preparing import Prepared, Preparer
from hpcabc.fitting.reference import Reference
from hpcabc.fitting.summarising import Summarised
from hpcabc.fitting.table_facts import facts_of, plotted_rows, raw_checks_of
from hpcabc.fitting.table_fit import TableFit, set_up
from hpcabc.fitting.targets import Target, targets_of
from hpcabc.fitting.training import train
from hpcabc.formats.observations import Observation
from hpcabc.job.options import InferenceOptions
from hpcabc.methods import METHODS
from hpcabc.regression.draws import equal_draws
from hpcabc.results.output import Checkpoints
from hpcabc.results.posterior import Posterior
from hpcabc.results.prior_bounds import bound_warnings
from hpcabc.results.record import FitRecord
from hpcabc.results.result import Result
from hpcabc.results.rounding import number
from hpcabc.rows import Array
from hpcabc.selection.records import Neighbourhood, smallest
from hpcabc.tasks import generator_for
from hpcabc.threads import serial_libraries

_WITH_CURVES, _CURVE_ROWS = 3, 50  # observations, and the rows that each is shown among


def _compact(residuals: Array) -> Array:
    """Half the bytes, unless their squares would then overflow."""
    return residuals if (np.abs(residuals) > 1e15).any() else residuals.astype(np.float32)


class _Fitted(NamedTuple):
    posterior: Posterior
    need: float = 0  # of a thorough fit
    nearest: Array = np.zeros(0, int)  # some rows, by their numbers in the source


class _PosteriorMaker:
    """An estimate with its draws and all that must be said of it."""

    def __init__(self, fit: TableFit, prepared: Prepared, raw: RawChecks | None, is_alone: bool) -> None:
        reference = prepared.uncompressed.reference
        facts = facts_of(prepared.uncompressed, fit.setup.columns.parameters)
        self.fit, self.reweighting = fit, reference.reweighting
        self.origins = replace(reference, source=replace(reference.source, units=[])).origins  # light to send
        self.assess = Assessor(fit, prepared, facts, raw, is_alone)
        self.table_warnings = reference.warnings + facts.warnings

    def __call__(self, target: Target, pool: Neighbourhood, *, thorough: bool) -> _Fitted:
        setup, observation, observed = self.fit.setup, target.observation, target.values
        method, space = setup.method.name, setup.columns.space
        try:
            estimate = self.fit(observed, pool, target.outcomes, thorough=thorough)
            if self.reweighting:
                estimate = replace(estimate, adjusted=self.reweighting(estimate.adjusted, space.names))
        except InputError as error:
            return _Fitted(Posterior.failed(observation.name, method, space.shown, str(error)))
        near, adjusted = estimate.near, estimate.adjusted
        weights = adjusted.weights / adjusted.weights.sum()
        with serial_libraries():
            rng = generator_for(setup.seed, observed, 1)
            draws = equal_draws(adjusted.values, weights, setup.options.draws, space, rng, adjusted.redraw)
            warnings, details = self.assess(target, pool, estimate)
        details["radius"] = float(near.distances.max())
        if self.reweighting:
            details["new_prior"] = self.reweighting.stored()
        (rounds, rows), shown = self.origins(near.kept.rows), slice(len(space.shown))
        posterior = Posterior(
            observation.name,
            method,
            space.shown,
            {},
            space.rounded_off(adjusted.values),
            near.kept.parameters[:, shown].astype(float),
            _compact(adjusted.residuals[:, shown]),
            weights,
            near.distances,
            rows,
            rounds,
            space.rounded_off(draws),
            [],
            details | estimate.details,
            {
                name: [[*pair] for pair in zip(v.codes.tolist(), v.values, strict=True)]
                for name, v in space.categorical.items()
            },
        )
        posterior.warn(*warnings, *self.table_warnings)
        nearest = pool.kept.rows[smallest(pool.distances, pool.kept.rows, _CURVE_ROWS)]
        return _Fitted(posterior, estimate.error.need if estimate.error else 0, nearest)


def _add_curves(batches: Batches, summarised: Summarised, answered: list[tuple[Target, _Fitted]]) -> None:
    """Against the nearest rows, which serve as predictions unless the simulator is at hand."""
    data = summarised.data_of(batches, np.concatenate([one.nearest for _, one in answered]))
    for target, one in answered:
        assert target.outcomes
        own, data = data.take(slice(len(one.nearest))), data.take(slice(len(one.nearest), None))
        one.posterior.details["curves"] = curves(
            summarised.summary.layout, target.outcomes.data, own, "table"
        )


@dataclass
class _Inference:
    options: InferenceOptions
    checkpoints: Checkpoints
    is_alone: bool  # whether there is just one observation
    preparer: Preparer

    def _fitted(
        self, reference: Reference, batches: Batches, maker: _PosteriorMaker, targets: list[Target]
    ) -> list[_Fitted]:
        """Of many observations, those that need it most are fitted again, thoroughly."""

        def each(what: str, some: list[Target], thorough: bool) -> list[_Fitted]:
            saved, work = (
                self.checkpoints.within(reference, self.options, targets, what),
                partial(maker, thorough=thorough),
            )
            return batches.fit(what, work, some, [one.values for one in some], [maker.fit.selection], saved)

        most = maker.fit.setup.method.thorough_fits
        fitted = each("Fitting observations", targets, thorough=len(targets) <= most)
        if len(targets) > most:
            doubtful = sorted(
                (at for at, one in enumerate(fitted) if one.need), key=lambda at: -fitted[at].need
            )
            again = each(
                "Fitting doubtful observations anew",
                [targets[at] for at in doubtful[: int(most)]],
                thorough=True,
            )
            for at, one in zip(doubtful, again, strict=False):
                fitted[at] = one
        if all(one.posterior.error for one in fitted):
            raise InputError(fitted[0].posterior.error)
        return fitted

    def with_one_training(
        self, reference: Reference, observations: list[Observation]
    ) -> tuple[Result, list[Posterior | str]]:
        options, names = self.options, reference.source.statistic_names
        general = reference.record("infer", options)
        prepared, dtype = self.preparer.summarised(reference, options), reference.source.dtype
        summarised, found = prepared.summarised, prepared.uncompressed.found
        limited = None if METHODS[options.method].multiplies else options.method
        targets = targets_of(observations, summarised, dtype, limited, "Use --method auto.")
        good = [one for one in targets if isinstance(one, Target)]
        prepared = self.preparer.compressed(prepared, options, [one.each_outcome for one in good])
        if prepared.compression:
            with serial_libraries():
                good = [one.compressed(prepared.compression, Extent.of(found), dtype) for one in good]
        table, batches = prepared.fitted, prepared.fitted.batches
        setup = set_up(table.reference, table.found, options, [one.each_outcome for one in good])
        fit, raw = train(setup, prepared, self.checkpoints), raw_checks_of(prepared)
        maker = _PosteriorMaker(fit, prepared, raw, self.is_alone)
        fitted = self._fitted(table.reference, batches, maker, good)

        answered = [
            (target, one) for target, one in zip(good, fitted, strict=True) if not one.posterior.error
        ]
        if (
            (array := maker.assess.hint)
            and array.is_sure
            and all(one.posterior.settled for _, one in answered)
        ):
            log.info(str(array.caution))  # no warning, since nothing was seen to be lost
        if summarised:
            _add_curves(batches, summarised, answered[:_WITH_CURVES])
        record = FitRecord(
            **vars(general),
            usable_rows=found.usable,
            failed_rows=found.failed,
            table_warnings=list(map(str, maker.table_warnings)),
            fitted_statistics=names
            if raw or prepared.compression
            else [names[place] for place in fit.trained.metric.columns],
        )
        simulated = plotted_rows(prepared, raw, setup.columns.parameters)
        made = iter(result := Result([one.posterior for one in fitted], simulated, record))
        return result, [one if isinstance(one, str) else next(made) for one in targets]


def _effect(posterior: Posterior, mended: Posterior | str | None) -> str:
    """Of the culprits, on the parameter that they move most."""
    if not isinstance(mended, Posterior) or mended.error:
        return ""
    before, (low, after, high) = (
        weighted.quantiles(one.adjusted, one.weights, levels)
        for one, levels in ((posterior, [0.5]), (mended, [0.025, 0.5, 0.975]))
    )
    at = int(np.argmax(np.abs(after - before[0]) / np.maximum(high - low, 1e-300)))
    old, new, *ends = map(number, (before[0, at], after[at], low[at], high[at]))
    return (
        f" Without those values, the median of {posterior.parameter_names[at]} would move furthest: "
        f"from {old} to {new}, with a 95% interval of {' to '.join(ends)}."
    )


def infer_posteriors(
    executor: Executor,
    reference: Reference,
    observations: Sequence[Observation],
    options: InferenceOptions,
    checkpoints: Checkpoints,
) -> Result:
    """Check how each observation fits, and then fit it: as it is, or with --robust without its culprits."""
    names, inference = (
        reference.source.statistic_names,
        _Inference(options, checkpoints, len(observations) == 1, Preparer(executor, options.scheduler)),
    )
    reference, kept = without_shared_gaps(reference, observations)
    gaps = Gaps.of(executor, reference, options, cuts=not METHODS[options.method].multiplies)
    if gaps.sample:
        findings = FitCheck.of(gaps, gaps.sample, None)(kept)
    else:
        found = inference.preparer.survey(reference.source)
        findings = FitCheck.of(gaps, found.sample.usable(), Extent.of(found))(kept)
    mended = without_culprits(kept, findings)
    fitted = [mended.get(place, one) for place, one in enumerate(kept)] if options.robust else kept
    first, answers = gaps.answer(fitted, inference.with_one_training)
    # A later round's support was made for the observation as it is, and may exclude the other answer.
    others = (
        {} if options.robust or reference.round > 1 else gaps.answer_too(mended, inference.with_one_training)
    )

    posteriors = [
        Posterior.failed(one.name, options.method, first[0].parameter_names, own)
        if isinstance(own, str)
        else own
        for one, own in zip(observations, answers, strict=True)
    ]
    result = Result(posteriors, first.simulated, replace(first.record, statistics=names))
    hints = replicates_warning([one for one in result if not one.error], first.simulated.parameters)
    for place, (posterior, observation, finding) in enumerate(
        zip(result, observations, findings, strict=True)
    ):
        left, set_aside = (None, finding) if options.robust and place in mended else (finding, None)
        keys, cautions = lists_of_values(gaps.missing(observation, names), left, set_aside)
        posterior.update(keys | ({"goodness_of_fit": finding.stored()} if finding else {}))
        if not posterior.error:
            posterior.observed = observation.named(names)
            posterior.warn(
                *cautions, *hints, *bound_warnings(posterior, knows_prior=reference.prior is not None)
            )
            effect = _effect(posterior, others.get(place))
            posterior.update(overruled(posterior.checks, left, "The model", effect, "posterior"))
    return result
