"""How many threads a fit may use. Work is cut and summed in a fixed order, so results do not depend on it."""

import functools
import sys
from collections.abc import Iterator
from contextlib import contextmanager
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


@contextmanager
def _torch_defaults() -> Iterator[None]:
    """A simulator, or the caller, may have set torch up for its own needs."""
    if (torch := sys.modules.get("torch")) is None:
        yield
        return
    before = torch.get_default_dtype()
    torch.set_default_dtype(torch.float32)
    try:
        with torch.enable_grad():
            yield
    finally:
        torch.set_default_dtype(before)


@contextmanager
def serial_libraries() -> Iterator[None]:
    """Hold BLAS and OpenMP to one thread, since theirs would reorder sums."""
    with _libraries(len(sys.modules)).limit(limits=1), _torch_defaults():
        yield
