"""Statistics with gaps, in a form that one fit can take whatever the gaps are.

A gap is coded as a linear function of the values that are present. That is no guess at the missing value: the
table's rows lose the same values and are coded alike, so the posterior is that given the values present. Any
function would be right, and this one leaves a fit the least to learn anew for each pattern.
"""

from dataclasses import dataclass, replace

import numpy as np

from hpcabc.rows import Array, scramble
from hpcabc.summaries.scaling import InputScaling

_FITTED_ROWS = 5000


def by_pattern(gaps: Array) -> list[tuple[Array, Array]]:
    """Each distinct row of a mask, with the rows that are like it."""
    owners: dict[bytes, list[int]] = {}
    for row, packed in enumerate(np.packbits(gaps, axis=1)):
        owners.setdefault(packed.tobytes(), []).append(row)
    return [(gaps[own[0]], np.array(own)) for own in owners.values()]


def gaps_of_rows(patterns: Array, rows: Array) -> Array:
    """Each row of the table gets those of one observation."""
    return patterns[scramble(rows ^ (0x3C3C << 48)) % len(patterns)]


@dataclass(frozen=True)
class GapCoding:
    patterns: Array  # of the observations, by statistics
    scaling: InputScaling
    mean: Array
    precision: Array
    extent: Array  # the lowest and highest of each scaled statistic
    with_flags: bool  # whether a fit is also told, for each statistic, whether it is missing

    @staticmethod
    def fit(statistics: Array, observed: Array, *, with_flags: bool = False) -> "GapCoding | None":
        """From random rows, for observations that have NaN at their gaps. None if they have none."""
        if not (gaps := np.isnan(observed)).any():
            return None
        scaling = InputScaling.fit(statistics := statistics[:_FITTED_ROWS].astype(float))
        scaled, (rows, count) = scaling(statistics), statistics.shape
        centred = scaled - scaled.mean(axis=0)
        precision = np.linalg.inv((centred.T @ centred + count * np.eye(count)) / rows)
        extent = np.array([scaled.min(axis=0), scaled.max(axis=0)])
        return GapCoding(np.unique(gaps, axis=0), scaling, scaled.mean(axis=0), precision, extent, with_flags)

    def __call__(self, gaps: Array, statistics: Array) -> Array:
        """Whatever these rows have at the gaps is ignored."""
        offsets = np.where(gaps, 0, self.scaling(statistics.astype(float)) - self.mean)
        own = self.precision[gaps]
        offsets[:, gaps] = -np.linalg.solve(own[:, gaps], own @ offsets.T).T
        # Rounded, because a matrix product's last digit depends on where in a chunk the row lies.
        coded = self.scaling.inverse((offsets + self.mean).clip(*self.extent).round(6))
        return np.where(gaps, coded, statistics)

    def as_fitted(self, gaps: Array, statistics: Array, columns: Array) -> Array:
        """These columns of rows that each have their own gaps; and then their flags, if those are wanted."""
        coded = statistics.astype(float)
        for pattern, own in by_pattern(gaps):
            coded[own] = self(pattern, coded[own])
        return np.hstack([coded[:, columns], gaps[:, columns]]) if self.with_flags else coded[:, columns]

    def gaps_of(self, rows: Array) -> Array:
        return gaps_of_rows(self.patterns, rows)

    def like(self, observed: Array) -> "GapCoding":
        return replace(self, patterns=np.isnan(observed)[None])
