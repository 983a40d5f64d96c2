"""Many fits on one table: scan once for a batch of them, spread the fits over the ranks, save each."""

import functools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import cloudpickle

from hpcabc.cluster.child import pack
from hpcabc.cluster.launch import usable_cores
from hpcabc.cluster.progress import Progress
from hpcabc.cluster.scheduling import Scheduler
from hpcabc.cluster.world import World
from hpcabc.fitting.reference import scanning
from hpcabc.inference.threads import allowing_threads
from hpcabc.job.options import FitOptions
from hpcabc.results.output import Checkpoints
from hpcabc.selection.source import Source

T = TypeVar("T")
_FITS_PER_RANK = 16  # between two reports of progress


@dataclass(frozen=True)
class Fits(Generic[T]):
    what: str
    source: Source
    items: Sequence[Any]
    per_scan: int
    select: Callable[[Scheduler, list[Any]], Iterable[Any]]  # each item's nearest rows
    fit: Callable[[Any, Any], T]  # of an item and its rows; sent to the other ranks
    checkpoints: Checkpoints
    encode: Callable[[T], bytes]
    decode: Callable[[bytes], T]


def _fit_and_save(
    fit: Callable[[Any, Any], T],
    checkpoints: Checkpoints | None,
    encode: Callable[[T], bytes],
    alone: bool,
    task: Any,
) -> T:
    key, item, rows = task
    with allowing_threads(usable_cores() if alone else 1):
        result = fit(item, rows)
    if checkpoints:
        checkpoints.put(key, encode(result))
    return result


def run_fits(world: World, options: FitOptions, fits: Fits[T]) -> list[T]:
    """Collective. `fits` is needed on rank 0 only, and the results are there."""
    results: dict[int, T] = {}

    def plan() -> list[list[int]]:
        saved = ((key, fits.checkpoints.get(key, fits.decode)) for key in range(len(fits.items)))
        results.update((key, result) for key, result in saved if result is not None)
        todo = [key for key in range(len(fits.items)) if key not in results]
        return [todo[start : start + fits.per_scan] for start in range(0, len(todo), fits.per_scan)]

    batches = world.share(plan)
    total = sum(map(len, batches))
    alone = total <= 1 or world.size == 1
    own = world.on_root(
        lambda: functools.partial(_fit_and_save, fits.fit, fits.checkpoints, fits.encode, alone)
    )
    packed = world.share(lambda: b"" if alone else pack(own))
    # Unpacked only by ranks that get a fit, since that may import torch.
    worker = functools.cache(lambda: own or cloudpickle.loads(packed))
    progress = Progress(fits.what, total, unit="fits") if world.is_root and total > 1 else None
    try:
        for batch in batches:

            def select(scheduler: Scheduler, batch: list[int] = batch) -> list[Any]:
                items = [fits.items[key] for key in batch]
                return list(zip(batch, items, fits.select(scheduler, items), strict=True))

            tasks = scanning(world, options, lambda: fits.source, select) or []
            for start in range(0, len(batch), step := _FITS_PER_RANK * world.size):
                done = world.map(lambda task: worker()(task), tasks[start : start + step])
                results.update(zip(batch[start:], done, strict=False))
                if progress:
                    progress.advance(len(done))
    finally:
        if progress:
            progress.close()
    return [results[key] for key in sorted(results)]
