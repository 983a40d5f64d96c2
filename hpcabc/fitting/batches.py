"""Many fits on one table: scan once for a batch of them, spread the fits over the ranks, save each."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np

from hpcabc import stopping
from hpcabc.cluster.allotment import usable_cores
from hpcabc.cluster.executor import Executor
from hpcabc.cluster.progress import Progress
from hpcabc.cluster.scheduling import Scheduler, open_scheduler
from hpcabc.diagnostics.tails import Extent
from hpcabc.identity import identity_of
from hpcabc.results.output import Checkpoints
from hpcabc.rows import Array
from hpcabc.selection.nearest import observations_per_scan, select_nearest
from hpcabc.selection.records import Neighbourhood
from hpcabc.selection.source import Source
from hpcabc.summaries.distance import Metric
from hpcabc.summaries.gaps import GapCoding
from hpcabc.threads import allowing_threads, serial_libraries

T = TypeVar("T")


@dataclass(frozen=True)
class Selection:
    """How the rows near an observation are found."""

    metric: Metric
    extent: Extent
    size: int
    kernel: str
    coding: GapCoding | None

    def __call__(self, source: Source, scheduler: Scheduler, observed: list[Array]) -> list[Neighbourhood]:
        values = self.extent.within_reach(np.array(observed, float))
        return select_nearest(source, scheduler, self.metric, values, self.size, self.kernel, self.coding)


def _whole(result: Any, _key: int) -> Any:
    return result


def _fit_and_save(
    fit: Callable[..., T],
    checkpoints: Checkpoints,
    brief: Callable[[T, int], Any],
    task: tuple[int, Any, Sequence[Neighbourhood]],
) -> Any:
    key, item, nearest = task
    checkpoints.put(key, result := fit(item, *nearest))
    return brief(result, key)


@dataclass(frozen=True)
class Batches:
    executor: Executor
    source: Source
    scheduler: str

    @contextmanager
    def scanning(self) -> Iterator[Scheduler]:
        """A Dask stage, which a stop may cut short."""
        with (
            open_scheduler(self.executor, self.scheduler, self.source.nbytes) as scheduler,
            stopping.interruptible(),
            serial_libraries(),
            allowing_threads(usable_cores()),
        ):
            yield scheduler

    def _select(self, selections: Sequence[Selection], observed: list[Array]) -> list[list[Neighbourhood]]:
        """Selections that measure distance alike share one scan, at the largest of their sizes."""
        metrics = [identity_of(one.metric) for one in selections]
        largest = dict(sorted(zip(metrics, selections, strict=True), key=lambda pair: pair[1].size))
        with self.scanning() as scheduler:
            found = {metric: one(self.source, scheduler, observed) for metric, one in largest.items()}
        return [found[metric] for metric in metrics]

    def fit(
        self,
        what: str,
        fit: Callable[..., T],
        items: Sequence[Any],
        observed: Sequence[Array],
        selections: Sequence[Selection],
        checkpoints: Checkpoints,
        brief: Callable[[T, int], Any] = _whole,
    ) -> list[Any]:
        """`fit` gets an item, and for each selection at least the rows that it wants near `observed`.

        Of each result, only what `brief` makes of it and its key among the `checkpoints` is held.
        """
        saved = map(checkpoints.get, range(len(items)))
        results = {key: None if one is None else brief(one, key) for key, one in enumerate(saved)}
        todo = [key for key, result in results.items() if result is None]
        per_scan = observations_per_scan(self.source, sum(one.size for one in selections))
        threads = usable_cores() if len(todo) == 1 or self.executor.size == 1 else 1
        work = partial(_fit_and_save, fit, checkpoints, brief)
        with closing(Progress(what, len(todo), unit="fits", shown=len(todo) > 1)) as progress:
            for keys in (todo[start : start + per_scan] for start in range(0, len(todo), per_scan)):
                nearest = self._select(selections, [observed[key] for key in keys])
                tasks = [(key, items[key], own) for key, *own in zip(keys, *nearest, strict=True)]
                with allowing_threads(threads):
                    results.update(zip(keys, self.executor.map(work, tasks, progress.advance), strict=True))
        return list(results.values())
