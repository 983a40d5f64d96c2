"""The job's processes, whether one or many. Every collective step ends the same way on all ranks."""

import functools
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NoReturn, TypeVar

import cloudpickle

from hpcabc import stopping
from hpcabc.cluster import launch
from hpcabc.cluster.child import pack
from hpcabc.cluster.libmpi import load_mpi, unlink_mpich_memory
from hpcabc.cluster.outcome import Outcome, explain
from hpcabc.cluster.runtime import reuse_freed_memory
from hpcabc.cluster.signals import parse_duration, stop_on_signals
from hpcabc.errors import InputError, Stopped

T = TypeVar("T")
NOT_ROOT: Any = (None, None)  # stands in, on other ranks, for a pair that only rank 0 has


def wait_until(condition: Callable[[], object]) -> None:
    """Poll with sleeps that grow with the wait, since MPI's blocking calls spin."""
    began = time.monotonic()
    while not condition():
        time.sleep(min(0.05, 0.0001 + (time.monotonic() - began) / 10))


class World:
    def __init__(self, comm: Any = None) -> None:
        self.comm = comm
        self.rank: int = comm.Get_rank() if comm else 0
        self.size: int = comm.Get_size() if comm else 1
        self.is_root = self.rank == 0
        self._shared_error: BaseException | None = None

    @functools.cached_property
    def hosts(self) -> list[str]:
        """Each rank's host, on rank 0. Collective on first use."""
        import socket

        return self.comm.gather(socket.gethostname()) or [] if self.comm else [socket.gethostname()]

    def arrival(self) -> Callable[[], bool]:
        """Say that this rank has arrived; the function returned tells when all have."""
        return self.comm.Ibarrier().Test if self.comm else lambda: True

    def settle(self, outcome: Outcome, *, arrived: Callable[[], bool] | None = None) -> Any:
        """Rank 0's value on all ranks, or its error raised on all."""
        if self.comm:
            wait_until(arrived or self.arrival())
            packed = Outcome.of(pack, outcome) if self.is_root else Outcome()
            if packed.error:
                outcome, packed = packed, Outcome(pack(packed))
            message = self.comm.bcast(packed.value)
            outcome = outcome if self.is_root else cloudpickle.loads(message)
        self._shared_error = outcome.error
        return outcome.result()

    def share(self, function: Callable[[], T]) -> T:
        """Run on rank 0 while the others sleep, and give all of them the result."""
        return self.settle(Outcome.of(function) if self.is_root else Outcome())

    def on_root(self, function: Callable[[], T]) -> T:
        """Like `share`, but the result stays on rank 0. Others get None, which they must not use."""
        outcome = Outcome.of(function) if self.is_root else Outcome()
        self.settle(Outcome(error=outcome.error))
        return outcome.value

    def map(self, function: Callable[[Any], T], items: Sequence[Any] | None) -> list[T]:
        """Deal rank 0's items out in turn. The results, in order, are on rank 0."""

        def work(share: Sequence[Any]) -> list[T]:
            results = []
            for item in share:
                stopping.check()
                results.append(function(item))
            return results

        items = items or []
        if not self.comm:
            return self.on_root(lambda: work(items))
        wait_until(self.arrival())
        mine = self.comm.scatter(
            [items[rank :: self.size] for rank in range(self.size)] if self.is_root else None
        )
        outcome = Outcome.of(work, mine)
        wait_until(self.arrival())
        outcomes = self.comm.gather(outcome)

        def interleave() -> list[T]:
            shares = [share.result() for share in outcomes]
            return [shares[place % self.size][place // self.size] for place in range(len(items))]

        return self.on_root(interleave) or []

    def abort(self, error: BaseException) -> NoReturn:
        """End all ranks, when they cannot be brought to a common point."""
        explained = explain(error) if isinstance(error, Exception) else error
        print(f"hpcabc: error on rank {self.rank}: {explained}", file=sys.stderr, flush=True)
        time.sleep(0.2)  # lets the launcher forward the message
        self.comm.Abort(getattr(explained, "exit_code", 1))
        raise error

    @contextmanager
    def guard(self) -> Iterator[None]:
        """An error that the other ranks do not know of would leave them waiting for ever."""
        try:
            yield
        except (Exception, Stopped) as error:
            if self.comm and error is not self._shared_error:
                self.abort(error)
            raise


@functools.cache
def _mpi_world() -> World:
    mpi = load_mpi()
    if mpi.COMM_WORLD.Get_size() > 1:
        world = World(mpi.COMM_WORLD.Dup())
        wait_until(world.arrival())
        unlink_mpich_memory()
        return world
    for variable, size in launch.announced_sizes().items():
        raise InputError(
            f"The launcher started {size} processes ({variable}), but MPI sees {size} separate worlds of "
            "size 1, which would all do the same work. Use `srun --mpi=pmi2` (or pmix), or the mpiexec of "
            "the MPI library that mpi4py loads; `hpcabc doctor` shows which that is."
        )
    return World()


def connect() -> World:
    mpi = sys.modules.get("mpi4py.MPI")
    return _mpi_world() if launch.under_launcher() or (mpi and mpi.Is_initialized()) else World()


@contextmanager
def session(walltime: str | float | None = None) -> Iterator[World]:
    """The frame of every job: signals become a clean stop, and no rank's error leaves a hang."""
    reuse_freed_memory()
    with stop_on_signals(None if walltime is None else parse_duration(walltime)):
        world = connect()
        with world.guard():
            yield world
