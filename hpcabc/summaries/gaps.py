"""Statistics with gaps, in a form that one fit can take whatever the gaps are.

A gap is coded as a linear function of the values that are present. That is no guess at the missing value: the
table's rows lose the same values and are coded alike, so the posterior is that given the values present. Any
function would be right, and this one leaves a fit the least to learn anew for each pattern.
"""

from dataclasses import dataclass

import numpy as np

from hpcabc.rows import Array, scramble
from hpcabc.summaries.scaling import InputScaling

_FITTED_ROWS = 5000


def by_pattern(gaps: Array) -> list[tuple[Array, Array]]:
    """Each distinct row of a mask, with the rows that are like it."""
    patterns, owners = np.unique(gaps, axis=0, return_inverse=True)
    return [(one, np.flatnonzero(owners.ravel() == place)) for place, one in enumerate(patterns)]


@dataclass(frozen=True)
class GapCoding:
    patterns: Array  # of the observations, by statistics
    scaling: InputScaling
    mean: Array
    precision: Array
    extent: Array  # the lowest and highest of each scaled statistic

    @staticmethod
    def fit(statistics: Array, observed: Array) -> "GapCoding | None":
        """From random rows, for observations that have NaN at their gaps. None if they have none."""
        if not (gaps := np.isnan(observed)).any():
            return None
        scaling = InputScaling.fit(statistics := statistics[:_FITTED_ROWS].astype(float))
        scaled, (rows, count) = scaling(statistics), statistics.shape
        centred = scaled - scaled.mean(axis=0)
        precision = np.linalg.inv((centred.T @ centred + count * np.eye(count)) / rows)
        extent = np.array([scaled.min(axis=0), scaled.max(axis=0)])
        return GapCoding(np.unique(gaps, axis=0), scaling, scaled.mean(axis=0), precision, extent)

    def __call__(self, gaps: Array, statistics: Array) -> Array:
        """Whatever these rows have at the gaps is ignored."""
        offsets = np.where(gaps, 0, self.scaling(statistics.astype(float)) - self.mean)
        own = self.precision[gaps]
        offsets[:, gaps] = -np.linalg.solve(own[:, gaps], own @ offsets.T).T
        # Rounded, because a matrix product's last digit depends on where in a chunk the row lies.
        coded = self.scaling.inverse((offsets + self.mean).clip(*self.extent).round(6))
        return np.where(gaps, coded, statistics)

    def for_training(self, rows: Array, statistics: Array) -> Array:
        """Each row has the gaps of one of the observations."""
        owners, coded = scramble(rows ^ (0x3C3C << 48)) % len(self.patterns), statistics.astype(float)
        for place in np.unique(owners):
            coded[owners == place] = self(self.patterns[place], coded[owners == place])
        return coded
