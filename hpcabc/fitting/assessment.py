"""All that must be said of an estimate: whether it has settled, and its warnings."""

from dataclasses import replace
from typing import Any

import numpy as np

from hpcabc import weighted
from hpcabc.advice import Step
from hpcabc.cautions import Caution
from hpcabc.diagnostics.fit_error import FitError
from hpcabc.diagnostics.leftover import MOST_ROWS, information_left
from hpcabc.diagnostics.raw_checks import RawChecks
from hpcabc.diagnostics.settling import (
    DISTANCE,
    FEWEST_EFFECTIVE_ROWS,
    OUTSIDE,
    SHARED_NOISE,
    Intervals,
    SettlingCheck,
    Verdict,
    first_alarm,
    grid_step,
    interval_widths,
    least_widths,
)
from hpcabc.diagnostics.tails import RangeCheck, distance_warning
from hpcabc.fitting.preparing import Prepared
from hpcabc.fitting.reference import Reference
from hpcabc.fitting.table_facts import TableFacts
from hpcabc.fitting.table_fit import Setup, TableFit
from hpcabc.fitting.targets import Target
from hpcabc.methods.method import Estimate, Outcomes
from hpcabc.priors.transforms import ParameterSpace
from hpcabc.regression.sampling_variance import SamplingVariance
from hpcabc.results.posterior import QUANTILES
from hpcabc.rows import Array
from hpcabc.selection.records import Neighbourhood

_HARMLESS_STRAYS = 0.005
_SAMPLE_ROWS = 2000
_UNSUITED = Verdict(False, "the method does not suit this problem", "Use --method auto.")
_NEGLECTED = Verdict(
    False,
    "the fit that all observations share is doubtful here, and the effort for closer fits went to others",
    "Infer this observation with fewer others, or raise --budget.",
)
_FEW = Verdict(False, "it rests on few rows")
TROUBLED = Verdict(False, "the fit had the trouble that another warning describes")


def _left_over(estimate: Estimate, statistics: Array, observed: Array) -> Array:
    """For each parameter. Rows that were not adjusted are their own residuals."""
    near, residuals = estimate.near, estimate.adjusted.residuals
    if np.isnan(residuals).all() and np.array_equal(estimate.adjusted.weights, near.weights):
        residuals = estimate.adjusted.values
    found, varying = np.zeros(residuals.shape[1]), np.ptp(residuals, axis=0) > 0
    found[varying] = information_left(
        residuals[:, varying], statistics, near.weights, near.distances, observed
    )
    return found


def stray_warnings(space: ParameterSpace, ranges: Array, values: Array, weights: Array) -> list[Caution]:
    """Of values beyond the table's `ranges`, where no bound is known."""
    beyond = weights @ ((values < ranges[0]) | (values > ranges[1])) / weights.sum()
    strays = [
        f"{name} ({share:.1%})"
        for name, share in zip(space.shown, beyond, strict=True)
        if share > _HARMLESS_STRAYS and not space.is_bounded(name)
    ]
    return [Caution("unknown_bounds", names=strays)] * bool(strays)


def _done(setup: Setup, rows: int, reference: Reference, is_alone: bool) -> frozenset[Step]:
    """What the run did already, or cannot do."""
    options, method = setup.options, setup.method
    is_done = {
        Step.AUTO: method.most_accurate,
        Step.FLOW: options.together,
        Step.KEEP_MORE: setup.size >= rows or (method.multiplies and not options.fixed_size),
        Step.GROW: options.keep is not None and setup.size < rows,
        Step.LEARN_DISTANCE: options.distance == "learned",
        Step.ROUND: options.steered or not is_alone,
        Step.STEER: options.steered or not is_alone,
        Step.GIVE_PRIOR: reference.prior is not None,
    }
    return frozenset(step for step, done in is_done.items() if done)


