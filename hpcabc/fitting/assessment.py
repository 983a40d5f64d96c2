"""All that must be said of an estimate: whether it has settled, and its warnings."""

from dataclasses import replace
from typing import Any

import numpy as np

from hpcabc import weighted
from hpcabc.cautions import Caution
from hpcabc.diagnostics.fit_error import FitError
from hpcabc.diagnostics.leftover import information_left
from hpcabc.diagnostics.raw_checks import RawChecks
from hpcabc.diagnostics.settling import DISTANCE, OUTSIDE, SHARED_NOISE, SettlingCheck, Verdict
from hpcabc.diagnostics.tails import RangeCheck, distance_warning
from hpcabc.fitting.estimator import Estimator
from hpcabc.fitting.hints import StructureHint
from hpcabc.fitting.reference import Reference
from hpcabc.methods.method import Estimate, Outcomes
from hpcabc.regression.adjustment import Adjusted
from hpcabc.regression.sampling_variance import SamplingVariance
from hpcabc.results.posterior import QUANTILES
from hpcabc.rows import Array
from hpcabc.selection.records import Neighbourhood, Survey

_FEW_EFFECTIVE_ROWS = 50
_HARMLESS_STRAYS = 0.005
_SAMPLE_ROWS = 2000
_UNSUITED = Verdict(False, "the method does not suit this problem", "Use --method auto.")
_NEGLECTED = Verdict(
    False,
    "the fit that all observations share is doubtful here, and the effort for closer fits went to others",
    "Infer this observation with fewer others, or raise --budget.",
)
_FEW = Verdict(False, "it rests on few rows")
_TROUBLED = Verdict(False, "the fit had the trouble that another warning describes")


def _left_over(estimate: Estimate, statistics: Array, observed: Array) -> float:
    """Rows that were not adjusted are their own residuals."""
    near, residuals = estimate.near, estimate.adjusted.residuals
    if np.isnan(residuals).all() and np.array_equal(estimate.adjusted.weights, near.weights):
        residuals = estimate.adjusted.values
    residuals = residuals[:, np.ptp(residuals, axis=0) > 0]
    return information_left(residuals, statistics, near.weights, near.distances, observed)


class Assessor:
    def __init__(
        self, estimator: Estimator, found: Survey, reference: Reference, raw: RawChecks | None
    ) -> None:
        names = reference.source.statistic_names
        setup = estimator.setup
        sample = found.sample.usable().clipped()
        self._estimator, self._space = estimator, setup.columns.space
        self._shown = slice(len(self._space.shown))
        self._parameter_range = found.parameter_range[:, setup.columns.parameters]
        self._has_repeats, self._shares_noise = reference.has_repeats, reference.shares_noise
        self._range = RangeCheck(names, found)
        self._raw, self.hint = raw, StructureHint.of(names, setup.columns.parameters, sample)
        parameters = sample.parameters[:_SAMPLE_ROWS, setup.columns.parameters]
        self._settling = SettlingCheck(
            parameters, found.usable, setup.method.most_accurate, setup.options.steered
        )

    def _error(self, estimate: Estimate, observed: Array, pool: Neighbourhood) -> FitError:
        """The method's own, or else what its residuals still hold. An undeclared array may show more."""
        near, error = estimate.near, estimate.error
        if not error:
            fitted = self._estimator.as_fitted(observed)
            error = FitError(leftover=_left_over(estimate, near.kept.statistics, fitted))
        if self.hint and not np.isnan(observed).any():
            rows = pool.kept.take(np.searchsorted(pool.kept.rows, near.kept.rows)).clipped().statistics
            described = self.hint.described(np.vstack([self._range.extent.within_reach(observed), rows]))
            found = _left_over(estimate, described[1:], described[0])
            error = replace(error, leftover=max(error.leftover, found))
        return error

    def _strays(self, adjusted: Adjusted) -> list[Caution]:
        (low, high), values = self._parameter_range, adjusted.values[:, self._shown]
        beyond = np.average((values < low) | (values > high), axis=0, weights=adjusted.weights)
        strays = [
            f"{name} ({share:.1%})"
            for name, share in zip(self._space.shown, beyond, strict=True)
            if share > _HARMLESS_STRAYS and not self._space.is_bounded(name)
        ]
        return [Caution("unknown_bounds", names=strays)] * bool(strays)

    def _of_data(
        self, observed: Array, outcomes: Outcomes | None, pool: Neighbourhood, was_adjusted: bool
    ) -> tuple[list[Caution], dict[str, Any]]:
        """Warnings that the observation lies outside the simulations, and details of it."""
        if outcomes and self._raw:
            details = {"described": self._raw.described(outcomes.data)}
            return self._raw.outside(outcomes.data, outcomes.is_like_a_row, was_adjusted), details
        if outcomes:
            return self._range.of_outcomes(outcomes.statistics, len(outcomes.data), was_adjusted), {}
        outside = self._range(observed, pool.kept.statistics, was_adjusted)
        distances = self._range.distance_names(observed)
        return outside, {"distances": distances} if distances else {}

    def __call__(
        self, observed: Array, outcomes: Outcomes | None, pool: Neighbourhood, estimate: Estimate
    ) -> tuple[list[Caution], dict[str, Any]]:
        """Warnings, and details to store."""
        adjusted, near = estimate.adjusted, estimate.near
        was_adjusted = bool(adjusted.redraw) or not np.isnan(adjusted.residuals).all()
        outside, details = self._of_data(observed, outcomes, pool, was_adjusted)
        distances, fitted = details.get("distances", []), self._estimator.as_fitted(observed)
        unsuited = [] if outside or distances else self._estimator.trained.check(fitted, estimate)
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
        few = [Caution("few_rows", rows=effective)] * (effective < _FEW_EFFECTIVE_ROWS)
        alarms = (
            (outside, OUTSIDE),
            (distances, DISTANCE),
            (unsuited, _UNSUITED),
            (estimate.neglected, _NEGLECTED),
            (adjusted.warnings, _TROUBLED),
            (few, _FEW),
        )
        alarm = next((verdict for raised, verdict in alarms if raised), None)
        verdict = self._settling(adjusted, self._error(estimate, observed, pool), alarm)
        if self.hint and not (outside or distances):
            verdict = self.hint.applied_to(verdict)
        details |= {"unlike_a_row": True} if outcomes and not outcomes.is_like_a_row else {}
        errors = adjusted.sampling_variance.quantile_errors(adjusted.values, adjusted.weights, QUANTILES)
        warnings = [
            *outside,
            *distance_warning(distances),
            *(self._raw.longer_series(outcomes.data) if outcomes and self._raw else []),
            *unsuited,
            *adjusted.warnings,
            *few,
            *self._strays(adjusted),
        ]
        if self._shares_noise:  # which makes the other checks meaningless
            warnings, verdict = [], SHARED_NOISE
        return warnings + verdict.warnings(), details | verdict.stored() | {
            "quantile_errors": errors[self._shown].tolist()
        }
