"""A parameter that many rows give exactly the same value, such as a migration rate of 0, or a grid.

No density can follow that. So it is fitted as two hidden parameters: which of those values it has, if any,
and what it is otherwise. A row on a point mass gets a random stand-in for the second, which tells nothing.
"""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from hpcabc.rows import Array, scramble

_MOST_MASSES = 30
_LEAST_ROWS = 20
_STANDS_OUT = 5  # times the rows of the next commonest value


def shared_values(distinct: Array, counts: Array, least_share: float = 0) -> Array:
    """Those that far more rows have than any other. Values that are merely rounded have no such gap."""
    if counts.max(initial=0) < _LEAST_ROWS:
        return distinct[:0]
    order = np.argsort(-counts, kind="stable")[: _MOST_MASSES + 1]
    commonest = np.r_[counts[order], 0][: _MOST_MASSES + 1]
    enough = commonest[:-1] >= max(least_share * counts.sum(), _LEAST_ROWS)
    ends = np.flatnonzero(enough & (commonest[:-1] > _STANDS_OUT * commonest[1:]))
    return np.sort(distinct[order[: ends.max(initial=-1) + 1]])


@dataclass(frozen=True)
class PointMasses:
    name: str
    values: Array  # in order
    others: Array  # a random sample of the parameter's other values; none for a grid

    @staticmethod
    def find(name: str, sample: Array) -> "PointMasses | None":
        sample = sample[np.isfinite(sample)].astype(float)
        values = shared_values(*np.unique(sample, return_counts=True))
        return (
            PointMasses(name, values, sample[~np.isin(sample, values)])
            if len(values) and np.ptp(sample)
            else None
        )

    @property
    def which(self) -> str:
        """A position among the values, or the one after them for any other value."""
        return f"{self.name} (its repeated values)"

    @property
    def otherwise(self) -> str:
        return f"{self.name} (its other values)"

    @property
    def hidden(self) -> list[str]:
        return [self.which, self.otherwise] if len(self.others) else [self.which]

    @property
    def last_position(self) -> int:
        return len(self.values) - (not len(self.others))

    def split(self, column: Array, rows: Array) -> list[Array]:
        """The hidden columns. `rows` are the numbers in the table, so a row always has the same stand-in."""
        nearest = np.searchsorted((self.values[1:] + self.values[:-1]) / 2, column)
        if not len(self.others):
            return [nearest]
        on_one = self.values[nearest] == column
        picks = scramble(rows ^ (zlib.crc32(self.name.encode(errors="replace")) << 30)) % len(self.others)
        return [np.where(on_one, nearest, len(self.values)), np.where(on_one, self.others[picks], column)]

    def from_unit(self, _unit: Array, columns: Mapping[str, Array]) -> Array:
        """The parameter itself, as a formula of the hidden ones."""
        positions = np.rint(np.nan_to_num(columns[self.which])).astype(int).clip(0, self.last_position)
        found = self.values.take(positions, mode="clip")
        return np.where(positions < len(self.values), found, columns.get(self.otherwise, found))
