"""Many statistics as a few principal components, so that the cost of a fit does not grow with their number.

Each statistic counts in units of its own noise, and only as far as it follows the parameters. A row gets its
components from directions that were found without it, or they would seem to tell more than a new row's do.
"""

from dataclasses import dataclass, replace

import numpy as np

from hpcabc.rows import Array, scramble, split
from hpcabc.summaries.gaps import by_pattern
from hpcabc.summaries.scaling import InputScaling, are_counts
from hpcabc.summaries.screening import rank_features, relations

_MOST_UNCOMPRESSED, _ROWS_FOR_EACH = (250, 500), 20
_FOLDS = 5
_SPARE_COMPONENTS, _MOST_COMPONENTS, _ROWS_PER_COMPONENT = 16, 120, 10
_MOST_SINGLES, _FALSE_ALARMS = 100, 0.05
_WITH_SHARES = 4  # components, of which and of whose products a fit is told how much is missing
_LEAST_NOISE, _LEAST_PRESENT = 1e-4, 0.02  # of a statistic's variance, and of a component's weight
_VALUES_AT_ONCE, _SCALED_ROWS = 500_000, 500


def most_uncompressed(rows: float) -> int:
    """With few rows for each of some hundreds of statistics, their components tell as much as they do."""
    return int(np.clip(rows / _ROWS_FOR_EACH, *_MOST_UNCOMPRESSED))


def component_count(parameters: int) -> int:
    return min(_SPARE_COMPONENTS + 2 * parameters, _MOST_COMPONENTS)


def _folds_of(rows: Array) -> Array:
    return (scramble(rows ^ (0x6C6C << 48)) % _FOLDS).astype(int)


def _weights(values: Array, features: Array) -> Array:
    """Near 0 where chance could explain a statistic's fit to these features of the parameters."""
    basis = np.linalg.qr(features - features.mean(axis=0))[0].astype(np.float32)
    variance = np.einsum("ij,ij->j", values, values) / len(values) + 1e-12
    explained = ((basis.T @ values) ** 2).sum(axis=0) / len(values) / variance
    excess = (explained - (chance := basis.shape[1] / len(values))).clip(0)
    return excess / (excess + chance) / np.sqrt(variance * (1 - explained).clip(_LEAST_NOISE))


@dataclass(frozen=True)
class Compression:
    scaling: InputScaling
    is_count: Array
    centre: Array  # of the scaled statistics
    singles: Array  # the statistics that stand beside the components, as they are
    maps: Array  # folds by statistics by components. An observation is like a row of the first fold.
    directions: Array  # of that fold's components, among the weighted statistics
    flagged: Array | None = None  # the singles that may be missing; None unless the rows differ in their gaps

    @staticmethod
    def fit(rows: Array, parameters: Array, statistics: Array, rng: np.random.Generator) -> "Compression":
        """From random rows."""
        from sklearn.utils.extmath import randomized_svd

        features, count = rank_features(parameters), statistics.shape[1]
        size = min(component_count(parameters.shape[1]), len(rows) // _ROWS_PER_COMPONENT)
        by_rank, related = relations(features, statistics, _FALSE_ALARMS)
        # Components would blur a few telling statistics, and miss any that tell by spread or in pairs.
        singles = np.flatnonzero(related & ~by_rank if related.sum() > size else related)
        scaling, none = InputScaling.fit(statistics[:_SCALED_ROWS]), np.zeros(0)
        start = Compression(
            scaling, are_counts(statistics), np.zeros(count), singles[:_MOST_SINGLES], none, none
        )
        values = start._scaled(statistics)
        values -= (centre := values.mean(axis=0, dtype=float))
        folds, maps = _folds_of(rows), list[Array]()
        for fold in range(_FOLDS):
            own = values[folds != fold]
            own *= (weights := _weights(own, features[folds != fold]))
            directions = randomized_svd(own, size, n_iter=3, random_state=rng.integers(2**31))[2].T
            found = directions * weights[:, None]
            if maps:  # turned to give the same components as the first fold's
                shared = (folds != fold) & (folds != 0)
                found = found @ np.linalg.lstsq(*((values @ one)[shared] for one in (found, maps[0])))[0]
            else:
                start = replace(start, centre=centre, directions=directions)
            maps.append(found)
        return replace(start, maps=np.array(maps, np.float32))

    def _scaled(self, statistics: Array) -> Array:
        """The root of a count has much the same noise at any size."""
        scaled = np.empty(statistics.shape, np.float32)
        for span in split((0, len(scaled)), 1 + _VALUES_AT_ONCE // len(self.centre)):
            own = statistics[slice(*span)].astype(float)
            roots = np.sqrt(np.abs(own) + 3 / 8) * np.where(own < 0, -1, 1)
            scaled[slice(*span)] = np.where(self.is_count, roots, self.scaling(own)) - self.centre
        return scaled

    def for_gaps(self, patterns: Array) -> "Compression":
        return replace(self, flagged=self.singles[patterns[:, self.singles].any(axis=0)])

    @property
    def _pairs(self) -> tuple[Array, ...]:
        return np.triu_indices(min(_WITH_SHARES, self.maps.shape[2]))

    @property
    def gap_columns(self) -> int:
        """How many of its statistics, the last, say what is missing."""
        return 0 if self.flagged is None else len(self._pairs[0]) + len(self.flagged)

    def statistic_names(self, names: list[str]) -> list[str]:
        components = [f"component {number + 1}" for number in range(self.maps.shape[2])]
        gaps = [f"gaps {number + 1}" for number in range(self.gap_columns)]
        return [*components, *(names[place] for place in self.singles), *gaps]

    def __call__(self, statistics: Array, rows: Array | None = None) -> Array:
        """NaN is a gap. `rows` are their numbers, if they are the table's."""
        gaps, size = np.isnan(statistics), self.maps.shape[2]
        values, components = np.nan_to_num(self._scaled(statistics), copy=False), np.empty((len(gaps), size))
        folds = np.zeros(len(gaps), int) if rows is None else _folds_of(rows)
        for fold in np.unique(folds):
            components[folds == fold] = values[folds == fold].astype(float) @ self.maps[fold].astype(float)
        noise = np.zeros((len(gaps), len(self._pairs[0])))
        for pattern, own in by_pattern(gaps) if gaps.any() else ():
            lost = self.directions[pattern].astype(float)
            widening = np.linalg.inv(np.eye(size) - (1 - _LEAST_PRESENT) * lost.T @ lost)
            components[own], noise[own] = components[own] @ widening, (widening - np.eye(size))[self._pairs]
        usual = self.scaling.inverse(np.zeros((1, gaps.shape[1])))[:, self.singles]
        # Rounded, because a matrix product's last digit depends on where in a chunk the row lies.
        parts = [components.round(4), np.where(gaps[:, self.singles], usual, statistics[:, self.singles])]
        if self.flagged is not None:
            parts += [np.arcsinh(noise).round(4), gaps[:, self.flagged]]
        return np.hstack(parts)
