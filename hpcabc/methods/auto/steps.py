"""`auto`: one mixture density for the whole table, and a posterior from it and from its local rivals."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from hpcabc.densities.axes import axes_for
from hpcabc.diagnostics.fit_error import FitError
from hpcabc.diagnostics.settling import DISTANCE
from hpcabc.fitting.streaming import as_sample
from hpcabc.methods.auto import Auto
from hpcabc.methods.auto.blend import pool_candidates
from hpcabc.methods.auto.contest import LARGEST_GAP, Contest, Rival
from hpcabc.methods.likelihood.posterior import Lesson, LikelihoodFit
from hpcabc.priors.transforms import ParameterSpace
from hpcabc.regression.adjustment import Adjusted, pinned_parameters
from hpcabc.rows import Array, Sample
from hpcabc.selection.nearest import Neighbourhood
from hpcabc.tasks import Runner

if TYPE_CHECKING:
    from hpcabc.densities.mixture import Mixture

LEAST_ROWS_TO_FIT = 100
_ENOUGH_EXACT_MATCHES = 2000
_LEAST_ROWS_FOR_RIVAL, _PILOT_EFFORT, _PILOT_JUDGES = 1000, 0.3, 300
_PROMISING, _BETTER, _CLEARLY_BETTER = -0.05, 0.1, 0.2  # nats that the pilot gains on the mixture


@dataclass(frozen=True)
class Estimate:
    near: Neighbourhood
    adjusted: Adjusted
    choice: dict[str, Any] | None = None  # what `auto` chose, and why
    doubt: FitError | None = None  # where the fit has judged itself
    neglected: bool = False  # whether it needs fits of its own, and got none


@dataclass(frozen=True)
class SharedFit:
    """Trained once on a random sample of the table, and the first candidate for every observation."""

    mixture: "Mixture"
    unfinished: bool  # whether it has more to learn from the table than it had the time or the rows for
    late_gain: float  # of its training
    rival: Rival | None = None

    @property
    def outdone(self) -> bool:
        return self.rival is not None and self.rival.gain > _CLEARLY_BETTER

    @staticmethod
    def train(lesson: Lesson, budget: float, rng: np.random.Generator, run: Runner) -> "SharedFit | None":
        from hpcabc.densities.mixture_fitting import TableFit

        (numbers, parameters, statistics), space = lesson.sample, lesson.space
        known = pinned_parameters(space, parameters, statistics, np.ones(len(numbers)), statistics[0])
        if not (axes := axes_for(space, lesson.sample, known)) or not np.ptp(statistics, axis=0).any():
            return None
        fit = TableFit.start(space, axes, lesson.sample, lesson.stream, budget, lesson.device, rng)
        fit = fit.after_a_stage(rng, run)
        # On a small table, a mixture that has stopped gaining may only have run out of rows.
        pilot = _pilot(lesson, fit.mixture, budget, rng, run) if (hard := fit.hard) or fit.small else None
        gain = _gain(pilot, fit.mixture, lesson.sample, rng)
        # The mixture is trained on, unless the likelihood leads by more than it could make up.
        while fit.may_go_on and gain < _CLEARLY_BETTER + fit.late_gain:
            fit = fit.after_a_stage(rng, run)
            gain = _gain(pilot, fit.mixture, lesson.sample, rng)
        shared = SharedFit(fit.mixture, hard or lesson.stream is not None, fit.late_gain)
        if gain < (_PROMISING if hard else _BETTER):
            return shared
        likelihood = lesson.learn(budget, rng, run)
        return replace(shared, rival=Rival(likelihood, _gain(likelihood, fit.mixture, lesson.sample, rng)))


def _pilot(
    lesson: Lesson, mixture: "Mixture", budget: float, rng: np.random.Generator, run: Runner
) -> LikelihoodFit | None:
    """A briefly trained likelihood, unless a statistic bounds a parameter, which it cannot follow."""
    edged = any(axis.moving_edges != (None, None) for axis in mixture.axes)
    if edged or len(lesson.sample.rows) < _LEAST_ROWS_FOR_RIVAL:
        return None
    pilot = lesson.learn(budget * _PILOT_EFFORT, rng, run, members=1)
    return None if pilot.prior.tight or not pilot.prior.is_density_on(mixture.axes) else pilot


def _gain(fit: LikelihoodFit | None, mixture: "Mixture", sample: Sample, rng: np.random.Generator) -> float:
    if fit is None:
        return -np.inf
    judges = np.flatnonzero(fit.can_judge(sample.rows))[:_PILOT_JUDGES]
    gains = fit.gains_over(mixture, Sample(*(part[judges] for part in sample)), rng)
    return float(gains.clip(-LARGEST_GAP).mean())


def _unadjusted(pool: Neighbourhood, size: int, auto: Auto, reason: str) -> Estimate:
    near = pool.narrowed(size, kernel := auto.kernel or "uniform")
    values = near.kept.parameters.astype(float)
    choice = {"method": "rejection", "kept": size, "kernel": kernel, "reason": reason, "candidates": []}
    return Estimate(near, Adjusted(values, near.weights, np.full(values.shape, np.nan)), choice)


def _nearest_rows(pool: Neighbourhood, auto: Auto, reason: str, kept_per_root: int = 2) -> Estimate:
    whole = len(pool.kept)
    size = whole if auto.fixed_size else max(min(10, whole), round(kept_per_root * whole**0.5))
    return _unadjusted(pool, size, auto, reason)


def nearest_by_users_distance(pool: Neighbourhood, auto: Auto) -> Estimate:
    """A distance hides several statistics, so far rows bias it more than they would a single one."""
    weighted = replace(auto, kernel=auto.kernel or auto.default_kernel)
    return _nearest_rows(pool, weighted, DISTANCE.reason, kept_per_root=1)


def choose_and_adjust(
    pool: Neighbourhood,
    observed: Array,
    space: ParameterSpace,
    auto: Auto,
    shared: SharedFit | None,
    thorough: bool,
    rng: np.random.Generator,
    run: Runner,
) -> Estimate:
    """The kept rows, their adjustment and why. Unless `thorough`, the shared fit has no rival."""
    whole, exact = len(pool.kept), int(np.count_nonzero(pool.distances == 0))
    if exact >= min(_ENOUGH_EXACT_MATCHES, whole):
        return _unadjusted(
            pool, exact, auto, f"{exact:,} rows match the observation exactly, so they need no adjustment"
        )
    if shared is None or whole < LEAST_ROWS_TO_FIT:
        return _nearest_rows(pool, auto, "there are too few rows to fit an adjustment, or nothing to adjust")
    contest = Contest(pool, shared.mixture, auto, run)
    if thorough:
        contest.hold(observed, shared.unfinished, shared.rival, rng)
    sample, axes = as_sample(pool.kept), [axis.name for axis in shared.mixture.axes]
    known = pinned_parameters(
        space, sample.parameters, sample.statistics, np.ones(whole), observed, without=axes
    )
    near, adjusted, doubt = pool_candidates(contest, observed, known, rng)
    if not contest.leader.sampled:
        doubt = replace(doubt, unlearned=shared.late_gain)
    listed: list[dict[str, Any]] = [
        {
            "method": one.method,
            "variance_correction": False,
            "kept": one.size,
            "score": one.score,
            "share": one.share,
        }
        for one in contest.candidates
    ]
    reason = (
        "no other fit had a clearly better log score on the held-out rows near the observation"
        if thorough
        else "the effort for nearer fits went to other observations"
    )
    choice = max(listed, key=lambda one: one["share"])
    choice = choice | {"reason": reason, "doubt": vars(doubt), "candidates": listed}
    return Estimate(near, adjusted, choice, doubt, not thorough and (shared.outdone or doubt.need > 1))
