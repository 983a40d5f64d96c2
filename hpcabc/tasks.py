"""Long pieces of a fit that can run anywhere, in any order, and be kept as plain arrays."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Protocol, TypeVar

import numpy as np

from hpcabc.rows import Array, Sample

T = TypeVar("T")
T_co = TypeVar("T_co", covariant=True)
ROWS_WORTH_SHARING = 15_000  # of a table, from which its training pays for a second process


def generator_for(seed: int, *keys: Array | float) -> np.random.Generator:
    """Keyed by values, so an observation gets the same numbers alone as among others."""
    words = np.concatenate([np.zeros(0), *map(np.atleast_1d, keys)]).view(np.uint32)
    return np.random.default_rng([seed, *words.tolist()])


class Task(Protocol[T_co]):
    """A dataclass whose fields are all that its result depends on. The result is one that `pack` takes."""

    @property
    def steps(self) -> int:
        """Of training, by which its cost is foreseen."""

    def __call__(self) -> T_co: ...


class Runner(Protocol):
    def __call__(self, tasks: Sequence[Task[T]]) -> list[T]:
        """They are dealt to the ranks or the cores, and a job that resumes repeats none that finished."""

    def map(self, function: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
        """For work of a few seconds, whose results are not worth keeping."""

    def expect(self, *works: "Work[object]") -> None:
        """These will probably be wanted. Ranks that the next tasks leave idle make a start on them."""

    def get_ready(self, rows: int) -> None:
        """Networks are about to be trained on a table of so many rows."""


# It asks for the same tasks each time, so they may be run before they are known to be needed.
Work = Callable[[Runner], T]


def seeded(function: Callable[[np.random.Generator, Runner], T], rng: np.random.Generator) -> Work[T]:
    seed = int(rng.integers(2**63))
    return lambda run: function(generator_for(seed), run)


class Here:
    """A runner for work that is neither shared out nor kept."""

    def __call__(self, tasks: Sequence[Task[T]]) -> list[T]:
        return [task() for task in tasks]

    def map(self, function: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
        return list(map(function, items))

    def expect(self, *works: Work[object]) -> None:
        """No rank is idle."""

    def get_ready(self, rows: int) -> None:
        """There is no other process."""


class Portions(Protocol):
    """All the rows of a table that is too large to hold, in portions that are each a random sample."""

    @property
    def rows(self) -> int: ...

    @property
    def portions(self) -> int: ...

    def portion(self, number: int) -> Sample: ...


class Stream(Portions, Protocol):
    def only(self, statistics: Array) -> "Stream":
        """With just these of its columns."""

    def lowest(self, key: Callable[[Array], Array], size: int) -> Sample:
        """The rows whose parameters have the lowest keys."""


_listener: ContextVar[Callable[[int], None] | None] = ContextVar("step_listener", default=None)


def report_steps(count: int) -> None:
    if listener := _listener.get():
        listener(count)


@contextmanager
def counting_steps(listener: Callable[[int], None]) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)
