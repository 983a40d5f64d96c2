"""Rank 0 runs a job as ordinary code, and the other ranks sleep until it has an order for them."""

import functools
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any, TypeVar

import cloudpickle

from hpcabc import stopping
from hpcabc.cluster.allotment import usable_cores
from hpcabc.cluster.child import pack
from hpcabc.cluster.connecting import connect
from hpcabc.cluster.cores import Cores
from hpcabc.cluster.launch import under_launcher
from hpcabc.cluster.outcome import Outcome
from hpcabc.cluster.placement import cores_by_host, crowding_warning
from hpcabc.cluster.signals import parse_duration, stop_on_signals
from hpcabc.cluster.world import World
from hpcabc.errors import log

T = TypeVar("T")
_TASKS_PER_RANK = 16  # between two reports of progress
_STARTED_EARLY = 4  # local processes. More start when there are tasks for them.
_current: ContextVar["Executor | None"] = ContextVar("executor", default=None)


@functools.cache
def _warn_once(warning: str) -> None:
    log.warning(f"Warning: {warning}")


def _work_through(function: Callable[[], Callable[[Any], T]], items: Sequence[Any]) -> list[T]:
    results = []
    for item in items:
        stopping.check()
        results.append(function()(item))
    return results


def _serve_map(world: World, packed: bytes) -> None:
    # Unpacked only by ranks that get a task, since that may import torch.
    function = functools.cache(functools.partial(cloudpickle.loads, packed))
    while (share := world.scatter(large=True)) is not None:
        outcome = Outcome.of(lambda own: _work_through(function, cloudpickle.loads(own)), share)
        world.gather(outcome, large=True)
    if function.cache_info().currsize and hasattr(function(), "close"):
        function().close()


def _serve_begin(world: World, function: Callable[[], object], ranks: int) -> None:
    if world.rank < ranks:
        Outcome.of(function)


class Executor:
    """The job's processes, whether one or many, as the code on rank 0 sees them."""

    def __init__(self, world: World | None = None) -> None:
        self._world, self.cores = world or World(), Cores()
        self._crowding = crowding_warning(self._world.places) if self.size > 1 else None

    def warn_of_crowding(self) -> None:
        """Not before the ranks have work, so that bad input gets its one message."""
        if self._crowding:
            _warn_once(str(self._crowding))

    @property
    def size(self) -> int:
        return self._world.size

    @property
    def cores_by_host(self) -> dict[str, frozenset[int]]:
        """The job's cores, with those of rank 0's host first."""
        return cores_by_host(self._world.places)

    @contextmanager
    def ordering(self, duty: Callable[..., object], *arguments: Any, guarded: bool = True) -> Iterator[World]:
        """The other ranks call `duty(world, *arguments)` while the body does rank 0's part in it.

        An error in the body would leave them out of step, so it aborts the job, unless the body sees to
        that itself and is not `guarded`. Work that the body hands to this executor stays on rank 0.
        """
        self.warn_of_crowding()
        world, order = self._world, pack((duty, arguments)) if self.size > 1 else b""
        self._world = World()
        try:
            with stopping.interruptible(False), world.guard() if guarded else nullcontext():
                world.broadcast(order)
                yield world
        finally:
            self._world = world

    def map(
        self, function: Callable[[Any], T], items: Sequence[Any], advance: Callable[[int], None] | None = None
    ) -> list[T]:
        """Deal the items to the ranks in turn, and return their results in order.

        `advance` is told how many more are done. A function that has a `close` is closed on every rank.
        """
        executor, results = self if len(items) > 1 else Executor(), []
        size, outcomes = executor.size, list[Outcome]()
        step = _TASKS_PER_RANK * size if advance else max(1, len(items))
        with executor.ordering(_serve_map, pack(function) if size > 1 else b"") as world:
            for part in (items[start : start + step] for start in range(0, len(items), step)):
                world.scatter([b"", *(pack(part[rank::size]) for rank in range(1, size))], large=True)
                outcomes = world.gather(Outcome.of(_work_through, lambda: function, part[::size]), large=True)
                if any(outcome.error for outcome in outcomes):
                    break
                results += [outcomes[place % size].value[place // size] for place in range(len(part))]
                if advance:
                    advance(len(part))
            world.scatter([None] * size, large=True)
        if hasattr(function, "close"):
            function.close()
        for outcome in outcomes:
            outcome.result()
        return results

    def workers(self, long: bool) -> int:
        """How many tasks `spread` runs at once. Only `long` work is worth starting processes for."""
        alone = self.size == 1 and not under_launcher()
        return usable_cores() if alone and (long or self.cores.started) else self.size

    @property
    def running(self) -> int:
        """The processes that could take a task now."""
        return self.size + self.cores.started

    def begin(self, function: Callable[[], object], workers: int, *, long: bool) -> None:
        """Have the others among so many workers prepare for tasks, without waiting to hear how it went."""
        if self.size > 1:
            with self.ordering(_serve_begin, function, workers):
                return
        self.cores.start(min(workers, self.workers(long), _STARTED_EARLY), function)

    def spread(self, function: Callable[[Any], T], items: Sequence[Any], *, long: bool) -> list[T]:
        """As `map`, but a job that has no launcher uses the cores of its machine."""
        if self.size > 1:
            return self.map(function, items)
        return self.cores.map(function, items, self.workers(long))


def current_executor() -> Executor:
    """That of the job under way. Within a task that was dealt to a rank, it has that rank alone."""
    executor = _current.get()
    assert executor, "there is no job outside `lead`"
    return executor


def _serve(world: World) -> Outcome:
    while not isinstance(order := cloudpickle.loads(world.broadcast()), Outcome):
        duty, arguments = order
        duty(world, *arguments)
    return order


def _dismiss(world: World, outcome: Outcome) -> Outcome:
    packed = Outcome.of(pack, outcome) if world.size > 1 else Outcome(b"")
    world.broadcast(pack(packed) if packed.error else packed.value)
    return packed if packed.error else outcome


def lead(work: Callable[[Executor], T], walltime: str | float | None = None, *, alone: bool = False) -> T:
    """Every rank calls this. Rank 0 does the work, and all get its result or its error.

    Signals and the wall time become a clean stop. A call from within the work, or from within one of its
    tasks, is part of the same job. With `alone`, this process is the whole job, and MPI is not started.
    """
    stoppable = stop_on_signals(None if walltime is None else parse_duration(walltime))
    if executor := _current.get():
        with nullcontext() if walltime is None else stoppable:
            return work(executor)
    with stoppable:
        world = World() if alone else connect()
        token = _current.set(executor := Executor(world if world.is_root else None))
        try:
            with world.guard(), closing(executor.cores):
                outcome = _dismiss(world, Outcome.of(work, executor)) if world.is_root else _serve(world)
        finally:
            _current.reset(token)
    if not outcome.error:
        executor.warn_of_crowding()
    return outcome.result()
