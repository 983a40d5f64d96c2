"""Making rows of a table: parameters from the prior, statistics from the simulator."""

import bisect
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hpcabc import stopping
from hpcabc.errors import InputError
from hpcabc.formats.structure import layout_of
from hpcabc.job.loading import Job
from hpcabc.priors.support import Support
from hpcabc.rows import Array, Rows, Span, split
from hpcabc.simulators.external import ExternalSimulator
from hpcabc.simulators.health import FailureWatch, describe_row
from hpcabc.simulators.persistent import PersistentSimulator
from hpcabc.simulators.protocol import RowFailure, Simulator
from hpcabc.simulators.r import RSimulator
from hpcabc.simulators.r_process import is_r
from hpcabc.simulators.records import ArraysFound, faults
from hpcabc.simulators.seeds import Call, global_generators_restored, parameter_generator
from hpcabc.simulators.summarised import SummarisedSimulator
from hpcabc.simulators.timed import TimedSimulator, python_simulator

# Parameters are drawn in groups of so many rows, whatever the blocks are. Part of the format.
_GROUP = 1000
_BATCHED_GROUP = 10_000


def build_simulator(job: Job) -> Simulator:
    model = job.file.model
    if not model.command and not is_r(model.simulator):
        return TimedSimulator(job, model.timeout) if model.timeout else python_simulator(job)
    kind = (PersistentSimulator if model.persistent else ExternalSimulator) if model.command else RSimulator
    return SummarisedSimulator(job, kind) if model.summary else kind(job)


@dataclass(frozen=True)
class Recipe:
    """With the job, all that fixes a table's values."""

    streams: list[dict[str, int]]
    round: int = 1
    support: Support | None = None
    batch_size: int | None = None
    dtype: str = "float64"


@dataclass
class Finished:
    """The rows that one `RowMaker.make` has finished; still there when an error ends it."""

    parts: list[Rows] = field(default_factory=list)

    def rows(self, *, interrupted: bool = False) -> Rows | None:
        if not self.parts:
            return None
        rows = Rows.join(self.parts)
        stop = len(rows)
        # What failed just before an interruption may have failed because of it.
        while interrupted and stop - 1 in rows.failures:
            stop -= 1
        return rows.slice(0, stop) if stop else None


