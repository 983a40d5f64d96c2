"""The rows with the smallest keys so far, in memory that follows their number."""

from collections.abc import Iterator

import numpy as np

from hpcabc.rows import Array
from hpcabc.selection.records import Chunk, smallest

_MOST_OFFERS = 500  # even an empty one takes room


class _Kept:
    """One list. Once it is full, newcomers overwrite those that they displace, and no other row moves."""

    def __init__(self, keys: Array, chunk: Chunk) -> None:
        self.keys, self.chunk = keys, chunk

    def admit(self, keys: Array, chunk: Chunk, index: Array, size: int) -> None:
        held = len(self.keys)
        chosen = smallest(
            np.concatenate([self.keys, keys]), np.concatenate([self.chunk.rows, chunk.rows[index]]), size
        )
        staying, entering = chosen[chosen < held], chosen[chosen >= held] - held
        newcomers = chunk.take(index[entering])
        if held < size:
            self.keys = np.concatenate([self.keys[staying], keys[entering]])
            self.chunk = Chunk.join([self.chunk.take(staying), newcomers])
            return
        displaced = np.ones(size, bool)
        displaced[staying] = False
        places = np.flatnonzero(displaced)
        self.keys[places] = keys[entering]
        for column, new in zip(self.chunk.columns, newcomers.columns, strict=True):
            column[places] = new


class Best:
    """Several lists of `size` rows each. Offers wait until there are enough to be worth sorting out."""

    def __init__(self, size: int, lists: int = 1) -> None:
        self.size = size
        self.limits = np.full(lists, np.inf)  # no row with a larger key can be among a list's best
        self._lists: list[_Kept] = []
        self._offers: list[tuple[Array, Array, Array]] = []  # owners, keys, places among the waiting rows
        self._waiting: list[Chunk] = []
        self._offered = self._waiting_rows = 0

    def offer(self, keys: Array, chunk: Chunk, index: Array, owners: Array | None = None) -> None:
        """`keys` belong to the rows `index` of the chunk, and are for the lists `owners` (or the first)."""
        if self._lists and not len(keys):
            return
        distinct, places = np.unique(index, return_inverse=True)
        owners = np.zeros(len(keys), np.uint16) if owners is None else owners
        self._offers.append((owners, keys, places + self._waiting_rows))
        self._waiting.append(chunk.take(distinct))
        self._offered += len(keys)
        self._waiting_rows += len(distinct)
        if 2 * self._offered >= self.size * len(self.limits) or len(self._offers) >= _MOST_OFFERS:
            self._sort_out()

    def _sort_out(self) -> None:
        if not self._offers:
            return
        owners, keys, places = map(np.concatenate, zip(*self._offers, strict=True))
        chunk = Chunk.join(self._waiting)
        self._offers, self._waiting, self._offered, self._waiting_rows = [], [], 0, 0
        self._lists = self._lists or [_Kept(keys[:0], chunk.take(places[:0])) for _ in self.limits]
        ends = np.cumsum(np.bincount(owners, minlength=len(self.limits)))
        for owner, own in enumerate(np.split(np.argsort(owners, kind="stable"), ends[:-1])):
            if len(own):
                self._admit(owner, keys[own], chunk, places[own])

    def _admit(self, owner: int, keys: Array, chunk: Chunk, index: Array) -> None:
        kept = self._lists[owner]
        kept.admit(keys, chunk, index, self.size)
        if len(kept.keys) == self.size:
            self.limits[owner] = kept.keys.max()

    def merge(self, other: "Best") -> None:
        self._sort_out()
        other._sort_out()
        if not self._lists:
            self._lists, self.limits = other._lists, other.limits
            return
        for owner, theirs in enumerate(other._lists):
            self._admit(owner, theirs.keys, theirs.chunk, np.arange(len(theirs.keys)))

    def results(self) -> Iterator[tuple[Array, Chunk]]:
        """Each list's keys and rows, in the order of the table. This uses the lists up."""
        self._sort_out()
        while self._lists:
            kept = self._lists.pop(0)
            order = np.argsort(kept.chunk.rows)
            yield kept.keys[order], kept.chunk.take(order)
