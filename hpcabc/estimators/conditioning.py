"""Posteriors and their verdicts from an estimator, for a block of observations at once."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xxhash

from hpcabc.advice import Step
from hpcabc.cautions import Caution
from hpcabc.densities.mixture import Given
from hpcabc.diagnostics.fit_error import FitError
from hpcabc.diagnostics.settling import (
    DISTANCE,
    OUTSIDE,
    SHARED_NOISE,
    Intervals,
    SettlingCheck,
    Verdict,
    first_alarm,
    grid_step,
)
from hpcabc.diagnostics.tails import distance_warning
from hpcabc.estimators.contents import Contents, Network
from hpcabc.fitting.assessment import TROUBLED, stray_warnings
from hpcabc.fitting.finishing import Answer, Case, Finisher, categories_in
from hpcabc.fitting.hints import UNDECLARED, moments_of, replicates_warning
from hpcabc.fitting.misfits import without_culprits
from hpcabc.formats.observations import Observation
from hpcabc.regression.adjustment import Adjusted
from hpcabc.regression.sampling_variance import SamplingVariance
from hpcabc.results.posterior import QUANTILES, Posterior
from hpcabc.rows import Array
from hpcabc.selection.records import rounded_like
from hpcabc.threads import serial_libraries

LEAST_SAMPLE = 200  # that the estimates rest on, however few draws are asked for
_ATTEMPTS, _HARMLESS_LOSS = 30, 0.1  # at a draw that meets the prior's constraints; the share that does not
_EDGE = 1e-6
_OUTDONE = "a fit beside the table would draw more from the data than this estimator can"
_WITH_TABLE = "Infer this observation with the table."
# Where few statistics are left, much depends on which. The training has seen each choice only among few.
_ALL_PATTERNS_SEEN, _MOST_MISSING = 8, 0.6
_LITTLE_LEFT = Verdict(
    False, "most of its values are missing, and an estimator follows that only roughly", _WITH_TABLE
)


def allowed_draws(
    network: Network, given: Given, owner: int, values: Array, rng: np.random.Generator
) -> tuple[Array, float]:
    """With others in place of those that the prior rules out, and the share of those. Some may be lost."""
    mixture, allowed = network.fit.mixture, network.space.allows(values)
    lost = float(1 - allowed.mean())
    for _ in range(_ATTEMPTS):
        if not (count := len(values) - int(allowed.sum())):
            break
        levels, members = (
            rng.uniform(_EDGE, 1 - _EDGE, (count, len(mixture.axes))),
            rng.integers(len(mixture.weights), size=count),
        )
        values[~allowed] = network.fit.draws(given, levels, members, np.full(count, owner), in_order=False)
        allowed = network.space.allows(values)
    return values[allowed], lost


def _has_little_left(observation: Observation) -> bool:
    gaps = np.isnan(observation.values)
    return observation.layout is None and len(gaps) > _ALL_PATTERNS_SEEN and gaps.mean() > _MOST_MISSING


def outside_warnings(
    contents: Contents, network: Network, observation: Observation
) -> tuple[list[Caution], list[str]]:
    """That it lies outside the simulations; and the statistics that look like distances to the data."""
    if network.raw:
        return network.raw.checks.outside(network.raw.as_fitted(observation), True, True), []
    values, ranges = rounded_like(observation.values, contents.dtype), contents.ranges
    return ranges(values, ranges.sample[:0], True), ranges.distance_names(values)


@dataclass(frozen=True)
class Conditioner:
    contents: Contents
    finish: Finisher
    draws: int
    seed: int
    are_all: bool  # whether one block has all the observations

    @cached_property
    def _settling(self) -> SettlingCheck:
        return SettlingCheck(
            self.contents.parameters, self.contents.record.usable_rows, frozenset(Step) - {Step.GROW}
        )

    @cached_property
    def _steps(self) -> Array:
        return np.array(list(map(grid_step, self.contents.parameters.T)))

    def _verdict(
        self,
        network: Network,
        adjusted: Adjusted,
        error: FitError,
        left: Array,
        errors: Array,
        alarm: Verdict | None,
    ) -> Verdict:
        """`errors` are those of the quantiles, without the share of the draws' own chance."""
        intervals = Intervals.of(network.space, adjusted, errors, self._steps, left, self.contents.widening)
        verdict = self._settling(adjusted, error, intervals, alarm, self._settling.rows)
        if verdict.settled or alarm:
            return verdict
        if 2 * network.fit.outdone > (verdict.divergence or 0):
            return replace(verdict, reason=_OUTDONE, remedy=_WITH_TABLE)
        return replace(verdict, remedy=f"{_WITH_TABLE} If it has not settled there either: {verdict.remedy}")

    def _posterior(
        self,
        network: Network,
        observation: Observation,
        values: Array,
        lost: float,
        found: tuple[FitError, SamplingVariance, Array],
    ) -> Posterior:
        (error, variance, left), space, size = found, network.space, len(values)
        shown, weights = space.rounded_off(values), np.full(size, 1 / size)
        adjusted = Adjusted(values, weights, values[:0], sampling_variance=variance)
        outside, distances = outside_warnings(self.contents, network, observation)
        troubles = [Caution("outside_prior", share=lost)] * (lost > _HARMLESS_LOSS)
        alarm = first_alarm(
            (outside, OUTSIDE),
            (distances, DISTANCE),
            (troubles, TROUBLED),
            (_has_little_left(observation), _LITTLE_LEFT),
            (self.contents.hint, replace(UNDECLARED, remedy=str(self.contents.hint))),
        )
        errors, own = (
            one[: len(space.shown)]
            for one in variance.errors_with_and_without_sample(values, weights, QUANTILES)
        )
        verdict = self._verdict(network, adjusted, error, left, own, alarm)
        warnings = [
            *outside,
            *distance_warning(distances),
            *troubles,
            *stray_warnings(space, self.contents.parameter_range, shown, weights),
        ]
        if self.contents.shares_noise:
            warnings, verdict = [], SHARED_NOISE
        details = verdict.stored() | {"quantile_errors": errors.tolist(), "estimator": vars(error)}
        details |= {"distances": distances} if distances else {}
        if network.raw:
            details["described"] = network.raw.checks.described(network.raw.as_fitted(observation))
        absent, draws = np.full(shown.shape, np.nan), np.resize(shown, (self.draws, shown.shape[1]))
        rows = np.zeros(size), np.full(size, -1), np.ones(size, np.int16)
        sample = shown, absent, absent.astype(np.float32), weights, *rows, draws
        posterior = Posterior(
            observation.name, "auto", space.shown, {}, *sample, [], details, categories_in(space)
        )
        posterior.warn(*warnings, *verdict.warnings(), *self.contents.warnings)
        return posterior

    def _of_network(self, network: Network, observations: list[Observation]) -> list[Posterior | str]:
        """The levels are spread evenly on each axis, which makes the estimates steadier than chance would."""
        mixture, size = network.fit.mixture, max(self.draws, LEAST_SAMPLE)
        given, steps = (
            mixture.given(self.contents.fitted(network, observations)),
            np.tile(np.arange(size), (len(mixture.axes), 1)),
        )
        generators = [
            np.random.default_rng([self.seed, xxhash.xxh3_64_intdigest(one.values.tobytes())])
            for one in observations
        ]
        levels = (
            np.hstack([rng.permuted(steps, axis=1) + rng.random(steps.shape) for rng in generators]).T / size
        )
        owners, places = np.divmod(np.arange(len(levels)), size)
        values = network.fit.draws(
            given, levels.clip(_EDGE, 1 - _EDGE), places % len(mixture.weights), owners, in_order=True
        )
        found, each = (
            list[Posterior | str](),
            zip(observations, generators, network.fit.errors(given), strict=True),
        )
        for owner, (observation, rng, errors) in enumerate(each):
            own, lost = allowed_draws(network, given, owner, values[owner * size :][:size], rng)
            found.append(
                self._posterior(network, observation, own, lost, errors)
                if len(own) >= LEAST_SAMPLE / 10
                else f"The estimator's draws break the prior's constraints. {_WITH_TABLE}"
            )
        return found

    def _answers(self, observations: Sequence[Observation]) -> list[Answer]:
        networks = list(map(self.contents.network_for, observations))
        found: dict[int, Posterior | str] = {
            at: one for at, one in enumerate(networks) if isinstance(one, str)
        }
        for network in (self.contents.whole, self.contents.gapped):
            if network and (places := [at for at, one in enumerate(networks) if one is network]):
                found.update(
                    zip(places, self._of_network(network, [observations[at] for at in places]), strict=True)
                )
        return [_as_answer(found[place]) for place in range(len(observations))]

    @serial_libraries()
    def __call__(self, block: Sequence[Observation]) -> list[Posterior]:
        observations = list(block)
        findings = self.contents.check(observations)
        mended, robust = without_culprits(observations, findings), self.finish.record.options["robust"]
        answers = self._answers(
            [mended.get(at, one) for at, one in enumerate(observations)] if robust else observations
        )
        others = {} if robust else dict(zip(mended, self._answers([*mended.values()]), strict=True))
        moments = [moments_of(one()) for one in answers if callable(one) and self.are_all]
        finish = replace(
            self.finish, hints=replicates_warning(moments, self.contents.parameters) if moments else []
        )
        return finish(list(map(Case, observations, findings, answers, map(others.get, range(len(answers))))))


def _as_answer(found: Posterior | str) -> Answer:
    return found if isinstance(found, str) else lambda: found
