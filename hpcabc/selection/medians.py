"""Exact medians of columns that do not fit in memory.

A sample brackets each median. One pass counts the values below the bracket and keeps those inside
it, which settles the median; if they are too many to keep, a thinned set gives a tighter bracket.
"""

import math
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from hpcabc.cluster.scheduling import Scheduler
from hpcabc.rows import Array
from hpcabc.selection.records import Chunk
from hpcabc.selection.scan import scan
from hpcabc.selection.source import Source

MOST_HELD_VALUES = 16_000_000  # over all columns and threads
_BRACKET_SDS = 3.5
_CACHE_VALUES = 60_000


def sample_for_one_pass(rows: int, columns: int) -> int:
    """The size of a sample whose brackets are narrow enough to keep, with some room to spare."""
    return math.ceil((_BRACKET_SDS * rows * columns / (0.7 * MOST_HELD_VALUES)) ** 2)


class _Bracketed:
    """Counts around each column's bracket, and the values strictly inside it."""

    def __init__(self, low: Array, high: Array, centre: Array | None, most_held: int) -> None:
        self._low, self._high, self._centre, self._most_held = low, high, centre, most_held
        self.counts = np.zeros((4, len(low)), np.int64)  # below, at low, inside, at high
        self.held: list[list[Array]] = [[] for _ in low]
        self.strides = np.ones(len(low), np.int64)
        self.sums: list[Array] = []

    def add(self, chunk: Chunk) -> None:
        statistics = chunk.usable().statistics
        columns = np.empty(statistics.shape[::-1])
        step = max(16, _CACHE_VALUES // len(columns))
        for start in range(0, len(statistics), step):
            columns[:, start : start + step] = statistics[start : start + step].T
        sums = np.zeros(len(columns))
        for place, (values, low, high) in enumerate(zip(columns, self._low, self._high, strict=True)):
            if self._centre is not None:
                values -= self._centre[place]
                sums[place] = np.abs(values, out=values).sum()
            from_low = values >= low
            near = values.compress(from_low & (values <= high))
            inside = near[(near > low) & (near < high)]
            at_low = np.count_nonzero(near == low)
            below = len(values) - np.count_nonzero(from_low)
            self.counts[:, place] += np.array([below, at_low, len(inside), len(near) - at_low - len(inside)])
            self.held[place].append(inside[:: self.strides[place]].copy())
            self._thin(place)
        self.sums.append(sums)

    def _thin(self, place: int, *, stride: int = 1) -> None:
        while self.strides[place] < stride or self.counts[2, place] > self._most_held * self.strides[place]:
            self.held[place] = [np.concatenate([np.zeros(0), *self.held[place]])[::2].copy()]
            self.strides[place] *= 2

    def merge(self, other: "_Bracketed") -> None:
        self.sums += other.sums
        for place, stride in enumerate(np.maximum(self.strides, other.strides)):
            self._thin(place, stride=stride)
            other._thin(place, stride=stride)
            self.held[place] += other.held[place]
        self.counts += other.counts
        self._most_held = min(2 * self._most_held, MOST_HELD_VALUES // len(self.held) + 200)


@dataclass
class _Search:
    """For one column: the middle ranks that are still unknown, and a bracket for the first of them."""

    ranks: list[int]
    low: float = -np.inf
    high: float = np.inf
    floor: float = -np.inf  # certain bounds, which make sure that the search ends
    ceiling: float = np.inf
    found: list[float] = field(default_factory=list)

    def aim(self, sample: Array, share: float) -> None:
        ordered = np.sort(sample)
        reach = _BRACKET_SDS * 0.5 * math.sqrt(len(ordered)) + 1
        first, last = int(share * len(ordered) - reach), int(share * len(ordered) + reach)
        self.low = ordered[first] if first >= 0 and len(ordered) else self.floor
        self.high = ordered[last] if last < len(ordered) else self.ceiling

    def learn(self, counts: Array, held: Array) -> None:
        below, through_low, through_inside, through_high = np.cumsum(counts)
        while self.ranks:
            rank = self.ranks[0]
            if rank < below:
                self.low, self.high = self.floor, self.low
                self.ceiling = (
                    self.high if len(self.ranks) == 1 or self.ranks[1] < through_low else self.ceiling
                )
                return
            if rank >= through_high:
                self.low, self.high, self.floor = self.high, self.ceiling, self.high
                return
            if rank < through_low or rank >= through_inside:
                self.found.append(self.low if rank < through_low else self.high)
            elif len(held) == counts[2]:
                self.found.append(np.partition(held, rank - through_low)[rank - through_low])
            else:
                self.floor = self.low
                self.ceiling = self.high if self.ranks[-1] < through_high else self.ceiling
                self.aim(held, (rank - through_low) / counts[2])
                return
            self.ranks.pop(0)
        self.low = self.high = self.found[0]


def exact_medians(
    source: Source, scheduler: Scheduler, rows: int, sample: Array, centre: Array | None = None
) -> tuple[Array, Array]:
    """Medians of the usable statistics, or of their distances from `centre`, with those distances' means."""
    sample = sample.astype(float) if centre is None else np.abs(sample - centre)
    if len(sample) == rows:
        return np.median(sample, axis=0), sample.mean(axis=0)
    searches = [_Search(sorted({(rows - 1) // 2, rows // 2})) for _ in sample.T]
    for search, column in zip(searches, sample.T, strict=True):
        search.aim(column, 0.5)
    most_held = max(200, MOST_HELD_VALUES // len(searches) // min(scheduler.threads, 16))
    while any(search.ranks for search in searches):
        low, high = np.array([(search.low, search.high) for search in searches]).T
        fold = scan(
            source, scheduler, partial(_Bracketed, low, high, centre, most_held), with_parameters=False
        )
        for place, search in enumerate(searches):
            search.learn(fold.counts[:, place], np.concatenate(fold.held[place]))
    means = np.array([math.fsum(sums) for sums in np.transpose(fold.sums)]) / rows
    return np.array([np.mean(search.found) for search in searches]), means
