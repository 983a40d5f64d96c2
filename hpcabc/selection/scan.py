"""One pass over a source, as a Dask graph: a fold for each thread, then a tree of merges."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Protocol, Self, TypeVar

import cloudpickle

from hpcabc import stopping
from hpcabc.cluster.child import pack
from hpcabc.cluster.runtime import release_freed_memory
from hpcabc.cluster.scheduling import Scheduler
from hpcabc.selection.records import Chunk
from hpcabc.selection.source import Source
from hpcabc.threads import serial_libraries

_FAN_IN = 4


class Fold(Protocol):
    """A summary of bounded size. Its final value must not depend on how the chunks were grouped."""

    def add(self, chunk: Chunk) -> None: ...

    def merge(self, other: Self) -> None: ...


F = TypeVar("F", bound=Fold)


def _fold(start: Callable[[], F], units: Sequence[Callable[[bool], Chunk]], with_parameters: bool) -> F:
    fold = start()
    for unit in units:
        stopping.check()
        fold.add(unit(with_parameters))
    return fold


def _on_a_rank(read: Callable[[], Fold]) -> bytes:
    with serial_libraries():
        return pack(read())


def _merge(first: F, *others: F) -> F:
    for other in others:
        first.merge(other)
    return first


def scan(
    source: Source,
    scheduler: Scheduler,
    start: Callable[[], F],
    finish: Callable[[F], Any] | None = None,
    *,
    with_parameters: bool = True,
) -> Any:
    """Fold every chunk into `start()`, and return the fold, or what `finish` makes of it."""
    import dask.threaded  # not at the top: ranks that only simulate pass through modules that import this one

    tasks = max(1, min(len(source.units), scheduler.threads))
    reads = [partial(_fold, start, source.units[task::tasks], with_parameters) for task in range(tasks)]
    if scheduler.readers and source.is_stored:
        reads = [partial(cloudpickle.loads, fold) for fold in scheduler.readers.map(_on_a_rank, reads)]
    # The chunks travel inside a partial, where Dask neither inspects nor hashes them.
    level = [dask.delayed(read, pure=False)() for read in reads]
    while len(level) > 1:
        level = [dask.delayed(_merge)(*level[at : at + _FAN_IN]) for at in range(0, len(level), _FAN_IN)]
    final = dask.delayed(finish, pure=False)(level[0]) if finish else level[0]
    # Given the name "threads", Dask would import all of `distributed` to look for a client.
    get = scheduler.client or partial(dask.threaded.get, num_workers=scheduler.threads)
    (found,) = dask.compute(final, scheduler=get)
    release_freed_memory()
    return found