class Assessor:
    def __init__(
        self, fit: TableFit, prepared: Prepared, facts: TableFacts, raw: RawChecks | None, is_alone: bool
    ) -> None:
        """`is_alone` says whether there is just one observation."""
        reference, found, setup = prepared.uncompressed.reference, prepared.uncompressed.found, fit.setup
        self._fit, self._space, self._raw = fit, setup.columns.space, raw
        self._shown, self._is_compressed = slice(len(self._space.shown)), bool(prepared.compression)
        self._parameter_range = found.parameter_range[:, setup.columns.parameters]
        self._has_repeats, self._shares_noise = reference.has_repeats, reference.shares_noise
        self._range = RangeCheck.of(reference.source.statistic_names, found)
        self.hint, self._described = facts.hint, facts.described
        self._undeclared = facts.hint.alarm(is_compressed=self._is_compressed) if facts.hint else None
        parameters = found.sample.usable().parameters[:, setup.columns.parameters]
        self._steps = np.array(list(map(grid_step, parameters.T)))
        self._done = _done(setup, found.usable, reference, is_alone)
        self._settling = SettlingCheck(parameters[:_SAMPLE_ROWS], found.usable, self._done)

    def _unused(
        self, estimate: Estimate, observed: Array, fitted: Array, pool: Neighbourhood
    ) -> tuple[Array, Array]:
        """For each parameter, the nats that its residuals still hold, and its width under another fit.

        A method that measures its own error has looked at the statistics as they are.
        """
        near, widths = estimate.near, np.full(len(self._space.shown), np.inf)
        left = (
            np.zeros(len(self._space.names))
            if estimate.error
            else _left_over(estimate, near.kept.statistics, fitted)
        )
        if not self._described or np.isnan(observed).any():
            return left, widths
        widths = self._described.widths(within := self._range.extent.within_reach(observed))
        if not self._is_compressed:  # or the kept rows no longer have the statistics
            nearest = np.argsort(near.distances, kind="stable")[:MOST_ROWS]
            rows = pool.kept.take(np.searchsorted(pool.kept.rows, near.kept.rows[nearest])).clipped()
            own = self._described.description(np.vstack([within, rows.statistics]))
            (described := np.zeros((len(near), own.shape[1])))[nearest] = own[1:]
            left = max(left, _left_over(estimate, described, own[0]), key=np.sum)
        return left, widths

    def _judged(
        self, estimate: Estimate, errors: Array, left: Array, other_widths: Array, alarm: Verdict | None
    ) -> Verdict:
        """`errors` are those of the quantiles."""
        adjusted, error = estimate.adjusted, estimate.error or FitError()
        values = adjusted.values[:, self._shown]
        others = np.maximum(other_widths, least_widths(values, self._steps))
        widening = interval_widths(values, adjusted.weights) / others
        intervals = Intervals.of(self._space, adjusted, errors, self._steps, left, widening)
        return self._settling(
            adjusted, replace(error, leftover=max(error.leftover, left.sum())), intervals, alarm
        )

    def _of_data(
        self, observed: Array, outcomes: Outcomes | None, pool: Neighbourhood, was_adjusted: bool
    ) -> tuple[list[Caution], dict[str, Any]]:
        """Warnings that the observation lies outside the simulations, and details of it."""
        if outcomes and self._raw:
            details = {"described": self._raw.described(outcomes.data)}
            return self._raw.outside(outcomes.data, outcomes.is_like_a_row, was_adjusted), details
        if outcomes:
            return self._range.of_outcomes(outcomes.statistics, len(outcomes.data), was_adjusted), {}
        kept = self._range.sample[:0] if self._is_compressed else pool.kept.statistics
        outside = self._range(observed, kept, was_adjusted)
        distances = self._range.distance_names(observed)
        return outside, {"distances": distances} if distances else {}

    def __call__(
        self, target: Target, pool: Neighbourhood, estimate: Estimate
    ) -> tuple[list[Caution], dict[str, Any]]:
        """Warnings, and details to store."""
        adjusted, near, given = estimate.adjusted, estimate.near, target.uncompressed or target
        observed, outcomes = given.values, given.outcomes
        was_adjusted = bool(adjusted.redraw) or not np.isnan(adjusted.residuals).all()
        outside, details = self._of_data(observed, outcomes, pool, was_adjusted)
        distances, fitted = details.get("distances", []), self._fit.as_fitted(target.values)
        unsuited = [] if outside or distances else self._fit.trained.check(fitted, estimate)
        effective = weighted.effective_size(adjusted.weights)
        if self._has_repeats:
            _, copies = np.unique(
                np.hstack([near.kept.parameters[:, self._shown], near.kept.statistics]),
                axis=0,
                return_inverse=True,
            )
            seeming = effective
            effective = weighted.effective_size(np.bincount(copies.ravel(), adjusted.weights))
            details |= {"distinct_kept": int(copies.max()) + 1, "effective_sample_size": effective}
            adjusted.sampling_variance += SamplingVariance.of_sample(effective) * (1 - effective / seeming)
        few = [Caution("few_rows", rows=effective)] * (effective < FEWEST_EFFECTIVE_ROWS)
        alarm = first_alarm(
            (outside, OUTSIDE),
            (distances, DISTANCE),
            (
                unsuited,
                replace(_UNSUITED, unsettled=[name for one in unsuited for name in one.facts["names"]]),
            ),
            (estimate.neglected, _NEGLECTED),
            (adjusted.warnings, TROUBLED),
            (few, _FEW),
            (self._undeclared, self._undeclared),
        )
        errors = adjusted.sampling_variance.quantile_errors(adjusted.values, adjusted.weights, QUANTILES)[
            self._shown
        ]
        verdict = self._judged(estimate, errors, *self._unused(estimate, observed, fitted, pool), alarm)
        if self.hint and not (outside or distances):
            verdict = self.hint.applied_to(verdict)
        details |= {"unlike_a_row": True} if outcomes and not outcomes.is_like_a_row else {}
        warnings = [
            *outside,
            *distance_warning(distances),
            *(self._raw.longer_series(outcomes.data) if outcomes and self._raw else []),
            *unsuited,
            *adjusted.warnings,
            *few,
            *stray_warnings(
                self._space, self._parameter_range, adjusted.values[:, self._shown], adjusted.weights
            ),
        ]
        if self._shares_noise:  # which makes the other checks meaningless
            warnings, verdict = [], SHARED_NOISE
        warnings = [one.after(self._done) for one in warnings]
        return warnings + verdict.warnings(), details | verdict.stored() | {
            "quantile_errors": errors.tolist()
        }
