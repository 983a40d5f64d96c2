"""Training a likelihood on, where one observation's posterior lies, in a table too large to learn in full.

Rows are selected by their parameters alone. Such a selection would need weights in a posterior density, but
a likelihood is conditional on the parameters, so there each weight cancels.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from hpcabc.densities.axes import standardised
from hpcabc.densities.likelihood import LearnedLikelihood
from hpcabc.densities.sampling import rough_normals
from hpcabc.densities.training import train
from hpcabc.methods.method import Nearby
from hpcabc.rows import Array, Sample

_LEAST_TABLE = 3  # times the rows that are held
_PATCHES = 8
_COVERED, _WIDEST = 0.995, 0.5  # of the posterior; of the table
_MOST_ROWS, _MOST_VALUES, _TABLE_SHARE = 400_000, 10_000_000, 1 / 8
_RANDOM_SHARE = 1 / 8  # so that it does not forget the rest of the prior, and grow a false mode there
_EFFORT, _RATE = 0.3, 0.004


def _remoteness(
    likelihood: LearnedLikelihood, draws: Array, rng: np.random.Generator
) -> Callable[[Array], Array]:
    """From parameters to their squared distance from the nearest of a few normals that fit the draws."""
    space, axes = likelihood.space, likelihood.axes
    own = standardised(axes, space.columns(draws))
    cells = np.array([axis.discrete / axis.spread for axis in axes])
    centre, spread = own.mean(axis=0), own.std(axis=0) + 1e-12 + cells
    fit = rough_normals((own + 0.3 * cells * rng.standard_normal(own.shape) - centre) / spread, _PATCHES, rng)

    def remoteness(values: Array) -> Array:
        points = (standardised(axes, space.columns(values)) - centre) / spread
        return fit.squared_distances(points).min(axis=0).round(6)

    return remoteness


@dataclass(frozen=True)
class Focus:
    random: Sample
    size: int  # of the rows that it takes near a posterior
    budget: float

    @staticmethod
    def of(sample: Sample, rows: int, budget: float) -> "Focus | None":
        """For a table of `rows` rows, if that is far more than the `sample` that can be held."""
        width = sample.parameters.shape[1] + sample.statistics.shape[1]
        size = min(_MOST_ROWS, _MOST_VALUES // width, round(rows * _TABLE_SHARE))
        random = sample.take(slice(round(size * _RANDOM_SHARE)))
        return Focus(random, size, budget) if rows >= _LEAST_TABLE * len(sample.rows) else None

    def __call__(
        self, likelihood: LearnedLikelihood, draws: Array, nearby: Nearby, rng: np.random.Generator
    ) -> LearnedLikelihood | None:
        """None where the posterior, of which these are draws, fills much of the table."""
        remoteness = _remoteness(likelihood, draws, rng)
        edge = np.quantile(remoteness(draws), _COVERED)
        if not nearby.stream or np.mean(remoteness(self.random.parameters) <= edge) > _WIDEST:
            return None
        # Rows within the edge are tied, so where they are too many, chance picks among them.
        near = nearby.stream.lowest(lambda values: remoteness(values).clip(edge), self.size)
        rows = Sample(*map(np.concatenate, zip(near, self.random, strict=True)))
        schedule = replace(likelihood.schedule, rate=_RATE).scaled(len(rows.rows), self.budget * _EFFORT)
        return train(likelihood, rows, schedule, rng, nearby.run)[0]
