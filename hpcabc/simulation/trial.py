"""Timing a job's first rows, in a process and a table that are thrown away."""

import resource
import sys
import tempfile
import time
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path

from hpcabc import stopping
from hpcabc.cluster.child import Child, ChildDied
from hpcabc.errors import SimulatorError, Stopped
from hpcabc.job.loading import Job
from hpcabc.rows import Rows
from hpcabc.simulation.provenance import header_for, recipe_of
from hpcabc.simulation.shapes import learning_shapes
from hpcabc.simulators.maker import Finished, RowMaker
from hpcabc.table.header import Header
from hpcabc.table.store import lay_out, uncompressed_row_bytes

_FEWEST_CALLS = 5
_WRITING_SECONDS = 10
_MOST_VALUES = 2_000_000


@dataclass(frozen=True)
class Trial:
    header: Header
    rows: int  # with none, a row takes longer than `row_seconds`
    row_seconds: float
    row_bytes: float
    memory_bytes: int


def _peak_memory() -> int:
    """Of this process, and of the largest program that it ran."""
    peaks = (resource.getrusage(who).ru_maxrss for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return sum(peaks) * (1 if sys.platform == "darwin" else 1024)


def _storing(header: Header, rows: Rows, dtype: str) -> tuple[float, int]:
    """The seconds and bytes that these rows take."""
    with tempfile.TemporaryDirectory() as folder:
        store = lay_out(Path(folder) / "table", header, len(rows), len(rows), dtype)
        began = time.monotonic()
        store.write_block(0, rows)
        seconds = time.monotonic() - began
        return seconds, sum(file.stat().st_size for file in store.path.glob("*/c/0/0"))


def _without_rows(header: Header, dtype: str, seconds: float, memory: int) -> Trial:
    return Trial(header, 0, seconds / (header.batch_size or 1), uncompressed_row_bytes(header, dtype), memory)


def _time_rows(job: Job, rows: int, seconds: float) -> Trial:
    header, dtype = header_for(job), job.file.table.dtype
    maker, unit = RowMaker(job, recipe_of(header, dtype)), header.batch_size or 1
    width = len(header.parameter_names) + len(header.statistic_names)
    first, later, calls = Finished(), Finished(), 0
    began = warm = time.monotonic()

    def enough() -> bool:
        nonlocal calls
        calls += 1
        return calls >= _FEWEST_CALLS and time.monotonic() > began + seconds

    with closing(maker.simulator), suppress(Stopped):
        maker.make((0, min(unit, rows)), first, bool)  # which also pays for loading and compiling
        warm = time.monotonic()
        stop = unit + max(unit, _MOST_VALUES // width)
        # A job of a batch or two has no warm rows to time, so a quick one goes beyond its end.
        is_quick = header.batch_size and warm - began < seconds / _FEWEST_CALLS
        maker.make((unit, stop if is_quick else min(rows, stop)), later, enough)
    ended, memory = time.monotonic(), _peak_memory()
    if (made := later.rows() or first.rows()) is None:
        return _without_rows(header, dtype, ended - began, memory)
    spent = ended - warm if later.rows() else ended - began
    writing, size = _storing(header, made, dtype)
    row_bytes = min(size / len(made), uncompressed_row_bytes(header, dtype))  # a few rows are mostly framing
    return Trial(header, len(made), (spent + writing) / len(made), row_bytes, memory)


class _Timer:
    def __call__(self, job: Job, rows: int, seconds: float) -> Trial:
        return learning_shapes(lambda shaped: _time_rows(shaped, rows, seconds), job)

    def close(self) -> None:
        """`_time_rows` has closed the simulator."""


def try_rows(job: Job, rows: int, seconds: float, longest: float) -> Trial:
    """Simulate for `seconds`, or until a few rows are done. After `longest`, the last row is cut off."""
    child = Child(_Timer)
    try:
        child.send(job, rows, seconds)
        with stopping.interruptible():
            child.wait_until_ready()
            if not child.poll(longest):
                child.ask_to_stop()
                if not child.poll(_WRITING_SECONDS):  # it is deep in compiled code
                    return _without_rows(header_for(job), job.file.table.dtype, longest, 0)
            return child.receive()
    except ChildDied as death:
        raise SimulatorError(
            f"The simulator's process {death}. Try one row with `hpcabc simulate`."
        ) from None
    finally:
        child.kill()
