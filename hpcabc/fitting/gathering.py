"""The posteriors of many observations: worked out in blocks on all ranks, and saved as they finish."""

from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcabc.cluster.executor import Executor
from hpcabc.cluster.progress import Progress
from hpcabc.results.output import Checkpoints
from hpcabc.results.parts import Categories, Part, PosteriorsOnDisk
from hpcabc.results.posterior import Posterior
from hpcabc.rows import Array, split

_MOST_HELD = 200  # observations
_BLOCKS_AT_A_TIME = 3  # for each rank, between two reports of progress
_WORTH_PROCESSES = 2000  # observations


def are_held(count: int, checkpoints: Checkpoints) -> bool:
    """Whether the posteriors of so many observations stay in memory."""
    return count <= _MOST_HELD or not checkpoints.folder


@dataclass(frozen=True)
class _SavedParts:
    checkpoints: Checkpoints

    def part(self, number: int) -> Part:
        return self.checkpoints.get_known(number)

    def entries(self, number: int) -> Array:
        return self.checkpoints.get_known(f"entries-{number}")


@dataclass(frozen=True)
class Gatherer:
    answer: Callable[[Any], list[Posterior]]  # for a block of the cases
    parameter_names: list[str]
    categories: Categories
    checkpoints: Checkpoints

    def _saved(self, task: tuple[int, Any]) -> list[int]:
        (number, cases), saved = task, self.checkpoints
        if (part := saved.get(number)) is None or saved.get(f"entries-{number}") is None:
            part = Part.of(self.answer(cases), self.categories)
            saved.put(f"entries-{number}", part.entries)  # apart too, since they are read several times
            saved.put(number, part)
        return part.totals

    def _held(self, task: tuple[int, Any]) -> list[Posterior]:
        return self.answer(task[1])

    def __call__(self, executor: Executor, what: str, cases: Sequence[Any], size: int) -> Sequence[Posterior]:
        """In blocks of `size`, which must not depend on the ranks."""
        spans, held = list(split((0, len(cases)), size)), are_held(len(cases), self.checkpoints)
        long, found = len(cases) >= _WORTH_PROCESSES, list[Any]()
        with closing(Progress(what, len(cases), unit="observations", shown=len(spans) > 1)) as progress:
            for start, stop in split((0, len(spans)), _BLOCKS_AT_A_TIME * executor.workers(long)):
                tasks = [(number, cases[slice(*spans[number])]) for number in range(start, stop)]
                found += executor.spread(self._held if held else self._saved, tasks, long=long)
                progress.advance(spans[stop - 1][1] - spans[start][0])
        if held:
            return [posterior for block in found for posterior in block]
        return PosteriorsOnDisk(
            _SavedParts(self.checkpoints), np.array(found), self.parameter_names, self.categories
        )
