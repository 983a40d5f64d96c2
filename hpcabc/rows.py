"""Rows of a reference table in memory, and sets of row numbers."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Span = tuple[int, int]  # first row, and one past the last


@dataclass(frozen=True)
class Rows:
    """Consecutive rows. A failed row has NaN statistics, and its reason under its offset."""

    parameters: Array
    statistics: Array
    models: Array | None = None
    failures: dict[int, str] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.statistics)

    def slice(self, start: int, stop: int) -> "Rows":
        return Rows(
            self.parameters[start:stop],
            self.statistics[start:stop],
            None if self.models is None else self.models[start:stop],
            {row - start: why for row, why in self.failures.items() if start <= row < stop},
        )

    @staticmethod
    def join(parts: Sequence["Rows"]) -> "Rows":
        if len(parts) == 1:
            return parts[0]
        failures: dict[int, str] = {}
        offset = 0
        for part in parts:
            failures.update({offset + row: why for row, why in part.failures.items()})
            offset += len(part)
        labels = [part.models for part in parts if part.models is not None]
        return Rows(
            np.concatenate([part.parameters for part in parts]),
            np.concatenate([part.statistics for part in parts]),
            np.concatenate(labels) if labels else None,
            failures,
        )


class Sample(NamedTuple):
    """Any rows, as a fit sees them."""

    rows: Array  # their numbers in the table
    parameters: Array
    statistics: Array

    def take(self, index: Array | slice) -> "Sample":
        return Sample(*(part[index] for part in self))


def finite_rows(values: Array) -> Array:
    return np.asarray(np.isfinite(values).all(axis=1))


def union(spans: Iterable[Span]) -> list[Span]:
    """The same rows as sorted spans that do not touch."""
    merged: list[Span] = []
    for start, stop in sorted(spans):
        if merged and start <= merged[-1][1]:
            merged[-1] = (merged[-1][0], max(stop, merged[-1][1]))
        elif start < stop:
            merged.append((start, stop))
    return merged


def subtract(spans: Iterable[Span], removed: Iterable[Span]) -> list[Span]:
    holes = union(removed)
    left: list[Span] = []
    next_hole = 0
    for start, stop in union(spans):
        while next_hole < len(holes) and holes[next_hole][0] < stop:
            low, high = holes[next_hole]
            if low > start:
                left.append((start, low))
            start = max(start, high)
            if high > stop:
                break
            next_hole += 1
        if start < stop:
            left.append((start, stop))
    return left


def count(spans: Iterable[Span]) -> int:
    return sum(stop - start for start, stop in spans)


def split(span: Span, size: int) -> Iterable[Span]:
    """Cut a span at every multiple of `size`."""
    start, stop = span
    while start < stop:
        end = min(stop, (start // size + 1) * size)
        yield start, end
        start = end


def scramble(numbers: Array) -> Array:
    """A fixed one-to-one shuffle of 64-bit integers (SplitMix64's finaliser)."""
    mixed = numbers.astype(np.uint64)
    mixed += np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        mixed ^= mixed >> np.uint64(shift)
        mixed *= np.uint64(factor)
    mixed ^= mixed >> np.uint64(31)
    return mixed


@np.errstate(over="ignore", invalid="ignore")
def lost_in(dtype: str, values: Array) -> Array:
    """The columns that vary, and would be constant if they were stored in this type."""
    values = values[finite_rows(values)]
    stored = values.astype(dtype)
    return (values != values[:1]).any(axis=0) & (stored == stored[:1]).all(axis=0)
