"""The tasks that fill a table: how rank 0 cuts them, and how a rank carries them out."""

import heapq
import math
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

from hpcabc.arrays import Shapes
from hpcabc.errors import DamagedTableError, Stopped
from hpcabc.job.loading import Job
from hpcabc.rows import Rows, Span, count, split
from hpcabc.simulators.builtin import BUILTINS
from hpcabc.simulators.maker import Finished, Recipe, RowMaker
from hpcabc.simulators.randomness import randomness_warning, shared_noise
from hpcabc.simulators.records import LongerArray, widest
from hpcabc.table.ledger import BlockState
from hpcabc.table.store import Store, await_table
from hpcabc.table.table import Table

_SHORTEST_TASK_SECONDS = 0.1
_UNCUT_BLOCK_SECONDS = 0.3
_QUICK_TASK_SECONDS = 1.0
_DISMISSAL_CHECK_SECONDS = 0.1


def saving_interval(ranks: int) -> float:
    """Seconds of work between saves. It grows with the job, to spare the file system."""
    return min(120.0, 5.0 * max(1.0, ranks / 250))


@dataclass(frozen=True)
class Simulate:
    span: Span
    seconds: float  # after this long, save what is done and hand back the rest


@dataclass
class Simulated:
    stop: int
    seconds: float = 0.0
    pieces: list[Span] = field(default_factory=list)
    wider: Shapes | None = None  # what the next row needs


class BlockWorker:
    """It stores the rows that a subclass makes."""

    def __init__(self, path: Path) -> None:
        await_table(path)
        self._store = Store(path)
        self._writer = ThreadPoolExecutor(1)  # a block is stored while the next is made

    def _add_rows(self, span: Span, finished: Finished, pause: Callable[[], bool]) -> None:
        """Those of the span, or as many as are done when `pause` says so."""
        raise NotImplementedError

    def _check(self, span: Span, rows: Rows | None) -> None:
        """Before they are stored."""

    def __call__(self, task: Simulate | BlockState, dismissed: Callable[[], bool] = bool) -> Simulated | None:
        if isinstance(task, Simulate):
            return self._simulate(task, dismissed)
        # Another job may have assembled the block first; the closing check finds real damage.
        with suppress(DamagedTableError):
            self._store.assemble(task)
        return None

    def _simulate(self, task: Simulate, dismissed: Callable[[], bool]) -> Simulated:
        began = next_check = time.monotonic()
        result = Simulated(task.span[0])

        def pause() -> bool:
            nonlocal next_check
            now = time.monotonic()
            if now < next_check:
                return False
            if now > began + task.seconds or dismissed():
                return True
            next_check = now + _DISMISSAL_CHECK_SECONDS
            return False

        saving: list[Future[Span | None]] = []

        def save(rows: Rows | None) -> None:
            if saving:
                saving[-1].result()  # no more than one block waits in memory
            if rows:
                saving.append(self._writer.submit(self._store.save, result.stop, rows))
                result.stop += len(rows)

        try:
            for span in split(task.span, self._store.block_size):
                save(self._make(span, pause, save))
                if result.stop < span[1] or pause():
                    break
        except LongerArray as longer:  # not an error, which would end the ranks that are busy with slow rows
            result.wider = longer.shapes
        finally:
            result.pieces = [piece for write in saving if (piece := write.result())]
        result.seconds = time.monotonic() - began
        return result

    def _make(
        self, span: Span, pause: Callable[[], bool], rescue: Callable[[Rows | None], None]
    ) -> Rows | None:
        finished = Finished()
        try:
            self._add_rows(span, finished, pause)
        except (Exception, Stopped):
            rescue(finished.rows(interrupted=True))
            raise
        self._check(span, rows := finished.rows())
        return rows

    def close(self) -> None:
        self._writer.shutdown()


