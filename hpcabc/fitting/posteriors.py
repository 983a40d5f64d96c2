"""Posteriors from a reference table, one for each observation."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from hpcabc.cluster.executor import Executor
from hpcabc.diagnostics.curves import curves
from hpcabc.diagnostics.raw_checks import RawChecks
from hpcabc.diagnostics.tails import Extent
from hpcabc.errors import InputError, log
from hpcabc.fitting.assessment import Assessor
from hpcabc.fitting.batches import Batches
from hpcabc.fitting.finishing import Case, Finisher, categories_in
from hpcabc.fitting.gaps import Gaps, without_shared_gaps
from hpcabc.fitting.gathering import Gatherer, are_held
from hpcabc.fitting.hints import moments_of, replicates_warning
from hpcabc.fitting.miscalls import MiscallTest
from hpcabc.fitting.misfits import FitCheck, without_culprits
from hpcabc.fitting.preparing import Prepared, Preparer, Surveyed
from hpcabc.fitting.reference import Reference
from hpcabc.fitting.summarising import Summarised
from hpcabc.fitting.table_facts import facts_of, fit_record, plotted_rows, raw_checks_of
from hpcabc.fitting.table_fit import TableFit, require_size, set_up
from hpcabc.fitting.targets import Target, targets_of
from hpcabc.fitting.training import train
from hpcabc.formats.observations import Observation
from hpcabc.identity import identity_of
from hpcabc.job.options import InferenceOptions
from hpcabc.methods import METHODS
from hpcabc.priors.transforms import ParameterSpace
from hpcabc.regression.draws import equal_draws
from hpcabc.results.marginal_priors import marginal_priors
from hpcabc.results.output import Checkpoints
from hpcabc.results.posterior import Posterior, Simulated
from hpcabc.results.record import FitRecord
from hpcabc.results.result import Result
from hpcabc.rows import Array, split
from hpcabc.selection.records import Neighbourhood, smallest
from hpcabc.tasks import generator_for
from hpcabc.threads import serial_libraries

_BLOCK = 50  # observations that a rank checks, or sums up, at a time
_WITH_CURVES, _CURVE_ROWS = 3, 50  # observations, and the rows that each is shown among


def _compact(residuals: Array) -> Array:
    """Half the bytes, unless their squares would then overflow."""
    return residuals if (np.abs(residuals) > 1e15).any() else residuals.astype(np.float32)


class _Fitted(NamedTuple):
    posterior: Posterior
    need: float = 0  # of a thorough fit
    nearest: Array = np.zeros(0, int)  # some rows, by their numbers in the source


@dataclass
class _Brief:
    """What is held of a fit until all are done. A call gives its posterior."""

    need: float
    error: str | None
    settled: bool | None
    moments: Array | None
    whole: _Fitted | Callable[[], _Fitted]  # or a way to read it
    details: dict[str, Any] = field(default_factory=dict)  # to be added

    @staticmethod
    def of(saved: Checkpoints | None, fitted: _Fitted, key: int) -> "_Brief":
        one, whole = fitted.posterior, partial(saved.get_known, key) if saved else fitted
        return _Brief(fitted.need, one.error, one.settled, None if one.error else moments_of(one), whole)

    def get(self) -> _Fitted:
        return self.whole() if callable(self.whole) else self.whole

    def __call__(self) -> Posterior:
        (posterior := self.get().posterior).details |= self.details
        return posterior


class _Shared(NamedTuple):
    simulated: Simulated
    record: FitRecord
    space: ParameterSpace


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
            categories_in(space),
        )
        posterior.warn(*warnings, *self.table_warnings)
        nearest = pool.kept.rows[smallest(pool.distances, pool.kept.rows, _CURVE_ROWS)]
        return _Fitted(posterior, estimate.need, nearest)


def _add_curves(batches: Batches, summarised: Summarised, answered: list[tuple[Target, _Brief]]) -> None:
    """Against the nearest rows, which serve as predictions unless the simulator is at hand."""
    nearest = [one.get().nearest for _, one in answered]
    data = summarised.data_of(batches, np.concatenate(nearest))
    for (target, one), rows in zip(answered, nearest, strict=True):
        assert target.outcomes
        own, data = data.take(slice(len(rows))), data.take(slice(len(rows), None))
        one.details["curves"] = curves(summarised.summary.layout, target.outcomes.data, own, "table")


@dataclass
class _Inference:
    options: InferenceOptions
    checkpoints: Checkpoints
    count: int  # of all the observations
    preparer: Preparer

    def _fitted(self, table: Surveyed, maker: _PosteriorMaker, targets: list[Target]) -> list[_Brief]:
        """Of many observations, those that need it most are fitted again, thoroughly."""

        def each(what: str, some: list[Target], thorough: bool) -> list[_Brief]:
            saved = self.checkpoints.within(table.reference, self.options, names, what)
            brief = partial(_Brief.of, None if are_held(self.count, saved) else saved)
            work, values = partial(maker, thorough=thorough), [one.values for one in some]
            return table.batches.fit(what, work, some, values, [maker.fit.selection], saved, brief)

        names, most = list(map(identity_of, targets)), maker.fit.setup.method.thorough_fits
        fitted = each("Fitting observations", targets, thorough=len(targets) <= most)
        if len(targets) > most:
            doubtful = sorted(
                (at for at, one in enumerate(fitted) if one.need), key=lambda at: -fitted[at].need
            )
            again = each(
                "Fitting doubtful observations anew", [targets[at] for at in doubtful[: int(most)]], True
            )
            for at, one in zip(doubtful, again, strict=False):
                fitted[at] = one
        if all(one.error for one in fitted):
            raise InputError(fitted[0].error)
        return fitted

    def with_one_training(
        self, reference: Reference, observations: list[Observation]
    ) -> tuple[_Shared, list[_Brief | str]]:
        options = self.options
        prepared, dtype = self.preparer.summarised(reference, options), reference.source.dtype
        summarised, found = prepared.summarised, prepared.uncompressed.found
        limited = None if METHODS[options.method].multiplies else options.method
        targets = targets_of(observations, summarised, dtype, limited, "Use --method auto.")
        good = [one for one in targets if isinstance(one, Target)]
        prepared = self.preparer.compressed(prepared, options, [one.each_outcome for one in good])
        if prepared.compression:
            with serial_libraries():
                good = [one.compressed(prepared.compression, Extent.of(found), dtype) for one in good]
        table = prepared.fitted
        setup = set_up(table.reference, table.found, options, [one.each_outcome for one in good])
        fit, raw = train(setup, prepared, self.checkpoints), raw_checks_of(prepared)
        maker = _PosteriorMaker(fit, prepared, raw, self.count == 1)
        fitted = self._fitted(table, maker, good)

        answered = [(target, one) for target, one in zip(good, fitted, strict=True) if not one.error]
        if (array := maker.assess.hint) and array.is_sure and all(one.settled for _, one in answered):
            log.info(str(array.caution))  # no warning, since nothing was seen to be lost
        if summarised:
            _add_curves(table.batches, summarised, answered[:_WITH_CURVES])
        record = fit_record(
            reference.record("infer", options), prepared, maker.table_warnings, fit.trained.metric
        )
        shared, made = (
            _Shared(plotted_rows(prepared, raw, setup.columns.parameters), record, setup.columns.space),
            iter(fitted),
        )
        return shared, [one if isinstance(one, str) else next(made) for one in targets]


def infer_posteriors(
    executor: Executor,
    reference: Reference,
    observations: Sequence[Observation],
    options: InferenceOptions,
    checkpoints: Checkpoints,
) -> Result:
    """Check how each observation fits, and then fit it: as it is, or with --robust without its culprits."""
    require_size(reference, options)
    names, observations = reference.source.statistic_names, list(observations)
    inference = _Inference(options, checkpoints, len(observations), Preparer(executor, options.scheduler))
    whole, (reference, kept) = reference, without_shared_gaps(reference, observations)
    gaps = Gaps.of(executor, reference, options, cuts=not METHODS[options.method].multiplies)
    if sample := gaps.sample:
        check = FitCheck.of(gaps, sample, None)
    else:
        found = inference.preparer.survey(reference.source)
        check = FitCheck.of(gaps, sample := found.sample.usable(), Extent.of(found))
    blocks = [kept[start:stop] for start, stop in split((0, len(kept)), _BLOCK)]
    findings = [finding for block in executor.map(check, blocks) for finding in block]
    mended = without_culprits(kept, findings)
    fitted = [mended.get(place, one) for place, one in enumerate(kept)] if options.robust else kept
    shared, answers = gaps.answer(fitted, inference.with_one_training)
    simulated, record, space = shared
    # A later round's support was made for the observation as it is, and may exclude the other answer.
    others = (
        {} if options.robust or reference.round > 1 else gaps.answer_too(mended, inference.with_one_training)
    )

    record = replace(record, statistics=names)
    moments = [one.moments for one in answers if not isinstance(one, str) and one.moments is not None]
    priors = marginal_priors(record, space.shown, simulated.parameters)
    source = reference.source
    keep = partial(source.kept, f"{identity_of(source.identity, sample.rows)}.miscalls")
    miscalls = MiscallTest.of(reference.descriptions[0], source.statistic_names, sample.statistics, keep)
    finish = Finisher(record, priors, gaps.raw, miscalls, replicates_warning(moments, simulated.parameters))
    cases = list(map(Case, observations, findings, answers, map(others.get, range(len(answers)))))
    if are_held(len(cases), checkpoints):
        return Result(finish(cases), simulated, record)
    saved = checkpoints.within(whole, options, list(map(identity_of, observations)))
    gather = Gatherer(finish, space.shown, categories_in(space), saved)
    return Result(gather(executor, "Summing up", cases, _BLOCK), simulated, record)
