"""The posterior under a product of many densities, each evaluation of which is costly.

Two small runs of the sampler, each under one member, find where it lies. Importance sampling from a mixture
of normals then gives it under the whole ensemble.
"""

from dataclasses import replace

import numpy as np

from hpcabc import stopping, weighted
from hpcabc.cautions import Caution
from hpcabc.densities import sampling
from hpcabc.methods.likelihood.posterior import HARMLESS_STUCK, LikelihoodPosterior, target_for
from hpcabc.methods.likelihood.product import ProductLikelihood
from hpcabc.methods.method import Outcomes
from hpcabc.rows import Array
from hpcabc.tasks import Runner

_PARTICLES, _PARTICLES_PER_AXIS, _PRIOR_DRAWS = 150, 50, 6  # the last is for each particle
_BATCH, _MOST_BATCHES, _ENOUGH, _TOO_FEW = 1500, 12, 5000, 300  # draws, and effective numbers of them
_FITTED_POINTS, _COMPONENTS = 3000, 8
_NUDGE, _NUDGES = 0.15, 3
# The weights of a likelihood that bear on a parameter. Each costs half a nat, divided by the table's rows.
_LEAST_WEIGHTS = 8


class ProductPosterior(LikelihoodPosterior):
    def __init__(
        self, likelihood: ProductLikelihood, outcomes: Outcomes, rng: np.random.Generator, run: Runner
    ) -> None:
        self._prior, self._axes, members = (
            likelihood.prior,
            likelihood.axes,
            np.arange(len(likelihood.first.weights)),
        )
        self._outcomes, self._log_likelihood = outcomes, likelihood.at(outcomes)
        count = _PARTICLES + _PARTICLES_PER_AXIS * len(self._axes)

        def explore(task: tuple[int, np.random.Generator]) -> sampling.Particles:
            own, its = likelihood.at(outcomes), members[[task[0]]]
            target = target_for(
                lambda values: own(values, its)[0], likelihood.axes, likelihood.prior, outcomes.statistics
            )
            return sampling.sample(
                target, likelihood.prior.draw(_PRIOR_DRAWS * count, task[1]), count, task[1]
            )

        runs = run.map(explore, list(zip((0, -1), rng.spawn(2), strict=True)))
        logs = self._weigh(np.vstack([one.points for one in runs]), members, rng)
        effective = weighted.effective_size(self._weights)
        cause = (
            "few of its draws carry weight" if effective < _TOO_FEW else "most of its draws could hardly move"
        )
        is_rough = effective < _TOO_FEW or min(one.stuck for one in runs) > HARMLESS_STUCK
        self.warnings = [Caution("sampler", cause=cause)] * is_rough
        chosen = weighted.resample(self._weights, _FITTED_POINTS, rng)
        self.values = self._prior.values(self._points[chosen])
        self.judge(self._axes, self._prior.space, logs[:, chosen], effective, rng)
        self.error = replace(self.error, unlearned=_shared_error(likelihood, outcomes))

    def _factors(self, points: Array) -> Array:
        return target_for(
            lambda values: np.zeros(len(values)), self._axes, self._prior, self._outcomes.statistics
        )(points)[1]

    def _weigh(self, start: Array, members: Array, rng: np.random.Generator) -> Array:
        """Each batch is drawn from a fit to those before. Returns each member's log likelihoods."""
        points, logs, weights = list[Array](), list[Array](), list[Array]()
        for _ in range(_MOST_BATCHES):
            stopping.check()
            self._proposal = sampling.Proposal(start, rng, _COMPONENTS).with_heavy_tails()
            drawn = self._proposal.draw(_BATCH, rng)
            factors, each = self._factors(drawn), np.zeros((len(members), _BATCH))
            if not (allowed := np.isfinite(factors)).any():
                continue
            each[:, allowed] = self._log_likelihood(self._prior.values(drawn[allowed]), members)
            ratios = (
                each.mean(axis=0) + factors - (drawn**2).sum(axis=1) / 2 - self._proposal.log_density(drawn)
            )
            points, logs, weights = [*points, drawn], [*logs, each], [*weights, np.exp(ratios - ratios.max())]
            self._points, self._weights = np.vstack(points), weighted.pooled(weights)
            if (effective := weighted.effective_size(self._weights)) >= _ENOUGH:
                break
            # Until the weights are even enough to fit to, the heaviest draws count alike.
            capped = (
                np.minimum(self._weights, np.sort(self._weights)[-_TOO_FEW // 3])
                if effective < _TOO_FEW
                else self._weights
            )
            start = self._points[weighted.resample(capped + 1e-300, _FITTED_POINTS, rng)]
        return np.hstack(logs)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Weighted draws, each moved a little so that no two are equal. Discrete values stay as they are."""
        points = self._points[weighted.resample(self._weights, count, rng)]
        values, todo = self._prior.values(points), np.arange(count)
        discrete = [self._prior.space.names.index(axis.name) for axis in self._axes if axis.discrete]
        for _ in range(_NUDGES):
            moved = self._proposal.nudged(points[todo], _NUDGE, rng)
            new, odds = self._prior.values(moved), self._factors(moved) - self._factors(points[todo])
            taken = (-rng.exponential(size=len(todo)) < odds) & (
                new[:, discrete] == values[todo][:, discrete]
            ).all(axis=1)
            values[todo[taken]] = new[taken]
            if not len(todo := todo[~taken]):
                break
        return values


def _shared_error(likelihood: ProductLikelihood, outcomes: Outcomes) -> float:
    """The nats by which all members may be off alike. They grow with the data, and the table does not."""
    growth, found = likelihood.growth(outcomes), likelihood.overconfidence
    size = len(outcomes.data) * (growth or 1)
    least = size * len(likelihood.axes) * _LEAST_WEIGHTS / (2 * likelihood.table_rows)
    return max(least, size * found.nats + max(growth - 1, 0) * found.doubt / 2)
