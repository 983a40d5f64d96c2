"""What is known of a source before any observation: counts, ranges, scales and a random sample."""

import math
from functools import partial

import numpy as np

from hpcabc.caching import cached
from hpcabc.cluster.scheduling import Scheduler
from hpcabc.errors import InputError, listing
from hpcabc.rows import Array, scramble
from hpcabc.selection.best import Best
from hpcabc.selection.medians import exact_medians, sample_for_one_pass
from hpcabc.selection.records import Chunk, Survey
from hpcabc.selection.scan import scan
from hpcabc.selection.source import Source

_MAD_TO_SD = 1.4826  # R's constant, so that distances equal R abc's
_MEAN_DEVIATION_TO_SD = 1.2533
_SAMPLE_ROWS = 20_000
_SAMPLE_VALUES = 4_000_000


def _extremes(values: Array) -> Array:
    """Column minima and maxima, ignoring NaN. Folding rows side by side keeps NumPy's inner loops long."""
    width, whole = values.shape[1], len(values) // 64 * 64
    if not width:
        return np.zeros((2, 0))
    wide = values[:whole].reshape(-1, 64 * width)
    return np.array(
        [
            pick.reduce(np.vstack([pick.reduce(wide, initial=np.nan).reshape(64, width), values[whole:]]))
            for pick in (np.fmin, np.fmax)
        ],
        dtype=float,
    )


class RandomRows:
    """A fold that keeps the rows which come first in a fixed shuffle of the row numbers."""

    def __init__(self, size: int, salt: int = 1) -> None:
        self._best, self._salt = Best(size), salt

    def add(self, chunk: Chunk) -> None:
        keys = scramble(chunk.rows ^ (self._salt % 2**14 << 48))
        # Compared as integers, since making floats of them all is slow. The limit is rounded up.
        limit = math.ceil(min(math.nextafter(self._best.limits[0], math.inf), 2.0**64)) - 1
        index = np.flatnonzero(keys <= np.uint64(limit))
        self._best.offer(keys[index].astype(float), chunk, index)

    def merge(self, other: "RandomRows") -> None:
        self._best.merge(other._best)

    def result(self) -> Chunk:
        keys, chunk = next(self._best.results())
        return chunk.take(np.argsort(keys))


class _Tally:
    def __init__(self, models: int, sample_rows: int, stride: int | None) -> None:
        self._stride = stride
        self.strided: list[Array] = []
        self.counts = np.zeros((2, models), np.int64)
        self.sample = RandomRows(sample_rows)
        self.ranges: list[Array] = []

    def add(self, chunk: Chunk) -> None:
        usable = chunk.usable()
        models = self.counts.shape[1]
        for counts, part in zip(self.counts, (chunk, usable), strict=True):
            counts += np.bincount(part.models, minlength=models) if models > 1 else len(part)
        self.sample.add(chunk)
        if self._stride:
            self.strided.append(usable.statistics[usable.rows % self._stride == 0])
        self._widen([_extremes(usable.parameters), _extremes(usable.statistics)])

    def _widen(self, ranges: list[Array]) -> None:
        pairs = zip(self.ranges or ranges, ranges, strict=True)
        self.ranges = [np.array([np.fmin(old[0], new[0]), np.fmax(old[1], new[1])]) for old, new in pairs]

    def merge(self, other: "_Tally") -> None:
        self.counts += other.counts
        self.sample.merge(other.sample)
        self.strided += other.strided
        self._widen(other.ranges)


def _nothing_usable(source: Source, sample: Chunk) -> InputError:
    if not len(sample):
        return InputError("No row of the table passes the filter. Widen --where, or check --model.")
    lacking = np.array(source.statistic_names)[~np.isfinite(sample.statistics).any(axis=0)]
    return InputError(
        f"No row of the table has a value for every statistic ({listing(lacking) or 'each lacks some'}). "
        "Choose others with --statistics, or see `hpcabc info` for why simulations failed."
    )


def _stride(source: Source, sample_rows: int) -> int | None:
    """Of a larger sample, where that fits in memory and saves each median a pass over the table."""
    wanted = sample_for_one_pass(source.rows, columns := len(source.statistic_names))
    return source.rows // wanted if sample_rows < wanted <= _SAMPLE_VALUES // columns else None


def _measure(source: Source, scheduler: Scheduler) -> Survey:
    if not source.units:
        raise InputError("The table has no finished rows that can be used yet. Let `hpcabc simulate` run on.")
    width = len(source.parameter_names) + len(source.statistic_names)
    sample_rows = max(500, min(_SAMPLE_ROWS, _SAMPLE_VALUES // width))
    models = len(source.model_names) or 1
    tally = scan(source, scheduler, partial(_Tally, models, sample_rows, _stride(source, sample_rows)))
    sample, usable = tally.sample.result(), int(tally.counts[1].sum())
    if not usable:
        raise _nothing_usable(source, sample)
    values = np.concatenate(tally.strided) if tally.strided else sample.usable().statistics
    median, _ = exact_medians(source, scheduler, usable, values)
    deviation, mean_deviation = exact_medians(source, scheduler, usable, values, median)
    scale = np.where(deviation > 0, _MAD_TO_SD * deviation, _MEAN_DEVIATION_TO_SD * mean_deviation)
    return Survey(tally.counts[0], tally.counts[1], tally.ranges[0], tally.ranges[1], median, scale, sample)


def survey(source: Source, scheduler: Scheduler) -> Survey:
    """Cached beside the table. Each choice of statistics and filter has its own."""
    return cached(source.cache_file, partial(_measure, source, scheduler), most=4)


def random_rows(source: Source, scheduler: Scheduler, size: int, salt: int = 1) -> Chunk:
    """Uniformly random rows in random order, failed ones included."""
    return scan(source, scheduler, partial(RandomRows, size, salt), RandomRows.result)


class _AllRows:
    def __init__(self) -> None:
        self._chunks: list[Chunk] = []

    def add(self, chunk: Chunk) -> None:
        self._chunks += [chunk] * bool(len(chunk))

    def merge(self, other: "_AllRows") -> None:
        self._chunks += other._chunks

    def result(self) -> list[Chunk]:
        return sorted(self._chunks, key=lambda chunk: chunk.rows[0])


def all_rows(source: Source, scheduler: Scheduler) -> list[Chunk]:
    return scan(source, scheduler, _AllRows, _AllRows.result)


class _RandomRowsByModel:
    def __init__(self, models: int, size: int) -> None:
        self._samples = [RandomRows(size) for _ in range(models)]

    def add(self, chunk: Chunk) -> None:
        chunk = chunk.usable()
        for model in np.unique(chunk.models):
            self._samples[model].add(chunk.take(chunk.models == model))

    def merge(self, other: "_RandomRowsByModel") -> None:
        for own, theirs in zip(self._samples, other._samples, strict=True):
            own.merge(theirs)

    def result(self) -> list[Chunk]:
        return [sample.result() for sample in self._samples]


def random_rows_by_model(source: Source, scheduler: Scheduler, rows: int | None = None) -> list[Chunk]:
    """Usable rows of each model, in random order, however small its share of the table."""
    models, width = len(source.model_names), len(source.parameter_names) + len(source.statistic_names)
    size = max(500, (rows or min(_SAMPLE_ROWS, _SAMPLE_VALUES // width)) // models)
    return scan(source, scheduler, partial(_RandomRowsByModel, models, size), _RandomRowsByModel.result)
