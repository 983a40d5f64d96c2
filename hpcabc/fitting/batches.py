"""Many fits on one table: scan once for a batch of them, spread the fits over the ranks, save each."""

import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from hpcabc import stopping
from hpcabc.cluster.allotment import usable_cores
from hpcabc.cluster.executor import Executor
from hpcabc.cluster.progress import Progress
from hpcabc.cluster.scheduling import Scheduler, open_scheduler
from hpcabc.results.output import Checkpoints
from hpcabc.selection.source import Source
from hpcabc.threads import allowing_threads, serial_libraries

T = TypeVar("T")


def _as_json(value: Any) -> bytes:
    return json.dumps(value).encode()


@dataclass(frozen=True)
class SavedFit(Generic[T]):
    """The fit of an item to its nearest rows, and where its results are kept. It is sent to the ranks."""

    fit: Callable[[Any, Any], T]
    checkpoints: Checkpoints
    encode: Callable[[T], bytes] = _as_json
    decode: Callable[[bytes], T] = json.loads

    def __call__(self, task: tuple[int, Any, Any]) -> T:
        key, item, rows = task
        self.checkpoints.put(key, self.encode(result := self.fit(item, rows)))
        return result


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

    def fit(
        self,
        what: str,
        items: Sequence[Any],
        select: Callable[[Source, Scheduler, list[Any]], Iterable[Any]],
        per_scan: int,
        saved: SavedFit[T],
    ) -> list[T]:
        """`select` gives the nearest rows of each of up to `per_scan` items."""
        results = {key: saved.checkpoints.get(key, saved.decode) for key in range(len(items))}
        todo = [key for key, result in results.items() if result is None]
        threads = usable_cores() if len(todo) == 1 or self.executor.size == 1 else 1
        with closing(Progress(what, len(todo), unit="fits", shown=len(todo) > 1)) as progress:
            for keys in (todo[start : start + per_scan] for start in range(0, len(todo), per_scan)):
                batch = [items[key] for key in keys]
                with self.scanning() as scheduler:
                    tasks = list(zip(keys, batch, select(self.source, scheduler, batch), strict=True))
                with allowing_threads(threads):
                    results.update(zip(keys, self.executor.map(saved, tasks, progress.advance), strict=True))
        return list(results.values())
