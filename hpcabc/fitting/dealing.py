"""Running the long tasks of a fit: over the ranks or the cores, and never twice."""

from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from hpcabc import stopping
from hpcabc.cluster.executor import current_executor
from hpcabc.cluster.progress import Progress
from hpcabc.files import write_atomically
from hpcabc.identity import identity_of
from hpcabc.packing import pack, unpack
from hpcabc.results.output import Checkpoints
from hpcabc.tasks import Task, counting_steps
from hpcabc.threads import serial_libraries

T = TypeVar("T")
_WORTH_A_PROCESS, _WORTH_PROGRESS = 1200, 2000  # steps; a new process takes as long to start as 300
_MOST_CACHED = 64


def _run_alone(function: Callable[..., T], *arguments: Any) -> T:
    with stopping.interruptible(), serial_libraries():
        return function(*arguments)


@dataclass(frozen=True)
class TaskCache:
    """Finished tasks, named after their inputs. They lie beside the table or, failing that, with the job."""

    cache: Path | None
    checkpoints: Checkpoints

    def find(self, name: str) -> Any:
        return Checkpoints(self.cache).get(name, unpack) or self.checkpoints.get(name, unpack)

    def _cache(self, name: str, content: bytes) -> bool:
        with suppress(OSError):
            if self.cache:
                self.cache.mkdir(exist_ok=True)
                write_atomically(self.cache / name, content)
                for old in sorted(self.cache.glob("*.learned"), key=lambda file: file.stat().st_mtime)[
                    :-_MOST_CACHED
                ]:
                    old.unlink(missing_ok=True)
                return True
        return False

    def __call__(self, named: tuple[str, Task[T]]) -> T:
        """Run a task, and keep its result."""
        name, task = named
        found = _run_alone(task)
        if not self._cache(name, content := pack(found)):
            self.checkpoints.put(name, content)
        return found


@dataclass(frozen=True)
class TaskRunner:
    cache: TaskCache

    def for_one_observation(self) -> "TaskRunner":
        """What it learns is of no use to others, so it is kept only until the job ends."""
        return TaskRunner(replace(self.cache, cache=None))

    def map(self, function: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
        return current_executor().spread(partial(_run_alone, function), items, long=False)

    def __call__(self, tasks: Sequence[Task[T]]) -> list[T]:
        executor, names = (
            current_executor(),
            [f"{identity_of(type(task).__name__, task)}.learned" for task in tasks],
        )
        found = {name: result for name in names if (result := self.cache.find(name))}
        todo = [(name, task) for name, task in zip(names, tasks, strict=True) if name not in found]
        steps = [task.steps for _, task in todo]
        long = sum(steps) >= _WORTH_A_PROCESS
        # All have much the same to do, so this process's own steps measure the whole.
        own = sum(steps[:: executor.workers(long)])
        progress = Progress("Training networks", own, unit="steps", shown=own >= _WORTH_PROGRESS)
        with closing(progress), counting_steps(progress.advance):
            made = executor.spread(self.cache, todo, long=long)
        found.update(zip((name for name, _ in todo), made, strict=True))
        return [found[name] for name in names]