class RowMaker:
    def __init__(self, job: Job, recipe: Recipe, *, ranks: int = 1) -> None:
        self.simulator = build_simulator(job)
        self._prior, self._draws, self._recipe = job.prior, job.draws, recipe
        self._watch = FailureWatch(job.file.model.give_up_after, ranks)
        self._starts = [stream["first_row"] for stream in recipe.streams]
        self._largest = float(np.finfo(recipe.dtype).max)
        self.layout = layout_of(job.file.model.structure, self.simulator.statistic_names)
        self._drawn: tuple[Any, Array] | None = None

    def call_for(self, row: int) -> Call:
        """A merged table continues each of its sources' seeds from that source's first row."""
        stream = self._recipe.streams[bisect.bisect_right(self._starts, row) - 1]
        return Call(stream["seed"], self._recipe.round, row - stream["first_row"])

    def parameters(self, first: Call, rows: int) -> Array:
        if self._draws is not None:
            return self._draws.take(range(first.row, first.row + rows), axis=0, mode="wrap")
        parts = []
        group = _BATCHED_GROUP if self._recipe.batch_size else _GROUP
        for start, stop in split((first.row, first.row + rows), group):
            key = (first.seed, first.round, start // group)
            if self._drawn is None or self._drawn[0] != key:
                self._drawn = key, self._prior.draw(group, parameter_generator(*key), self._recipe.support)
            parts.append(self._drawn[1][start % group :][: stop - start])
        return np.concatenate(parts)

    @contextmanager
    def _simulating(self, finished: Finished) -> Iterator[None]:
        """Afterwards, even after an error, `finished` has only rows that hold their own answers."""
        try:
            with global_generators_restored(), stopping.interruptible():
                yield
                self.simulator.confirm()
        finally:
            if self.simulator.in_doubt:
                finished.parts.clear()

    def make(self, span: Span, finished: Finished, pause: Callable[[], bool]) -> None:
        """Simulate a span into `finished`, or as much of it as is done when `pause` says so."""
        with self._simulating(finished):
            self._simulate(span, finished, pause)
            # Failures are saved only once a later row shows that the simulator still works.
            row = span[0] + sum(map(len, finished.parts))
            while self._watch.in_doubt:
                probe = Finished()
                self._simulate((row, row + _GROUP), probe, lambda: not self._watch.in_doubt)
                row += _GROUP

    def _calls(self, span: Span) -> Iterator[tuple[Call, int]]:
        """Cut a span into stretches of one stream and one batch (or group)."""
        row, size = span[0], self._recipe.batch_size or _GROUP
        while row < span[1]:
            call = self.call_for(row)
            next_stream = min((start for start in self._starts if start > row), default=span[1])
            rows = min(span[1] - row, next_stream - row, size - call.row % size)
            yield call, rows
            row += rows

    def _simulate(self, span: Span, finished: Finished, pause: Callable[[], bool]) -> None:
        size = self._recipe.batch_size
        for call, rows in self._calls(span):
            if size:
                whole = call._replace(row=call.row - call.row % size, rows=size)
                batch = self.simulate_batch(self.parameters(whole, size), whole)
                finished.parts.append(batch.slice(call.row % size, call.row % size + rows))
            elif not self.simulate_each(self.parameters(call, rows), call, finished, pause):
                return
            if pause():
                return

    def _failed(self, failure: RowFailure, params: Mapping[str, Any], call: Call) -> str:
        if "by signal" in failure.reason:
            time.sleep(0.2)  # the signal that ended it may be on its way to this process too
        stopping.check()
        self._watch.failed(failure, params, call)
        return failure.in_short

    def faults(self, statistics: Array) -> dict[int, RowFailure]:
        return faults(statistics, self.simulator.statistic_names, self.layout, self._largest)

    def simulate_each(
        self, parameters: Array, first: Call, finished: Finished, pause: Callable[[], bool]
    ) -> bool:
        """One call a row. Returns whether all were made."""
        statistics = np.full((len(parameters), len(self.simulator.statistic_names)), np.nan)
        failures: dict[int, str] = {}
        done = 0
        try:
            for params in self._prior.as_rows(parameters):
                call = Call(first.seed, first.round, first.row + done, 1, first.variant)
                try:
                    statistics[done] = self.simulator(dict(params), call)
                    sizes = abs(statistics[done])
                    if not sizes[sizes.argmax()] <= self._largest:  # a NaN if any; far quicker than max
                        for fault in self.faults(statistics[done, None]).values():
                            raise fault
                    self._watch.succeeded(1)
                except RowFailure as failure:
                    statistics[done] = np.nan
                    failures[done] = self._failed(failure, params, call)
                except ArraysFound:
                    raise
                except InputError as error:
                    where = describe_row(params, call)
                    raise InputError(f"{error} This was {where}.") from None
                done += 1
                if pause():
                    break
        finally:
            finished.parts.append(Rows(parameters, statistics, None, failures).slice(0, done))
        return done == len(parameters)

    def simulate_batch(self, parameters: Array, call: Call) -> Rows:
        """One call for all rows. If it fails, halve the batch until only the rows at fault are lost."""
        shape = (len(parameters), len(self.simulator.statistic_names))
        try:
            statistics = np.array(self.simulator(self._prior.as_arguments(parameters), call), order="C")
            found = {} if np.abs(statistics).max() <= self._largest else self.faults(statistics)
            found = dict(sorted((found | dict(self.simulator.failed_rows)).items()))
        except RowFailure as failure:
            if half := call.rows // 2:
                stopping.check()
                left = self.simulate_batch(parameters[:half], call._replace(rows=half))
                rest = call._replace(row=call.row + half, rows=call.rows - half)
                return Rows.join([left, self.simulate_batch(parameters[half:], rest)])
            statistics, found = np.empty(shape), {0: failure}
        failures, checked = {}, 0
        for offset, problem in found.items():
            self._watch.succeeded(offset - checked)
            statistics[offset], checked = np.nan, offset + 1
            params = self._prior.columns(parameters[offset])
            failures[offset] = self._failed(problem, params, call._replace(row=call.row + offset))
        self._watch.succeeded(len(parameters) - checked)
        return Rows(parameters, statistics, None, failures)

    def simulate_at(self, parameters: Array, first: Call) -> Rows:
        """Simulate given parameters, outside any table."""
        finished = Finished()
        with self._simulating(finished):
            if size := self._recipe.batch_size or self.simulator.batch_size:
                for start, stop in split((0, len(parameters)), size):
                    call = first._replace(row=first.row + start, rows=stop - start)
                    finished.parts.append(self.simulate_batch(parameters[start:stop], call))
            else:
                self.simulate_each(parameters, first, finished, lambda: False)
        return Rows.join(finished.parts)
