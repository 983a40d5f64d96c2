"""Running the long tasks of a fit: over the ranks or the cores, and never twice."""

from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from hpcabc import stopping
from hpcabc.cluster.executor import current_executor
from hpcabc.cluster.progress import Progress
from hpcabc.identity import identity_of
from hpcabc.results.output import Checkpoints
from hpcabc.tasks import Task, counting_steps
from hpcabc.threads import serial_libraries

T = TypeVar("T")
_WORTH_A_PROCESS, _WORTH_PROGRESS = 1200, 2000  # steps; a new process takes as long to start as 300


def _run_alone(function: Callable[..., T], *arguments: Any) -> T:
    with stopping.interruptible(), serial_libraries():
        return function(*arguments)


@dataclass(frozen=True)
class TaskRunner:
    checkpoints: Checkpoints

    def _run_and_keep(self, named: tuple[str, Task[T]]) -> T:
        name, task = named
        self.checkpoints.put(name, found := _run_alone(task))
        return found

    def map(self, function: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
        return current_executor().spread(partial(_run_alone, function), items, long=False)

    def __call__(self, tasks: Sequence[Task[T]]) -> list[T]:
        executor = current_executor()
        names = [f"task-{identity_of(type(one).__name__, one)}" for one in tasks]
        found = {name: self.checkpoints.get(name) for name in names}
        todo = [(name, task) for name, task in zip(names, tasks, strict=True) if found[name] is None]
        steps = [task.steps for _, task in todo]
        long = sum(steps) >= _WORTH_A_PROCESS
        # All have much the same to do, so this process's own steps measure the whole.
        own = sum(steps[:: executor.workers(long)])
        progress = Progress("Training networks", own, unit="steps", shown=own >= _WORTH_PROGRESS)
        with closing(progress), counting_steps(progress.advance):
            made = executor.spread(self._run_and_keep, todo, long=long)
        found.update(zip((name for name, _ in todo), made, strict=True))
        return [found[name] for name in names]
