"""Running the long tasks of a fit: over the ranks or the cores, and never twice."""

import io
from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hpcabc import stopping
from hpcabc.cluster.cores import map_over_cores
from hpcabc.cluster.executor import Executor
from hpcabc.cluster.launch import under_launcher, usable_cores
from hpcabc.cluster.progress import Progress
from hpcabc.files import digest, write_atomically
from hpcabc.inference.tasks import Arrays, Task, hearing_steps
from hpcabc.inference.threads import serial_libraries
from hpcabc.results.output import Checkpoints
from hpcabc.table.store import checksum
from hpcabc.version import __version__

_WORTH_A_PROCESS = _WORTH_PROGRESS = 2000  # steps; a new process takes as long to start as 600
_MOST_CACHED = 64


def _name_of(task: Task) -> str:
    parts = [[part.shape, checksum(part)] if isinstance(part, np.ndarray) else part for part in task.inputs()]
    return f"{digest([__version__, parts])}.learned"


def _parse(content: bytes) -> Arrays:
    with np.load(io.BytesIO(content)) as stored:
        return dict(stored)


@dataclass(frozen=True)
class Shelf:
    """Finished tasks, named after their inputs. They lie beside the table or, failing that, with the job."""

    cache: Path | None
    checkpoints: Checkpoints

    def find(self, name: str) -> Arrays | None:
        return Checkpoints(self.cache).get(name, _parse) or self.checkpoints.get(name, _parse)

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

    def __call__(self, named: tuple[str, Task]) -> Arrays:
        """Run a task, and keep its result."""
        name, task = named
        with stopping.interruptible(), serial_libraries():
            found = task()
        np.savez(content := io.BytesIO(), allow_pickle=False, **found)
        if not self._cache(name, content.getvalue()):
            self.checkpoints.put(name, content.getvalue())
        return found


@dataclass(frozen=True)
class Dealer:
    executor: Executor
    shelf: Shelf

    def __call__(self, tasks: Sequence[Task]) -> list[Arrays]:
        names = [_name_of(task) for task in tasks]
        found = {name: result for name in names if (result := self.shelf.find(name))}
        todo = [(name, task) for name, task in zip(names, tasks, strict=True) if name not in found]
        alone, steps = self.executor.size == 1 and not under_launcher(), [task.steps for _, task in todo]
        hands = usable_cores() if alone and sum(steps) >= _WORTH_A_PROCESS else self.executor.size
        # All have much the same to do, so this process's own steps measure the whole.
        own = sum(steps[::hands])
        progress = Progress("Training networks", own, unit="steps", shown=own >= _WORTH_PROGRESS)
        with closing(progress), hearing_steps(progress.advance):
            made = map_over_cores(self.shelf, todo, hands) if alone else self.executor.map(self.shelf, todo)
        found.update(zip((name for name, _ in todo), made, strict=True))
        return [found[name] for name in names]