class TableWorker(BlockWorker):
    def __init__(self, job: Job, recipe: Recipe, path: Path, ranks: int) -> None:
        super().__init__(path)
        self._recipe, self._is_built_in = recipe, job.file.model.simulator in list(BUILTINS)
        self._maker = RowMaker(job, recipe, ranks=ranks)
        self._parts, self._spans_made, self._warned = self._maker.simulator.parts(), 0, False

    def _add_rows(self, span: Span, finished: Finished, pause: Callable[[], bool]) -> None:
        self._maker.make(span, finished, pause)

    def _check(self, span: Span, rows: Rows | None) -> None:
        self._take_notes()
        # The table's first rows are saved only after this check, so that a stop cannot skip it.
        if rows and span[0] == 0:
            self._check_noise(rows)

    def _check_noise(self, first_rows: Rows) -> None:
        size = self._recipe.batch_size
        if warning := randomness_warning(self._maker, first_rows, size):
            self._store.ledger.add_note(warning)
        if size and not self._is_built_in and (names := shared_noise(self._maker, first_rows, size)):
            self._store.replace_header(replace(self._store.header, shared_noise=names))

    def _note_own_state(self) -> None:
        """Data that the simulator changes itself are no part of its fingerprint."""
        now = self._maker.simulator.parts() or {}
        if changed := sorted(path for path, old in (self._parts or {}).items() if now.get(path, old) != old):
            self._store.ledger.add_own_state(changed)

    def _take_notes(self) -> None:
        self._spans_made += 1
        if self._parts and self._spans_made == 1:  # at once, in case the job is killed
            self._note_own_state()
        for warning in () if self._warned else self._maker.simulator.warnings:
            self._store.ledger.add_note(warning)
            self._warned = True

    def close(self) -> None:
        super().close()
        if self._parts:
            with suppress(OSError):  # the table's own error has been raised already
                self._note_own_state()
        self._maker.simulator.close()


class TableQueue:
    """Hands out missing rows in order, in tasks sized from the rate so far and shrinking near the end."""

    def __init__(
        self, table: Table, todo: list[Span], ranks: int, listeners: Sequence[Callable[[int], None]]
    ) -> None:
        self._table, self._ranks, self._listeners = table, ranks, listeners
        self._block_size = table.store.block_size
        self._unit = table.header.batch_size or 1
        self._todo, self._left = sorted(todo), count(todo)
        self._interval = saving_interval(ranks)
        self._recent_rows = self._recent_seconds = 0.0
        self._blocks = dict(table.blocks)
        self._stored = {block: count(state.stored) for block, state in table.blocks.items()}
        self._whole: list[BlockState] = []
        self.wider: Shapes | None = None  # once a row needs more columns, no further task is handed out

    def _task_rows(self) -> float:
        fair_share = self._left / (2 * self._ranks) if self._ranks > 1 else self._left
        if not self._recent_seconds:
            return min(self._block_size, fair_share)
        rate = self._recent_rows / self._recent_seconds
        wanted = min(rate * self._interval, max(self._block_size, rate * _QUICK_TASK_SECONDS))
        # Cutting up a quick block would cost more, in pieces to join, than it gains in balance.
        is_quick = self._block_size < rate * _UNCUT_BLOCK_SECONDS
        return min(wanted, max(fair_share, self._block_size if is_quick else rate * _SHORTEST_TASK_SECONDS))

    def next(self) -> Simulate | BlockState | None:
        if self._whole:
            return self._whole.pop()
        if not self._todo or self.wider:
            return None
        start, end = heapq.heappop(self._todo)
        stop = start + max(1, math.ceil(self._task_rows()))
        if stop // self._block_size > start // self._block_size:
            stop -= stop % self._block_size
        stop = min(end, stop + -stop % self._unit)
        if stop < end:
            heapq.heappush(self._todo, (stop, end))
        self._left -= stop - start
        return Simulate((start, stop), 1.5 * self._interval)

    def finish(self, task: Simulate | BlockState, result: Simulated | None) -> None:
        if result is None or not isinstance(task, Simulate):
            return
        start, end = task.span
        if result.wider:
            self.wider = widest(result.wider, self.wider or {})
        if result.stop < end:
            heapq.heappush(self._todo, (result.stop, end))
            self._left += end - result.stop
        memory = 1 - 0.5 / self._ranks
        self._recent_rows = memory * self._recent_rows + result.stop - start
        self._recent_seconds = memory * self._recent_seconds + result.seconds
        for tell in self._listeners:
            tell(result.stop - start)
        for piece in result.pieces:
            block = piece[0] // self._block_size
            state = self._blocks.setdefault(block, BlockState(block, block * self._block_size))
            state.pieces.append(piece)
            self._stored[block] = self._stored.get(block, 0) + count([piece])
            if state.start + self._stored[block] >= self._table.store.block_stop(block):
                self._whole.append(self._blocks.pop(block))
