"""Finding a file of statistics whose rows are not those of its file of parameters."""

import numpy as np

from hpcabc.cautions import Caution
from hpcabc.rows import Array, finite_rows
from hpcabc.summaries.screening import critical_value, rank_features

_MOST_VALUES, _MOST_ROWS, _FEWEST_ROWS = 3_000_000, 2000, 20
_MOST_COLUMNS, _STRONGEST = 60, 5
_FALSE_ALARMS = 1e-4


class PairCheck:
    """Keeps the first rows of each pair."""

    def __init__(self, files: int, parameters: int, statistics: int) -> None:
        self._columns = [
            *range(min(parameters, _MOST_COLUMNS)),
            *parameters + np.unique(np.linspace(0, statistics - 1, _MOST_COLUMNS).astype(int)),
        ]
        self._width = min(parameters, _MOST_COLUMNS)
        self._size = int(np.clip(_MOST_VALUES // files // len(self._columns), _FEWEST_ROWS, _MOST_ROWS))
        self._rows: dict[str, Array] = {}

    def add(self, pair: str, numbers: Array) -> None:
        if pair not in self._rows and len(self._rows) * self._size * len(self._columns) < 4 * _MOST_VALUES:
            self._rows[pair] = numbers[: self._size, self._columns]

    def warnings(self) -> list[Caution]:
        """It takes the strongest relations over all pairs, and asks which pairs clearly lack them."""
        rows = np.vstack(list(self._rows.values()))
        owners = np.repeat(np.arange(len(self._rows)), [len(own) for own in self._rows.values()])
        common = np.isfinite(rows).mean(axis=0) > 0.9
        rows, width = rows[:, common], int(common[: self._width].sum())
        rows, owners = rows[finite_rows(rows)], owners[finite_rows(rows)]
        if len(self._rows) < 2 or not len(rows) or not 0 < width < rows.shape[1]:
            return []
        counts = np.bincount(owners, minlength=len(self._rows))

        def means(values: Array) -> Array:
            return np.bincount(owners, values, len(counts)) / np.maximum(counts, 1)

        sides = rank_features(rows[:, :width]), rank_features(rows[:, width:], crossed=False)
        left, right = (side - np.transpose([means(column) for column in side.T])[owners] for side in sides)
        relations = left.T @ right / len(rows)
        best = np.unravel_index(np.argsort(-np.abs(relations), axis=None)[:_STRONGEST], relations.shape)
        evidence = (left[:, best[0]] * right[:, best[1]]) @ relations[best]
        found = means(evidence)
        usual = np.quantile(found[counts > 0], 0.6, method="higher")
        gaps = (usual - found) * np.sqrt(counts) / (evidence.std() + 1e-300)
        lacking = (found < usual / 3) & (gaps > 1.3 * critical_value(len(counts), _FALSE_ALARMS))
        names = [name for name, lacks in zip(self._rows, lacking, strict=True) if lacks]
        return [Caution("rows_out_of_order", names=names)] * bool(names)
