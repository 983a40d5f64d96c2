"""From the candidates that won a share to one adjusted sample."""

import math
from typing import TYPE_CHECKING

import numpy as np

from hpcabc import weighted
from hpcabc.diagnostics.fit_error import (
    FitError,
    disagreement,
    local_misfit,
    members_divergence,
    members_draws,
)
from hpcabc.diagnostics.leftover import information_left
from hpcabc.fitting.streaming import as_sample
from hpcabc.methods.auto.contest import Contest
from hpcabc.regression.adjustment import Adjusted, within_prior
from hpcabc.regression.sampling_variance import SamplingVariance
from hpcabc.rows import Array
from hpcabc.selection.nearest import Neighbourhood

if TYPE_CHECKING:
    from hpcabc.densities.mixture import Mixture

_ROWS_FOR_SHAPE = 150  # with so many, the residuals' own shape counts as much as the fit's


class Corrected:
    """A candidate at the observation, corrected by the residuals of its nearest rows."""

    def __init__(
        self,
        mixture: "Mixture",
        near: Neighbourhood,
        observed: Array,
        pinned: dict[str, Array],
        rng: np.random.Generator,
    ) -> None:
        from scipy.special import ndtri

        self._mixture, self._observed, self._pinned, self.near = mixture, observed, pinned, near
        self.scores = ndtri(mixture.residuals(as_sample(near.kept), rng))
        self._centre, self._spread = (
            weighted.mean(self.scores, near.weights),
            weighted.sd(self.scores, near.weights),
        )

    def _place(self, scores: Array, rows: Array, weights: Array, rng: np.random.Generator) -> Array:
        from scipy.special import ndtr

        levels = ndtr(scores).clip(1e-5, 1 - 1e-5)
        # A discrete parameter's residuals are mostly chance, so it gets the fit's own probabilities.
        for place in np.flatnonzero([axis.discrete for axis in self._mixture.axes]):
            levels[:, place] = weighted.even_levels(weights, rng)
        return self._mixture.place(levels, self._mixture.folds_of(rows), self._observed, self._pinned)

    def spread(self, rows: float, rng: np.random.Generator) -> tuple[FitError, SamplingVariance]:
        """How its members differ. `rows` is the effective size of the sample that it goes into."""
        mixture, near = self._mixture, self.near
        draws = members_draws(mixture, self._observed, self._pinned, rng)
        doubt = FitError(
            *disagreement(mixture.axes, mixture.space.columns(np.vstack(list(draws))), len(draws)),
            local_misfit(self.scores, near.distances),
            members_divergence(mixture, draws, self._observed),
            information_left(self.scores, near.kept.statistics, near.weights, near.distances, self._observed),
        )
        fewer = max(0, 1 - (own := weighted.effective_size(near.weights)) / rows)
        # The members all start from one linear fit, so they do not show its error.
        slopes = SamplingVariance.of_slopes(
            near.kept.statistics, near.weights, self._observed[None], scaled=False
        )
        slopes *= min(1, own / len(mixture.fitted_rows))
        return doubt, SamplingVariance.of_members(draws) + SamplingVariance.of_sample(own) * fewer + slopes

    def adjust(self, weights: Array, rng: np.random.Generator) -> Array:
        """Its own nearest rows."""
        return self._place(self.scores, self.near.kept.rows, weights, rng)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """From residuals that are smoothed towards the normal: the fewer they are, the more.

        Each axis takes another row's residual, or with many axes the draws would be twins of the rows.
        """
        own = weighted.resample(self.near.weights, count, rng)
        blur = _ROWS_FOR_SHAPE / (_ROWS_FOR_SHAPE + weighted.effective_size(self.near.weights))
        noise = self._spread * rng.standard_normal((count, len(self._centre)))
        scores = (
            self._centre
            + math.sqrt(1 - blur) * (rng.permuted(self.scores[own], axis=0) - self._centre)
            + math.sqrt(blur) * noise
        )
        return self._place(scores, self.near.kept.rows[own], np.ones(count), rng)


def pool_candidates(
    contest: Contest, observed: Array, pinned: dict[str, Array], rng: np.random.Generator
) -> tuple[Neighbourhood, Adjusted, FitError]:
    """The kept rows are dealt to the candidates by their shares. The doubt is the leader's."""
    near, winners = contest.nearest(contest.size), [one for one in contest.candidates if one.share]
    shared = contest.candidates[0].mixture
    fits = [
        one.sampled or Corrected(one.mixture, contest.nearest(one.size), observed, pinned, rng)
        for one in winners
    ]
    on_all = {
        place: fit
        for place, fit in enumerate(fits)
        if isinstance(fit, Corrected) and len(fit.near.kept) == len(near.kept)
    }
    shares = [one.share for one in winners]
    owners = np.searchsorted(np.cumsum(shares)[:-1], weighted.even_levels(near.weights, rng))

    def redraw(rows: Array, rng: np.random.Generator) -> Array:
        drawn = np.empty((len(rows), len(shared.space.names)))
        for place in np.unique(owners[rows]):
            drawn[owners[rows] == place] = fits[place].draw(int(np.sum(owners[rows] == place)), rng)
        return drawn

    values, residuals = np.full((2, *near.kept.parameters.shape), np.nan)
    for place in np.unique(owners):
        own = owners == place
        values[own] = (
            on_all[place].adjust(near.weights * own + 1e-12, rng)[own]
            if place in on_all
            else redraw(np.flatnonzero(own), rng)
        )
    shown = next(iter(on_all.values()), None) or Corrected(shared, near, observed, pinned, rng)
    residuals[:, [shared.space.names.index(axis.name) for axis in shared.axes]] = shown.scores
    warnings = [text for one in winners if one.sampled for text in one.sampled.warnings]
    leader, rows = fits[int(np.argmax(shares))], weighted.effective_size(near.weights)
    doubt, sampling_variance = leader.spread(rows, rng) if isinstance(leader, Corrected) else leader.spread
    adjusted = Adjusted(
        values, near.weights, residuals, warnings, redraw, sampling_variance=sampling_variance
    )
    return near, within_prior(adjusted, near.kept.parameters.astype(float), shared.space), doubt
