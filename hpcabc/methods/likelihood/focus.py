"""Training a likelihood on, where one observation's posterior lies, in a table too large to learn in full.

Rows are selected by their parameters alone. Such a selection would need weights in a posterior density, but
a likelihood is conditional on the parameters, so there each weight cancels.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from hpcabc.densities.likelihood import SCHEDULE, LearnedLikelihood
from hpcabc.densities.training import train
from hpcabc.rows import Array, Sample
from hpcabc.tasks import Runner, Stream

_PATCHES = 8
_COVERED, _WIDEST = 0.995, 0.5  # of the posterior; of the table
_MOST_ROWS, _MOST_VALUES, _TABLE_SHARE = 400_000, 10_000_000, 1 / 8
_RANDOM_SHARE = 1 / 8  # so that it does not forget the rest of the prior, and grow a false mode there
_EFFORT, _RATE = 0.3, 0.004


def _remoteness(
    likelihood: "LearnedLikelihood", draws: Array, rng: np.random.Generator
) -> Callable[[Array], Array]:
    """From parameters to their squared distance from the nearest of a few normals that fit the draws."""
    from sklearn.mixture import GaussianMixture

    space, axes = likelihood.space, likelihood.axes

    def warped(values: Array) -> Array:
        return np.column_stack([axis.warp(space.columns(values)[axis.name]) for axis in axes])

    own = warped(draws)
    centre, spread = own.mean(axis=0), own.std(axis=0) + 1e-12 + [axis.discrete for axis in axes]
    blur = 0.3 * np.array([axis.discrete for axis in axes]) * rng.standard_normal(own.shape)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that it has not converged, which an outline need not
        fit = GaussianMixture(_PATCHES, max_iter=20, random_state=rng.integers(2**31))
        fit.fit((own + blur - centre) / spread)
    patches = list(zip(fit.means_, fit.precisions_cholesky_, strict=True))

    def remoteness(values: Array) -> Array:
        points = (warped(values) - centre) / spread
        offsets = ((points - mean) @ root for mean, root in patches)
        return np.min([np.einsum("ij,ij->i", one, one) for one in offsets], axis=0).round(6)

    return remoteness


@dataclass(frozen=True)
class Focus:
    stream: Stream
    random: Sample
    budget: float

    def __call__(
        self, likelihood: "LearnedLikelihood", draws: Array, rng: np.random.Generator, run: Runner
    ) -> "LearnedLikelihood | None":
        """None where the posterior, of which these are draws, fills much of the table."""
        remoteness = _remoteness(likelihood, draws, rng)
        edge = np.quantile(remoteness(draws), _COVERED)
        if np.mean(remoteness(self.random.parameters) <= edge) > _WIDEST:
            return None
        width = self.random.parameters.shape[1] + self.random.statistics.shape[1]
        size = min(_MOST_ROWS, _MOST_VALUES // width, round(self.stream.rows * _TABLE_SHARE))
        # Rows within the edge are tied, so where they are too many, chance picks among them.
        near = self.stream.lowest(lambda values: remoteness(values).clip(edge), size)
        rest = (part[: round(size * _RANDOM_SHARE)] for part in self.random)
        rows = Sample(*(np.concatenate(pair) for pair in zip(near, rest, strict=True)))
        schedule = replace(SCHEDULE, rate=_RATE).scaled(len(rows.rows), self.budget * _EFFORT)
        return train(likelihood, rows, schedule, rng, run)[0]
