"""From the candidates that won a share to one adjusted sample."""

from dataclasses import replace
from typing import TypeGuard

import numpy as np

from hpcabc import weighted
from hpcabc.densities.mixture import Mixture
from hpcabc.diagnostics.fit_error import (
    FitError,
    disagreement,
    local_misfit,
    members_divergence,
    members_draws,
)
from hpcabc.diagnostics.leftover import information_left
from hpcabc.methods.auto.contest import Contest
from hpcabc.methods.likelihood.posterior import LikelihoodPosterior
from hpcabc.regression.adjustment import Adjusted, pinned_parameters, within_prior
from hpcabc.regression.sampling_variance import SamplingVariance
from hpcabc.rows import Array
from hpcabc.selection.records import Neighbourhood


class Corrected:
    """A candidate at the observation, corrected by the residuals of its nearest rows."""

    def __init__(
        self,
        mixture: Mixture,
        near: Neighbourhood,
        observed: Array,
        pinned: dict[str, Array],
        rng: np.random.Generator,
    ) -> None:
        from scipy.special import ndtri

        self._mixture, self._observed, self._pinned, self.near = mixture, observed, pinned, near
        self._given = mixture.given(observed)
        self.scores = ndtri(mixture.residuals(near.kept.as_sample(), rng))
        self._centre = weighted.mean(self.scores, near.weights)
        self._spread = weighted.sd(self.scores, near.weights)

    def _place(self, scores: Array, rows: Array, weights: Array, rng: np.random.Generator) -> Array:
        from scipy.special import ndtr

        levels = ndtr(scores).clip(1e-5, 1 - 1e-5)
        # A discrete parameter's residuals are mostly chance, so it gets the fit's own probabilities.
        for place in np.flatnonzero([axis.discrete for axis in self._mixture.axes]):
            levels[:, place] = weighted.even_levels(weights, rng)
        return self._mixture.place(levels, self._mixture.folds_of(rows), self._given, self._pinned)

    def error(self, rows: float, rng: np.random.Generator) -> tuple[FitError, SamplingVariance]:
        """How its members differ. `rows` is the effective size of the sample that it goes into."""
        mixture, near = self._mixture, self.near
        draws = members_draws(mixture, self._given, self._pinned, rng)
        error = FitError(
            *disagreement(mixture.axes, mixture.space, draws)[0],
            local_misfit(self.scores, near.distances),
            float(members_divergence(mixture, draws, self._given)[0]),
            float(
                information_left(
                    self.scores, near.kept.statistics, near.weights, near.distances, self._observed
                ).sum()
            ),
        )
        fewer = max(0, 1 - (own := weighted.effective_size(near.weights)) / rows)
        # The members all start from one linear fit, so they do not show its error.
        slopes = SamplingVariance.of_slopes(
            near.kept.statistics, near.weights, self._observed[None], scaled=False
        )
        slopes *= min(1, own / len(mixture.fitted_rows))
        return error, SamplingVariance.of_members(draws[0]) + SamplingVariance.of_sample(own) * fewer + slopes

    def adjust(self, weights: Array, rng: np.random.Generator) -> Array:
        """Its own nearest rows."""
        return self._place(self.scores, self.near.kept.rows, weights, rng)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """From normal residuals with the mean and spread of the real ones."""
        own = weighted.resample(self.near.weights, count, rng)
        scores = rng.normal(self._centre, self._spread, (count, len(self._centre)))
        return self._place(scores, self.near.kept.rows[own], np.ones(count), rng)


class Blend:
    """The kept rows are dealt to the candidates by their shares. The blend is judged by its leader."""

    def __init__(self, contest: Contest, observed: Array, late_gain: float, rng: np.random.Generator) -> None:
        nearby, first, winners = (
            contest.nearby,
            contest.candidates[0].mixture,
            [one for one in contest.candidates if one.share],
        )
        self.near, self._space = (near := nearby.nearest(contest.size)), first.space
        (_, parameters, statistics), names = nearby.rows.kept.as_sample(), [axis.name for axis in first.axes]
        pinned = pinned_parameters(
            self._space, parameters, statistics, np.ones(len(statistics)), observed, names
        )
        self._fits = [
            one.sampled or Corrected(one.mixture, nearby.nearest(one.size), observed, pinned, rng)
            for one in winners
        ]
        shares = [one.share for one in winners]
        self._owners = np.searchsorted(np.cumsum(shares)[:-1], weighted.even_levels(near.weights, rng))

        values, residuals = self._values(rng), np.full(near.kept.parameters.shape, np.nan)
        shown = next(filter(self._has_all_rows, self._fits), None) or Corrected(
            first, near, observed, pinned, rng
        )
        residuals[:, list(map(self._space.names.index, names))] = shown.scores
        self.error, variance = self._judged(self._fits[int(np.argmax(shares))], late_gain, rng)
        warnings = [caution for one in winners if one.sampled for caution in one.sampled.warnings]
        adjusted = Adjusted(values, near.weights, residuals, warnings, self._redraw, None, variance)
        self.adjusted = within_prior(adjusted, near.kept.parameters.astype(float), self._space)

    def _has_all_rows(self, fit: object) -> TypeGuard[Corrected]:
        return isinstance(fit, Corrected) and len(fit.near) == len(self.near)

    def _values(self, rng: np.random.Generator) -> Array:
        """A fit that has the residuals of all the kept rows adjusts its own. The others draw anew."""
        values = np.empty(self.near.kept.parameters.shape)
        for place in np.unique(self._owners):
            own = self._owners == place
            if self._has_all_rows(fit := self._fits[place]):
                values[own] = fit.adjust(self.near.weights * own + 1e-12, rng)[own]
            else:
                values[own] = fit.draw(int(own.sum()), rng)
        return values

    def _judged(
        self, leader: Corrected | LikelihoodPosterior, late_gain: float, rng: np.random.Generator
    ) -> tuple[FitError, SamplingVariance]:
        if isinstance(leader, LikelihoodPosterior):
            return leader.error, leader.sampling_variance
        error, variance = leader.error(weighted.effective_size(self.near.weights), rng)
        return replace(error, unlearned=late_gain), variance

    def _redraw(self, rows: Array, rng: np.random.Generator) -> Array:
        drawn, owners = np.empty((len(rows), len(self._space.names))), self._owners[rows]
        for place in np.unique(owners):
            drawn[owners == place] = self._fits[place].draw(int(np.sum(owners == place)), rng)
        return drawn
