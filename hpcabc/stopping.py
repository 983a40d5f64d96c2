"""The process-wide request to stop, and the stretches of work that it may cut short."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from hpcabc.errors import Stopped

_reason: str | None = None
_interruptible = False


def note(why: str) -> None:
    """Ask for a stop at the next `check`. Safe from any thread."""
    global _reason
    _reason = _reason or why


def request(why: str) -> None:
    """Ask for a stop from a signal handler: inside an `interruptible` stretch, this raises."""
    global _interruptible
    note(why)
    if _interruptible:
        # Raise once only, so that a second signal cannot break the clean-up.
        _interruptible = False
        raise Stopped(_reason)


def reason() -> str | None:
    return _reason


def clear() -> None:
    global _reason
    _reason = None


def check() -> None:
    if _reason is not None:
        raise Stopped(_reason)


@contextmanager
def interruptible(allowed: bool = True) -> Iterator[None]:
    """Mark work that can be dropped at any instruction (or, with False, that cannot)."""
    global _interruptible
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before, _interruptible = _interruptible, allowed
    try:
        if allowed:
            check()
        yield
    finally:
        _interruptible = before and _reason is None
