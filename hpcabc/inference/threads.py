"""How many threads a fit may use. Work is cut and summed in a fixed order, so results do not depend on it."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_allowed = ContextVar("fit_threads", default=1)
allowed_threads = _allowed.get


@contextmanager
def allowing_threads(count: int) -> Iterator[None]:
    token = _allowed.set(count)
    try:
        yield
    finally:
        _allowed.reset(token)
