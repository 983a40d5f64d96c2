"""How many threads a fit may use. Work is cut and summed in a fixed order, so results do not depend on it."""

import functools
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar

from threadpoolctl import ThreadpoolController

_allowed = ContextVar("fit_threads", default=1)
allowed_threads = _allowed.get


@contextmanager
def allowing_threads(count: int) -> Iterator[None]:
    token = _allowed.set(count)
    try:
        yield
    finally:
        _allowed.reset(token)


@functools.lru_cache(maxsize=1)
def _libraries(_modules_loaded: int) -> ThreadpoolController:
    """Finding them takes as long as a small fit, and only an import can add one."""
    return ThreadpoolController()


def serial_libraries() -> AbstractContextManager[object]:
    """Hold BLAS and OpenMP to one thread, since theirs would reorder sums."""
    return _libraries(len(sys.modules)).limit(limits=1)
