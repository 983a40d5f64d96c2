"""Statistics on scales where a smooth density suits them. A value that recurs stands for a cell of it.

The map does not depend on the parameters, so it changes the likelihood by a constant factor at most.
"""

from dataclasses import dataclass

import numpy as np

from hpcabc.rows import Array
from hpcabc.summaries.distance import Projection
from hpcabc.summaries.scaling import InputScaling, bend, skewness

_FITTED_ROWS = 20_000
_HEAVY_TAIL, _LINEAR_WITHIN = 30, 3  # standard deviations
_POINT_MASS = 0.05  # the share of the rows, and five times that of the next commonest value
_DEPENDENT = 1e-5  # of a statistic's spread; less, once the others are known, is rounding


def independent_columns(values: Array) -> Array:
    """Without constants, and without sums of the columns before them."""
    centred = values - np.median(values, axis=0)
    centred /= [np.median(np.abs(column[column != 0])) if column.any() else 1 for column in centred.T]
    # Shrinking a row keeps every sum. Otherwise a few wild rows would make all columns look alike.
    shrink = 1 / np.abs(centred).max(axis=1, initial=1, keepdims=True)
    basis, kept = shrink / np.linalg.norm(shrink), []
    for place, column in enumerate((centred * shrink).T):
        rest = column - basis @ (basis.T @ column)
        if np.linalg.norm(rest) > _DEPENDENT * np.linalg.norm(column):
            basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
            kept.append(place)
    return np.array(kept, int)


def _point_mass(values: Array) -> float:
    """A value that a large share of the rows have, far more than any other; or NaN."""
    distinct, counts = np.unique(values, return_counts=True)
    found = len(distinct) > 2 and counts.max() > max(_POINT_MASS * len(values), 5 * np.sort(counts)[-2])
    return float(distinct[counts.argmax()]) if found else np.nan


def _step(values: Array) -> float:
    """The spacing of values that lie on a grid, such as counts and frequencies; or 0."""
    distinct, counts = np.unique(values, return_counts=True)
    repeated = distinct[counts > 1]
    on_grid = len(repeated) > 1 and counts[counts > 1].sum() - counts.max() > 0.01 * len(values)
    return float(np.quantile(np.diff(repeated), 0.1, method="lower")) if on_grid else 0.0


def _knee(values: Array, step: float, atom: float) -> float:
    values = values[values != atom]
    if values.min() < -step or skewness(values) < 1:
        return np.inf
    knee = max(step, float(np.quantile(values[values > 0], 0.01)))
    return knee if abs(skewness(np.arcsinh(values / knee))) < skewness(values) else np.inf


@dataclass(frozen=True)
class Smoothing:
    columns: Array
    steps: Array  # the width of the cells, for values on a grid
    atoms: Array  # any other value that many rows share has a gap opened for it
    knees: Array  # beyond which a statistic that spans decades is taken on the log scale
    scaling: InputScaling
    heavy: Array
    summary: Projection | None = None

    @staticmethod
    def fit(statistics: Array, rng: np.random.Generator, summary: Projection | None = None) -> "Smoothing":
        values = statistics[:_FITTED_ROWS].astype(float)
        values = summary.predict(values) if summary else values
        values = values[:, columns := independent_columns(values)]
        steps = np.array([0 if summary else _step(column) for column in values.T])
        atoms = np.where(steps > 0, np.nan, [_point_mass(column) for column in values.T])
        values = values + steps * rng.uniform(-0.5, 0.5, values.shape)
        knees = np.array(
            [np.inf if summary else _knee(*own) for own in zip(values.T, steps, atoms, strict=True)]
        )
        values = bend(values, np.zeros(len(knees)), knees)
        scaling = InputScaling.fit(values, bending=not summary)
        heavy = np.abs(scaling.unbounded(values)).max(axis=0) > _HEAVY_TAIL
        return Smoothing(columns, steps, atoms, knees, scaling, heavy, summary)

    def _mapped(self, values: Array, within: float) -> Array:
        """`within` is the place in a value's cell, from -0.5 to 0.5."""
        smooth = self.scaling.unbounded(
            bend(values + self.steps * within, np.zeros(len(self.knees)), self.knees)
        )
        smooth[:, self.heavy] = _LINEAR_WITHIN * np.arcsinh(smooth[:, self.heavy] / _LINEAR_WITHIN)
        return smooth + (values > self.atoms) + (values == self.atoms) * (within + 0.5)

    def __call__(self, statistics: Array) -> list[Array]:
        """The values; and if any has a cell, how far each one's reaches below and above."""
        values = (self.summary.predict(statistics) if self.summary else statistics)[:, self.columns]
        middle, has_cells = self._mapped(values, 0), self.steps.any() or np.isfinite(self.atoms).any()
        return [middle, *(self._mapped(values, side) - middle for side in (-0.5, 0.5) if has_cells)]
