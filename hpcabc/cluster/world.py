"""MPI itself: starting it, and the few collective steps that the executor is built on."""

import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NoReturn

from hpcabc.cluster.outcome import explain
from hpcabc.cluster.placement import Place, own_place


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
        self.places: list[Place] = self.gather(own_place())  # of every rank, on rank 0

    def arrival(self) -> Callable[[], bool]:
        """Say that this rank has arrived; the function returned tells when all have."""
        return self.comm.Ibarrier().Test if self.comm else lambda: True

    def meet(self) -> None:
        wait_until(self.arrival())

    def _carrier(self, large: bool) -> Any:
        """Under Open MPI, only `large` messages may pass 2 GB in all."""
        from mpi4py.util import pkl5

        return pkl5.Intracomm(self.comm) if large else self.comm

    def broadcast(self, message: Any = None) -> Any:
        self.meet()
        return self._carrier(large=True).bcast(message) if self.comm else message

    def scatter(self, shares: Sequence[Any] = (), *, large: bool = False) -> Any:
        self.meet()
        return self._carrier(large).scatter(shares if self.is_root else None) if self.comm else shares[0]

    def gather(self, value: Any, *, large: bool = False) -> list[Any]:
        """Each rank's value, on rank 0."""
        self.meet()
        return (self._carrier(large).gather(value) or []) if self.comm else [value]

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
        except BaseException as error:
            if self.comm:
                self.abort(error)
            raise
