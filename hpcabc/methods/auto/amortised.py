"""The mixture for the whole table, with all that it needs to answer and be judged without that table."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hpcabc.densities.mixture import Given, Mixture
from hpcabc.diagnostics.fit_error import FitError, disagreement, members_divergence, members_draws
from hpcabc.diagnostics.leftover import information_left
from hpcabc.errors import InputError
from hpcabc.methods.auto.likelihoods import LikelihoodCandidate
from hpcabc.methods.auto.mixtures import Stages
from hpcabc.methods.auto.products import ProductCandidate
from hpcabc.methods.likelihood.product import ProductLikelihood
from hpcabc.methods.method import TrainingTable
from hpcabc.regression.linear import LinearFit, fit_linear
from hpcabc.regression.sampling_variance import SamplingVariance
from hpcabc.rows import Array, Sample
from hpcabc.summaries.distance import Metric
from hpcabc.tasks import Runner

_LEAST_STAGES = 2  # since no residuals will correct it
_TESTED_ROWS, _TESTED_VALUES, _CENTRES = 4000, 200_000, 32
_NEAREST = np.array([30, 100, 300, 1000])
_GAPS_APART = 5  # the distance between a whole row and one with nothing left
_DRAWS, _JOINT_DRAWS = 40, 8  # of each member
_RIVAL_EFFORT = 0.25
_WILD = 10  # nats below the median, so that no single row decides a score
_MEAN_SIZE, _SD_OF_SIZE = (2 / np.pi) ** 0.5, (1 - 2 / np.pi) ** 0.5  # of a standard normal


def _rival_gain(stage: Stages, rng: np.random.Generator, run: Runner) -> float:
    """The nats by which a briefly trained likelihood does better. A fit beside the table would use one."""
    if (table := stage.table).raw:
        likelihood = ProductLikelihood.train(table, stage.budget * _RIVAL_EFFORT, rng, run)
        gain = ProductCandidate.against(stage.mixture, likelihood, table, rng, run).gain
        return max(0, gain.nats) if gain else 0
    trials = LikelihoodCandidate.trials(table, stage.mixture, stage.budget, rng)
    trial = LikelihoodCandidate.best_of(trials, stage, rng, run)
    return max(0, trial.gain) if trial else 0


def _places(metric: Metric, statistics: Array) -> Array:
    """From the statistics that the metric looks at, and then any flags."""
    values, flags = np.hsplit(statistics, [len(metric.columns)])
    own = (metric.projection.predict(values) if metric.projection else values) / metric.divisor
    share = flags.sum(axis=1) / len(metric.columns)
    return np.column_stack([own, _GAPS_APART * share]).clip(-1e6, 1e6).astype(np.float32)


@dataclass(frozen=True)
class Amortised:
    metric: Metric
    mixture: Mixture
    pinned: LinearFit | None  # of the parameters that have no axis, since the statistics give them exactly
    # Of random rows: where each lies, and its residuals under the member that never saw it, as normal scores.
    places: Array
    scores: Array
    leftover: Array  # near each of the first of those rows, the nats that the residuals hold of each axis
    line_variance: Array  # of each axis's linear fit, which the members share and so do not show
    score: float  # the mean log density of those rows
    unlearned: float
    outdone: float  # the nats by which a likelihood scores better

    @staticmethod
    def train(
        table: TrainingTable, rng: np.random.Generator, run: Runner, *, budget: float, rival: bool
    ) -> "Amortised":
        """With `rival`, a likelihood is trained too, but only to see what is lost without it."""
        table.require_rows("estimator", "hpcabc infer with the table")
        run.get_ready(table.rows)
        table = table.with_learned_distance(rng, by_default=True)
        if not (stage := Stages.start(table, budget, rng)):
            raise InputError(
                "No parameter is left to estimate from these statistics. Use infer with the table."
            )
        while stage.done < _LEAST_STAGES or stage.may_go_on:
            stage = stage.next(run)
        outdone = _rival_gain(stage, rng, run) if rival else 0
        rows = table.sample().take(slice(min(_TESTED_ROWS, _TESTED_VALUES // len(stage.mixture.axes))))
        return Amortised._tested(table.metric, stage, rows, outdone, rng)

    @staticmethod
    def _tested(
        metric: Metric, stage: Stages, rows: Sample, outdone: float, rng: np.random.Generator
    ) -> "Amortised":
        from scipy.special import ndtri

        mixture, even = stage.mixture, np.ones(len(rows.rows))
        places, scores = _places(metric, rows.statistics), ndtri(mixture.residuals(rows, rng))
        leftover = [
            information_left(scores, rows.statistics, even, np.linalg.norm(places - place, axis=1), own)
            for place, own in zip(places[:_CENTRES], rows.statistics, strict=False)
        ]
        columns = [mixture.space.names.index(name) for name in mixture.without_axes]
        pinned = fit_linear(rows.statistics, rows.parameters[:, columns], even).alone() if columns else None
        # Leaving a row out moves its fit by its residual times its leverage, whose mean is that variance.
        variance = np.sqrt(np.mean((mixture.left_out / mixture.units) ** 2, axis=0))
        logs = mixture.log_prob(rows)
        score = float(logs.clip(np.median(logs) - _WILD).mean())
        mixture = replace(mixture, fitted_rows=mixture.fitted_rows[:0], left_out=mixture.left_out[:0])
        tests = places, scores.astype(np.float32), np.array(leftover), variance
        return Amortised(metric, mixture, pinned, *tests, score, stage.late_gain, outdone)

    def pinned_at(self, given: Given) -> dict[str, Array]:
        """A value for each observation."""
        values = self.pinned(given.statistics).T if self.pinned else ()
        return dict(zip(self.mixture.without_axes, values, strict=True))

    def draws(self, given: Given, levels: Array, members: Array, owners: Array, *, in_order: bool) -> Array:
        pinned = {name: values[owners] for name, values in self.pinned_at(given).items()}
        return self.mixture.place(levels, members, given, pinned, owners, in_order=in_order)

    def log_prob(self, values: Array, given: Given) -> Array:
        """Under the members together, at one observation."""
        members = np.arange(len(self.mixture.weights))
        logs = self.mixture.log_prob_given(
            values.repeat(len(members), axis=0), np.tile(members, len(values)), given
        )
        return np.logaddexp.reduce(logs.reshape(-1, len(members)), axis=1) - np.log(len(members))

    @cached_property
    def _deviations(self) -> Array:
        """Of each row's scores from a standard normal's, in mean and in size."""
        return np.hstack([self.scores, (np.abs(self.scores) - _MEAN_SIZE) / _SD_OF_SIZE]).astype(np.float32)

    def _near(self, given: Given) -> tuple[Array, Array]:
        """For each observation: the largest normal score of its nearest rows' deviations, and `leftover`."""
        at, sizes = _places(self.metric, given.statistics), _NEAREST[len(self.places) >= _NEAREST]
        distances = (self.places**2).sum(axis=1) - 2 * at @ self.places.T
        limits = np.sort(distances, axis=1)[:, sizes - 1].T
        inside = (distances <= limits[:, :, None]).astype(np.float32)
        deviations = np.abs(inside @ self._deviations).max(axis=2) / np.sqrt(inside.sum(axis=2))
        return deviations.max(axis=0), self.leftover[distances[:, :_CENTRES].argmin(axis=1)]

    def errors(self, given: Given) -> list[tuple[FitError, SamplingVariance, Array]]:
        """For each observation. The array has the nats that are left over of each parameter."""
        mixture, names = self.mixture, self.mixture.space.names
        draws = members_draws(mixture, given, self.pinned_at(given), np.random.default_rng(0), _DRAWS)
        divergences, (misfits, leftover) = (
            members_divergence(mixture, draws, given, _JOINT_DRAWS),
            self._near(given),
        )
        among = SamplingVariance.of_members(np.moveaxis(draws, 0, 2).reshape(*draws.shape[1:3], -1))
        locations, log_scales = (
            np.reshape(one, (len(draws), -1)) for one in (among.location, among.log_scale)
        )
        to_names = np.eye(len(names))[[names.index(axis.name) for axis in mixture.axes]]
        return [
            (
                FitError(
                    *spread,
                    float(misfits[at]),
                    float(divergences[at]),
                    float(leftover[at].sum()) + self.outdone,
                    self.unlearned,
                ),
                SamplingVariance(locations[at] + self.line_variance @ to_names, log_scales[at]),
                leftover[at] @ to_names,
            )
            for at, spread in enumerate(disagreement(mixture.axes, mixture.space, draws))
        ]
