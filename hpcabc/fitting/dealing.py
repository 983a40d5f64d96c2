"""Running the long tasks of a fit: over the ranks or the cores, and never twice."""

import importlib
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

from hpcabc import stopping
from hpcabc.cluster.executor import current_executor
from hpcabc.cluster.progress import Progress
from hpcabc.errors import InputError
from hpcabc.identity import identity_of
from hpcabc.results.output import Checkpoints
from hpcabc.tasks import ROWS_WORTH_SHARING, Here, Task, Work, counting_steps
from hpcabc.threads import serial_libraries

T = TypeVar("T")
MOST_AT_ONCE = 12  # tasks that the fit to one observation has, with those that it expects
_WORTH_A_PROCESS, _WORTH_PROGRESS = 1200, 2000  # steps; a new process takes as long to start as 300


def _run_alone(function: Callable[..., T], *arguments: Any) -> T:
    with stopping.interruptible(), serial_libraries():
        return function(*arguments)


def _run_and_keep(checkpoints: Checkpoints, named: tuple[str, Task[T]]) -> T:
    name, task = named
    checkpoints.put(name, found := _run_alone(task))
    return found


def _named(tasks: Sequence[Task[T]]) -> list[tuple[str, Task[T]]]:
    return [(f"task-{identity_of(type(one).__name__, one)}", one) for one in tasks]


class _Asked(Exception):
    """Ends a piece of work as soon as it has said what its first tasks are."""


class _Listener(Here):
    def __call__(self, tasks: Sequence[Task[T]]) -> list[T]:
        raise _Asked(*tasks)


def _first_tasks(work: Work[object]) -> Sequence[Task[Any]]:
    try:
        work(_Listener())
    except _Asked as asked:
        return asked.args
    except InputError:  # which comes again if the work is really wanted
        pass
    return ()


def _load_networks() -> None:
    importlib.import_module("hpcabc.densities.descent")


@dataclass(frozen=True)
class TaskRunner:
    checkpoints: Checkpoints
    _expected: list[Work[object]] = field(default_factory=list)
    _early: dict[str, Any] = field(default_factory=dict)  # the results of tasks that were only expected

    def __reduce__(self) -> tuple[Any, ...]:
        return TaskRunner, (self.checkpoints,)

    def map(self, function: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
        return current_executor().spread(partial(_run_alone, function), items, long=False)

    def expect(self, *works: Work[object]) -> None:
        self._expected[:] = works

    def get_ready(self, rows: int) -> None:
        current_executor().begin(_load_networks, MOST_AT_ONCE, long=rows >= ROWS_WORTH_SHARING)

    def _finished(self, name: str) -> Any:
        return self._early[name] if name in self._early else self.checkpoints.get(name)

    def _for_idle(self, workers: int) -> dict[str, Task[Any]]:
        """All of a work's first tasks or none, since it is no sooner done for having some."""
        taken: dict[str, Task[Any]] = {}
        for work in self._expected:
            if len(taken) < workers:
                own = {name: one for name, one in _named(_first_tasks(work)) if self._finished(name) is None}
                taken |= own if len(taken) + len(own) <= workers else {}
        return taken

    def __call__(self, tasks: Sequence[Task[T]]) -> list[T]:
        executor, named = current_executor(), _named(tasks)
        found = {name: self._finished(name) for name, _ in named}
        if todo := {name: task for name, task in named if found[name] is None}:
            steps = [task.steps for task in todo.values()]
            workers = executor.workers(long := sum(steps) >= _WORTH_A_PROCESS)
            dealt = todo | self._for_idle(-len(todo) % min(workers, max(len(todo), executor.running)))
            # All have much the same to do, so this process's own steps measure the whole.
            own = sum(steps[::workers])
            progress = Progress("Training networks", own, unit="steps", shown=own >= _WORTH_PROGRESS)
            with closing(progress), counting_steps(progress.advance):
                made = executor.spread(partial(_run_and_keep, self.checkpoints), [*dealt.items()], long=long)
            for name, result in zip(dealt, made, strict=True):
                (found if name in todo else self._early)[name] = result
        self.expect()
        return [found[name] for name, _ in named]
