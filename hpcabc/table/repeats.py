"""Counting the rows that a table holds more than once, in bounded memory."""

import numpy as np

from hpcabc.rows import Array, Rows, finite_rows, scramble

_MOST_HASHES = 1_000_000
_SAMPLE_ROWS, _SAMPLE_VALUES = 20_000, 1_000_000
_RUN = 8  # rows
_HARMLESS_SHARE, _BEYOND_CHANCE = 0.002, 30


class _Tally:
    """Exact up to a million hashes. Beyond that it follows an ever smaller share of them."""

    def __init__(self) -> None:
        self._distinct = np.zeros(0, np.uint64)
        self._waiting: list[Array] = []
        self._halvings = 0

    def _followed(self, hashes: Array) -> Array:
        return hashes <= np.uint64((2**64 - 1) >> self._halvings)

    def add(self, hashes: Array) -> None:
        self._waiting.append(hashes[self._followed(hashes)])
        if sum(map(len, self._waiting)) > _MOST_HASHES // 2:
            self._merge()

    def _merge(self) -> None:
        hashes = np.sort(np.concatenate([self._distinct, *self._waiting]))
        self._distinct, self._waiting = hashes[np.r_[True, hashes[1:] != hashes[:-1]][: len(hashes)]], []
        while len(self._distinct) > _MOST_HASHES:
            self._halvings += 1
            self._distinct = self._distinct[self._followed(self._distinct)]

    def repeats(self, total: int) -> int:
        self._merge()
        distinct = len(self._distinct) << self._halvings
        noise = 5 * distinct / len(self._distinct) ** 0.5 if self._halvings else 0
        return total - distinct if total - distinct > noise else 0


class RepeatCounter:
    def __init__(self) -> None:
        self._rows, self._runs, self._total = _Tally(), _Tally(), 0
        self._last = np.zeros(0, np.uint64)
        self._sample: Array | None = None

    def add(self, rows: Rows) -> None:
        labels = [] if rows.models is None else [rows.models[:, None]]
        values = np.hstack([rows.parameters, rows.statistics, *labels], dtype=float)[
            finite_rows(rows.statistics)
        ]
        if self._sample is None and len(values):
            self._sample = values[: min(_SAMPLE_ROWS, 2 + _SAMPLE_VALUES // values.shape[1])].copy()
        bits = values.view(np.uint64)
        bits ^= bits >> np.uint64(32)  # whole numbers differ only in their top bits
        hashes = scramble(bits @ (scramble(np.arange(bits.shape[1])) | np.uint64(1)))
        self._rows.add(hashes)
        self._total += len(hashes)
        joined = np.concatenate([self._last, hashes])
        self._last, count = joined[1 - _RUN :], max(0, len(joined) + 1 - _RUN)
        self._runs.add(
            scramble(np.sum([joined[at : at + count] * np.uint64(2 * at + 1) for at in range(_RUN)], axis=0))
        )

    def _chance(self) -> float:
        """At most how often two rows are equal by chance: as often as in the most varied column."""
        assert self._sample is not None
        rows = np.unique(np.nan_to_num(self._sample), axis=0)
        times = (np.unique(column, return_counts=True)[1] for column in rows.T)
        ties = min(int(one @ (one - 1)) for one in times) / max(1, len(rows) * (len(rows) - 1))
        return ties + (1 / len(rows) if (rows == np.rint(rows)).all() and len(rows) > 1 else 0)

    def repeated_rows(self) -> int:
        """Zero if they are few, or no more than whole or rounded numbers give by chance."""
        repeats = self._rows.repeats(self._total)
        if repeats < max(2, _HARMLESS_SHARE * self._total):
            return 0
        pairs, chance = self._total**2 / 2, self._chance()
        runs = self._runs.repeats(max(0, self._total + 1 - _RUN))
        in_runs = runs > max(repeats / 2, _BEYOND_CHANCE * pairs * chance**_RUN)
        return repeats if in_runs or repeats > _BEYOND_CHANCE * pairs * chance else 0
