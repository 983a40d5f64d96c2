"""Long pieces of a fit that can run anywhere, in any order, and be kept as plain arrays."""

import json
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Protocol, TypeVar

import numpy as np

from hpcabc.densities.axes import Sample
from hpcabc.rows import Array

T = TypeVar("T")
Arrays = dict[str, Array]


class Task(Protocol):
    @property
    def steps(self) -> int:
        """Of training, by which its cost is judged."""

    def inputs(self) -> list[object]:
        """All that the result depends on: arrays, and values that JSON can hold."""

    def __call__(self) -> Arrays: ...


class Runner(Protocol):
    def __call__(self, tasks: Sequence[Task]) -> list[Arrays]: ...

    def map(self, function: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
        """For work of a few seconds, whose results are not worth keeping."""


class Stream(Protocol):
    """All the rows of a table that is too large to hold, in portions that are each a random sample."""

    @property
    def rows(self) -> int: ...

    @property
    def portions(self) -> int: ...

    @property
    def identity(self) -> object: ...

    def portion(self, number: int) -> Sample: ...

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


def generator_state(rng: np.random.Generator) -> Array:
    """Kept with a result, so that what follows is the same whether or not the task had to run."""
    return np.array(json.dumps(rng.bit_generator.state))


def restore_generator(rng: np.random.Generator, state: Array) -> None:
    rng.bit_generator.state = json.loads(str(state))
