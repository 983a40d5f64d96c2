"""Handing out tasks of uneven length to all ranks, as each becomes free.

Rank 0 does its share in a child process, so it can always answer at once: no rank waits on a busy
one, even if the simulator holds Python's interpreter lock. Only row numbers pass through rank 0.
"""

import time
from collections import deque
from collections.abc import Callable
from contextlib import closing
from typing import Any, Protocol

from hpcabc import stopping
from hpcabc.cluster.child import Child, ChildDied
from hpcabc.cluster.executor import Executor
from hpcabc.cluster.launch import launcher_hidden
from hpcabc.cluster.outcome import Outcome
from hpcabc.cluster.world import World, wait_until
from hpcabc.errors import HpcabcError, Stopped

_GRACE_SECONDS = 15  # after an error, for the other ranks to save their rows


class Queue(Protocol):
    def next(self) -> Any:
        """A task, or None if there is none until another finishes."""

    def finish(self, task: Any, result: Any) -> None: ...


class Worker(Protocol):
    def __call__(self, task: Any, dismissed: Callable[[], bool] = ...) -> Any: ...

    def close(self) -> None: ...


def dispatch(executor: Executor, queue: Queue, factory: Callable[..., Worker], *arguments: Any) -> None:
    """Work through the queue with a `factory(*arguments)` on every rank."""
    if executor.size == 1:
        with launcher_hidden():
            return _work_alone(queue, factory(*arguments))
    with executor.ordering(_serve, factory, *arguments) as world:
        error = _Dispatcher(world, queue).run(Child(factory, *arguments))
    return Outcome(error=error).result()


def _work_alone(queue: Queue, worker: Worker) -> None:
    with closing(worker):
        while (task := queue.next()) is not None:
            stopping.check()
            queue.finish(task, worker(task))


@launcher_hidden()
def _serve(world: World, factory: Callable[..., Worker], *arguments: Any) -> None:
    built = Outcome.of(factory, *arguments)

    def message_waits() -> bool:
        return bool(world.comm.Iprobe(source=0))

    while True:
        wait_until(message_waits)
        task = world.comm.recv(source=0)
        if task is None:
            break
        # While a rank works, the only message that can come is its dismissal.
        world.comm.send(built if built.error else Outcome.of(built.value, task, message_waits), dest=0)
    if built.value:
        built.value.close()


class _Dispatcher:
    def __init__(self, world: World, queue: Queue) -> None:
        from mpi4py import MPI

        self._world, self._queue = world, queue
        self._status = MPI.Status()
        self._idle = deque(range(world.size))
        self._running: dict[int, Any] = {}
        self._error: BaseException | None = None
        self._dismissed_at: float | None = None

    def run(self, deputy: Child) -> BaseException | None:
        """Returns the error or stop that ended the work early, if one did."""
        try:
            last_news = time.monotonic()
            while self._hand_out(deputy):
                # Polling takes time from the deputy, with which this process shares a core.
                if self._collect(deputy, min(0.02, 0.001 + (time.monotonic() - last_news) / 10)):
                    last_news = time.monotonic()
                elif self._overdue():
                    assert self._error is not None
                    deputy.kill()
                    self._world.abort(self._error)
            self._dismiss()
        finally:
            deputy.finish()
        return self._error

    def _overdue(self) -> bool:
        failed = self._dismissed_at is not None and not isinstance(self._error, Stopped)
        return failed and time.monotonic() - (self._dismissed_at or 0) > _GRACE_SECONDS

    def _hand_out(self, deputy: Child) -> bool:
        """Returns whether any task is running."""
        if stopping.reason() and not self._error:
            self._error = Stopped(stopping.reason())
        if self._error and self._dismissed_at is None:
            self._dismiss()
            deputy.ask_to_stop()
        while not self._error and self._idle and (task := self._queue.next()) is not None:
            rank = self._idle.popleft()
            self._running[rank] = task
            if rank:
                self._world.comm.send(task, dest=rank)
            else:
                deputy.send(task)
        return bool(self._running)

    def _dismiss(self) -> None:
        if self._dismissed_at is None:
            self._dismissed_at = time.monotonic()
            for rank in range(1, self._world.size):
                self._world.comm.send(None, dest=rank)

    def _collect(self, deputy: Child, wait_seconds: float) -> bool:
        """Take in the results that have come; returns whether there were any."""
        news = []
        while self._world.comm.Iprobe(status=self._status):
            rank = self._status.Get_source()
            news.append((rank, self._world.comm.recv(source=rank)))
        if 0 in self._running:
            answer = Outcome.of(self._ask, deputy, 0 if news else wait_seconds)
            if answer.error or answer.value:
                news.append((0, answer if answer.error else answer.value))
        elif not news:
            time.sleep(wait_seconds)
        for rank, outcome in news:
            task = self._running.pop(rank)
            self._idle.append(rank)
            if outcome.error:
                self._error = self._error or outcome.error
            else:
                self._queue.finish(task, outcome.value)
        return bool(news)

    @staticmethod
    def _ask(deputy: Child, seconds: float) -> Outcome | None:
        try:
            return Outcome(deputy.receive()) if deputy.poll(seconds) else None
        except ChildDied as death:
            stopping.check()
            raise HpcabcError(
                f"Rank 0's simulating process {death}. Finished rows are kept, and the same command resumes. "
                "If the simulator crashes, set a timeout in [model]: crashes then count as failed rows."
            ) from None
