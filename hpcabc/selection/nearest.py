"""The rows nearest to each of several observations, in one pass."""

from functools import partial

import numpy as np

from hpcabc.cluster.scheduling import Scheduler
from hpcabc.rows import Array, split
from hpcabc.selection.best import Best
from hpcabc.selection.kernels import kernel_weights
from hpcabc.selection.records import Chunk, Neighbourhood, rounded_like
from hpcabc.selection.scan import scan
from hpcabc.selection.sieve import Sieve
from hpcabc.selection.source import Source
from hpcabc.summaries.distance import Metric
from hpcabc.summaries.gaps import GapCoding, by_pattern

_TILE_VALUES = 50_000  # stays in the processor's cache
_MOST_PAIRS = 10_000_000  # of a row and an observation, at once; with many ties, most pass the sieve
_BATCH_BYTES = 200_000_000


class _Nearest:
    """A sieve rules out most rows; the few that are left get exact distances."""

    def __init__(self, metric: Metric, observed: Array, size: int, coding: GapCoding | None) -> None:
        """The observations all have the same gaps."""
        self._metric, self._divisor, self._coding = metric, metric.divisor, coding
        self._gaps = np.isnan(observed[0])
        self._targets = self._coordinates(observed)
        self._sieve = Sieve(self._targets, self._divisor)
        self._seen = 0
        self.best = Best(size, len(observed))

    def _coordinates(self, statistics: Array) -> Array:
        return self._metric.coordinates(self._coding(self._gaps, statistics) if self._coding else statistics)

    def _squares(self, points: Array, owners: Array, rows: Array) -> Array:
        squares = np.empty(len(rows))
        for start, stop in split((0, len(rows)), 1 + _TILE_VALUES // points.shape[1]):
            offsets = points.take(rows[start:stop], axis=0) - self._targets.take(owners[start:stop], axis=0)
            with np.errstate(over="ignore"):
                offsets /= self._divisor
                np.square(offsets, out=offsets).sum(axis=1, out=squares[start:stop])
        return squares

    def add(self, chunk: Chunk) -> None:
        most_rows = max(256, _MOST_PAIRS // len(self._targets))
        start = 0
        while start < len(chunk):
            # Short steps at first, while the limits are still too loose to rule much out.
            step = max(self.best.size, self._seen // 2, 256)
            part = chunk.take(slice(start, start + min(step, most_rows)))
            points = self._coordinates(part.statistics)
            owners, rows = self._sieve(points, self.best.limits)
            squares = self._squares(points, owners, rows)
            close = squares <= self.best.limits[owners]
            self.best.offer(squares[close], part, rows[close], owners[close])
            start += len(part)
            self._seen += len(part)


class _ForEachPattern:
    def __init__(self, metric: Metric, observed: Array, size: int, coding: GapCoding | None) -> None:
        self._groups = [own for _, own in by_pattern(np.isnan(observed))]
        self._each = [_Nearest(metric, observed[own], size, coding) for own in self._groups]

    def add(self, chunk: Chunk) -> None:
        chunk = chunk.usable()
        for one in self._each:
            one.add(chunk)

    def merge(self, other: "_ForEachPattern") -> None:
        for one, its in zip(self._each, other._each, strict=True):
            one.best.merge(its.best)

    def weighed(self, kernel: str) -> list[Neighbourhood]:
        found = []
        for squares, kept in (result for one in self._each for result in one.best.results()):
            distances = np.sqrt(np.minimum(squares, np.finfo(float).max))
            found.append(Neighbourhood(kept, distances, kernel_weights(distances, kernel)))
        return [found[place] for place in np.argsort(np.concatenate(self._groups))]


def observations_per_scan(source: Source, size: int) -> int:
    row_bytes = (len(source.parameter_names) + len(source.statistic_names)) * np.dtype(source.dtype).itemsize
    return max(1, min(2000, _BATCH_BYTES // (size * (row_bytes + 20))))


def select_nearest(
    source: Source,
    scheduler: Scheduler,
    metric: Metric,
    observed: Array,
    size: int,
    kernel: str,
    coding: GapCoding | None = None,
) -> list[Neighbourhood]:
    """`observed` is observations by statistics. Any NaN among them needs a `coding`."""
    start = partial(_ForEachPattern, metric, rounded_like(observed, source.dtype), size, coding)
    return scan(source, scheduler, start, partial(_ForEachPattern.weighed, kernel=kernel))
