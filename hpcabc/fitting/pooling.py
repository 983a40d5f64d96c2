"""From the candidates that won a share to one adjusted sample."""

import math
from typing import TYPE_CHECKING

import numpy as np

from hpcabc import weighted
from hpcabc.fitting.contest import Contest, as_sample
from hpcabc.inference.adjustment import Adjusted, within_prior
from hpcabc.rows import Array
from hpcabc.selection.nearest import Neighbourhood

if TYPE_CHECKING:
    from hpcabc.inference.networks.mixture import Mixture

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

        from hpcabc.inference.networks.mixture import folds_of

        levels = ndtr(scores).clip(1e-5, 1 - 1e-5)
        # A discrete parameter's residuals are mostly chance, so it gets the fit's own probabilities.
        for place in np.flatnonzero([axis.discrete for axis in self._mixture.axes]):
            levels[:, place] = weighted.even_levels(weights, rng)
        return self._mixture.place(levels, folds_of(rows), self._observed, self._pinned)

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
) -> tuple[Neighbourhood, Adjusted, Corrected]:
    """The kept rows are dealt to the candidates by their shares. Also returns the leader."""
    near, winners = contest.nearest(contest.size), [one for one in contest.candidates if one.share]
    fits = [Corrected(one.mixture, contest.nearest(one.size), observed, pinned, rng) for one in winners]
    ends, space = np.cumsum([one.share for one in winners])[:-1], winners[0].mixture.space
    owners = np.searchsorted(ends, weighted.even_levels(near.weights, rng))
    values = np.empty(near.kept.parameters.shape)
    for place, fit in enumerate(fits):
        if (own := owners == place).any() and len(fit.near.kept) == len(near.kept):
            values[own] = fit.adjust(near.weights * own + 1e-12, rng)[own]
        elif own.any():
            values[own] = fit.draw(int(own.sum()), rng)

    def redraw(rows: Array, rng: np.random.Generator) -> Array:
        drawn = np.empty((len(rows), len(space.names)))
        for place in np.unique(owners[rows]):
            drawn[owners[rows] == place] = fits[place].draw(np.count_nonzero(owners[rows] == place), rng)
        return drawn

    widest = max(range(len(fits)), key=lambda place: len(fits[place].near.kept))
    whole = fits[widest]
    if len(whole.near.kept) < len(near.kept):
        whole = Corrected(contest.candidates[0].mixture, near, observed, pinned, rng)
    residuals = np.full(values.shape, np.nan)
    residuals[:, [space.names.index(axis.name) for axis in winners[0].mixture.axes]] = whole.scores
    adjusted = Adjusted(values, near.weights, residuals, redraw=redraw)
    leader = fits[int(np.argmax([one.share for one in winners]))]
    return near, within_prior(adjusted, near.kept.parameters.astype(float), space), leader
