"""The rows with the smallest keys so far, in memory that follows their number."""

import numpy as np

from hpcabc.rows import Array, scramble
from hpcabc.selection.source import Chunk


def smallest(keys: Array, rows: Array, size: int) -> Array:
    """Indices of the `size` smallest keys.

    Ties go by a fixed shuffle of the row numbers: reproducible, yet fair to a table that is sorted.
    """
    if len(keys) <= size:
        return np.arange(len(keys))
    limit = np.partition(keys, size - 1)[size - 1]
    nearer, tied = np.flatnonzero(keys < limit), np.flatnonzero(keys == limit)
    if (places := size - len(nearer)) < len(tied):
        tied = tied[np.argpartition(scramble(rows[tied]), places - 1)[:places]]
    return np.concatenate([nearer, tied])


class Best:
    def __init__(self, size: int) -> None:
        self.size = size
        self.limit = np.inf  # no row with a larger key can be among the best
        self._keys: list[Array] = []
        self._chunks: list[Chunk] = []
        self._held = 0

    def offer(self, keys: Array, chunk: Chunk, index: Array) -> None:
        """`keys` belong to the rows `index` of the chunk."""
        if len(keys) > self.size:
            chosen = smallest(keys, chunk.rows[index], self.size)
            keys, index = keys[chosen], index[chosen]
        self._keys.append(keys)
        self._chunks.append(chunk.take(index))
        self._held += len(keys)
        if self._held >= (1.5 if self.limit < np.inf else 1) * self.size:
            self._prune()

    def _prune(self) -> None:
        keys, chunk = np.concatenate(self._keys), Chunk.join(self._chunks)
        chosen = smallest(keys, chunk.rows, self.size)
        self._keys, self._chunks, self._held = [keys[chosen]], [chunk.take(chosen)], len(chosen)
        if self._held == self.size:
            self.limit = self._keys[0].max()

    def merge(self, other: "Best") -> None:
        for keys, chunk in zip(other._keys, other._chunks, strict=True):
            self.offer(keys, chunk, np.arange(len(keys)))

    def result(self) -> tuple[Array, Chunk]:
        """Keys and rows, in the order of the table."""
        self._prune()
        order = np.argsort(self._chunks[0].rows)
        return self._keys[0][order], self._chunks[0].take(order)
