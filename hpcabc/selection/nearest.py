"""The rows nearest to each of several observations, in one pass."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from hpcabc.cluster.scheduling import Scheduler
from hpcabc.rows import Array
from hpcabc.selection.best import Best, smallest
from hpcabc.selection.kernels import kernel_weights
from hpcabc.selection.scan import scan
from hpcabc.selection.source import Chunk, Source

_TILE_VALUES = 200_000  # a tile of the distance matrix stays in the processor's cache
_FAR = 1e15  # squares of this still fit in float32
_BATCH_BYTES = 200_000_000


@dataclass(frozen=True)
class Metric:
    """Euclidean distance after an optional projection, each coordinate divided by its scale."""

    scale: Array  # 0 leaves a coordinate out
    projection: Callable[[Array], Array] | None = None

    def coordinates(self, statistics: Array) -> Array:
        return self.projection(statistics) if self.projection else statistics

    @property
    def divisor(self) -> Array:
        return np.where(self.scale > 0, self.scale, np.inf)

    def distances(self, statistics: Array, observed: Array) -> Array:
        offsets = (self.coordinates(statistics) - self.coordinates(observed[None])) / self.divisor
        return np.sqrt((offsets**2).sum(axis=1))


@dataclass(frozen=True)
class Neighbourhood:
    """The kept rows, in the order of the table."""

    kept: Chunk
    distances: Array
    weights: Array

    def narrowed(self, size: int, kernel: str, *, among: Array | None = None) -> "Neighbourhood":
        """The nearest `size` rows, of all or of those that the mask `among` marks."""
        index = np.arange(len(self.kept)) if among is None else np.flatnonzero(among)
        index = np.sort(index[smallest(self.distances[index], self.kept.rows[index], size)])
        return Neighbourhood(
            self.kept.take(index), self.distances[index], kernel_weights(self.distances[index], kernel)
        )


class _Nearest:
    """A float32 matrix product rules out most rows; the few that are left get exact distances."""

    def __init__(self, metric: Metric, observed: Array, size: int) -> None:
        self._metric, self._divisor = metric, metric.divisor
        self._targets = metric.coordinates(observed)
        self._centre = np.median(self._targets, axis=0)
        self._slack = (len(self._centre) + 10) * 2.0**-22  # bounds the product's rounding error
        # Whole tiles of centres and factors, because NumPy broadcasts slowly along short rows.
        tile_rows = max(256, _TILE_VALUES // max(len(observed), 3 * len(self._centre)))
        self._centres, self._factors = (
            np.tile(row, (tile_rows, 1)) for row in (self._centre, 1 / self._divisor)
        )
        parts = [self._rough(self._targets[at : at + tile_rows]) for at in range(0, len(observed), tile_rows)]
        self._rough_targets = [np.concatenate(column) for column in zip(*parts, strict=True)]
        self._seen = 0
        self.best = [Best(size) for _ in observed]

    def _rough(self, points: Array) -> tuple[Array, Array]:
        """Scaled points in float32, and a lower bound on each one's |x|²."""
        scaled = points - self._centres[: len(points)]
        scaled *= self._factors[: len(points)]
        with np.errstate(over="ignore"):
            rough = scaled.astype(np.float32)
        np.clip(rough, -_FAR, _FAR, out=rough)
        return rough, (rough * rough) @ np.full(rough.shape[1], 1 - self._slack, np.float32)

    def _candidates(self, points: Array) -> list[Array]:
        """For each target, the rows where |x|² + |t|² − 2 x·t may be within its limit."""
        limits = np.minimum([best.limit for best in self.best], 1e38) * (1 + self._slack) + 1e-30
        targets = -2 * self._rough_targets[0]
        reach = (limits - self._rough_targets[1]).astype(np.float32)[:, None]
        owners, rows = [], []
        for start in range(0, len(points), len(self._centres)):
            tile, norms = self._rough(points[start : start + len(self._centres)])
            products = targets @ tile.T
            products += norms
            owner, row = np.divmod(np.flatnonzero(products <= reach), len(tile))
            owners.append(owner.astype(np.uint16))
            rows.append(row + start)
        owner = np.concatenate(owners)
        ends = np.cumsum(np.bincount(owner, minlength=len(targets)))
        return np.split(np.concatenate(rows)[np.argsort(owner, kind="stable")], ends[:-1])

    def add(self, chunk: Chunk) -> None:
        chunk = chunk.usable()
        start = 0
        while start < len(chunk):
            # Short steps at first, while the limits are still too loose to rule much out.
            part = chunk.take(slice(start, start + max(self.best[0].size, 2 * self._seen, 256)))
            points = self._metric.coordinates(part.statistics)
            for best, target, index in zip(self.best, self._targets, self._candidates(points), strict=True):
                if len(index):
                    squares = (((points[index] - target) / self._divisor) ** 2).sum(axis=1)
                    close = squares <= best.limit
                    best.offer(squares[close], part, index[close])
            start += len(part)
            self._seen += len(part)

    def merge(self, other: "_Nearest") -> None:
        for mine, theirs in zip(self.best, other.best, strict=True):
            mine.merge(theirs)


def _weigh(kernel: str, fold: _Nearest) -> list[Neighbourhood]:
    found = []
    while fold.best:
        squares, kept = fold.best.pop(0).result()
        distances = np.sqrt(np.minimum(squares, np.finfo(float).max))
        found.append(Neighbourhood(kept, distances, kernel_weights(distances, kernel)))
    return found


def observations_per_scan(source: Source, size: int) -> int:
    row_bytes = (len(source.parameter_names) + len(source.statistic_names)) * np.dtype(source.dtype).itemsize
    return max(1, min(2000, _BATCH_BYTES // (size * (row_bytes + 20))))


def rounded_like(observed: Array, dtype: str) -> Array:
    """Rounded as the table's values are, so that an exact match stays one in float32."""
    largest = float(np.finfo(dtype).max)
    return np.clip(observed, -largest, largest).astype(dtype).astype(float)


def select_nearest(
    source: Source, scheduler: Scheduler, metric: Metric, observed: Array, size: int, kernel: str
) -> list[Neighbourhood]:
    """`observed` is observations by statistics."""
    observed = rounded_like(observed, source.dtype)
    return scan(source, scheduler, partial(_Nearest, metric, observed, size), partial(_weigh, kernel))
