"""Whether a frequency spectrum looks as if alleles had been miscalled.

Such errors move every cell a little, and other parameters explain most of that away, so the general check of
fit misses them. Here a classifier learns the table's spectra from copies that were given errors.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hpcabc.arrays import shapes_in, split_element
from hpcabc.folding import folded
from hpcabc.rows import Array

LEAST_ROWS = 500
_MOST_ROWS, _MOST_EXAMPLES, _MOST_VALUES = 5000, 8000, 4_000_000
_RATES = 0.001, 0.005
_HELD_OUT = 0.4


def miscalled(spectra: Array, rates: Array, share: float, rng: np.random.Generator) -> Array:
    """Rows of spectra. A projection keeps a miscalled copy with the probability `share`."""
    found, rates = spectra.copy(), rates.reshape(-1, *[1] * (spectra.ndim - 1))
    for axis in range(1, spectra.ndim):
        derived: Array = np.indices(spectra.shape[1:], sparse=True)[axis - 1]
        for step, copies in ((1, spectra.shape[axis] - 1 - derived), (-1, derived)):
            moved = np.minimum(spectra / 2, share * rng.poisson(spectra * copies * rates / share))
            found += np.roll(moved, step, axis) - moved
    return found.clip(0)


def _with_errors(
    rows: Array, names: Sequence[str], share: float, is_folded: bool, rng: np.random.Generator
) -> Array:
    """Cells that the fit leaves out count as empty."""
    found, rates, cells = rows.copy(), rng.uniform(*_RATES, len(rows)), list(map(split_element, names))
    for name, shape in shapes_in(names).items():
        columns = [place for place, (own, _) in enumerate(cells) if own == name]
        index = slice(None), *np.transpose([cells[place][1] for place in columns])
        spectra = np.zeros((len(rows), *shape))
        spectra[index] = rows[:, columns]
        spectra = miscalled(spectra, rates, share, rng)
        found[:, columns] = (np.array(list(map(folded, spectra))) if is_folded else spectra)[index]
    return found


def _features(rows: Array) -> Array:
    totals = rows.sum(axis=1, keepdims=True) + 1
    return np.hstack([np.sqrt(rows / totals), np.log(totals)])


@dataclass(frozen=True)
class MiscallCheck:
    centre: Array
    scale: Array  # infinite for a cell that never varies
    hidden: Array
    offsets: Array
    output: Array
    clean_scores: Array  # of held-out rows, in order

    @staticmethod
    def fit(rows: Array, names: Sequence[str], share: float, is_folded: bool) -> "MiscallCheck":
        """`rows` are random ones of the table, by the cells with these `names`."""
        from sklearn.neural_network import MLPClassifier

        rng, count = np.random.default_rng(0), min(_MOST_EXAMPLES, _MOST_VALUES // len(names))
        held_out, rows = np.split(rows := rows[:_MOST_ROWS].astype(float), [int(_HELD_OUT * len(rows))])
        rows = rows[np.arange(count) % len(rows)]
        both = _features(np.vstack([rows, _with_errors(rows, names, share, is_folded, rng)]))
        centre, scale = both.mean(axis=0), np.where(np.ptp(both, axis=0) > 1e-9, both.std(axis=0), np.inf)
        with warnings.catch_warnings(action="ignore"):  # of reaching the last iteration
            network = MLPClassifier((64,), alpha=0.05, max_iter=25, random_state=0).fit(
                (both - centre) / scale, np.repeat([0, 1], count)
            )
        check = MiscallCheck(
            centre, scale, network.coefs_[0], network.intercepts_[0], network.coefs_[1], np.zeros(0)
        )
        return replace(check, clean_scores=np.sort(check.scores(held_out)))

    def scores(self, rows: Array) -> Array:
        hidden = (_features(rows) - self.centre) / self.scale @ self.hidden + self.offsets
        return (hidden.clip(0) @ self.output)[:, 0]

    def p_values(self, rows: Array) -> Array:
        below = np.searchsorted(self.clean_scores, self.scores(rows.clip(0)))
        return 1 - below / (len(self.clean_scores) + 1)
