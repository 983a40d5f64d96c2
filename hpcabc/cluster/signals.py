"""Turning signals and a wall-time budget into a request to stop."""

import functools
import os
import re
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from hpcabc import stopping
from hpcabc.errors import InputError

_STOP_SIGNALS = (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT, signal.SIGHUP)


def parse_duration(duration: str | float) -> float:
    """Seconds from 90, "90s", "15m", "12h", "2d", "MM:SS", "HH:MM:SS" or "D-HH:MM:SS"."""
    text = str(duration).strip().lower()
    seconds = 0.0
    if found := re.fullmatch(r"(\d+\.?\d*)\s*([smhd]?)", text):
        seconds = float(found[1]) * {"": 1, "s": 1, "m": 60, "h": 3600, "d": 86400}[found[2]]
    elif found := re.fullmatch(r"(?:(?:(\d+)-)?(\d+):)?(\d+):(\d+)", text):
        seconds = sum(
            int(n or 0) * unit for n, unit in zip(found.groups(), (86400, 3600, 60, 1), strict=True)
        )
    if not 0 < seconds < 1e9:
        raise InputError(f"Cannot read the wall time '{duration}'. Write 90s, 15m, 12h or HH:MM:SS.")
    return seconds


def seconds_from_environment(variable: str, default: float) -> float:
    try:
        return parse_duration(os.environ.get(variable) or default)
    except InputError:
        raise InputError(f"Cannot read {variable}='{os.environ[variable]}'. Write 90s, 15m or 12h.") from None


def _heeded() -> list[signal.Signals]:
    """Under nohup, a hang-up stays ignored."""
    return [one for one in _STOP_SIGNALS if one != signal.SIGHUP or signal.getsignal(one) != signal.SIG_IGN]


def _handle(number: int, _frame: object) -> None:
    stopping.request(f"signal {signal.Signals(number).name}")


class _Forks:
    """A simulator's forked children, such as a pool's workers, must end on a signal as any process does."""

    def __init__(self) -> None:
        self._masks = threading.local()
        os.register_at_fork(before=self._block, after_in_parent=self._unblock, after_in_child=self._disown)

    def _block(self) -> None:
        # Or a signal that came before the child's handlers are reset would be lost.
        self._masks.before = signal.pthread_sigmask(signal.SIG_BLOCK, _STOP_SIGNALS)

    def _unblock(self) -> None:
        signal.pthread_sigmask(signal.SIG_SETMASK, self._masks.before)

    def _disown(self) -> None:
        for number in _STOP_SIGNALS:
            if signal.getsignal(number) is _handle:
                signal.signal(
                    number, signal.default_int_handler if number == signal.SIGINT else signal.SIG_DFL
                )
        stopping.clear()
        self._unblock()


_watch_forks = functools.cache(_Forks)


@contextmanager
def stop_on_signals(walltime_seconds: float | None = None) -> Iterator[None]:
    on_main_thread = threading.current_thread() is threading.main_thread()
    _watch_forks()

    def time_is_up() -> None:
        stopping.note("the wall-time budget")
        if on_main_thread and signal.getsignal(signal.SIGUSR1) is _handle:  # a simulator may have taken it
            signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGUSR1)

    before = {number: signal.signal(number, _handle) for number in _heeded() if on_main_thread}
    timer = threading.Timer(walltime_seconds or 0, time_is_up)
    timer.daemon = True
    if walltime_seconds:
        timer.start()
    try:
        yield
    finally:
        if walltime_seconds:
            timer.cancel()
            timer.join()
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        stopping.clear()


def hold_stop_signals(*, ignore: bool = False) -> None:
    """For a whole program: keep a signal that comes during start-up, or ignore one that comes at exit."""
    for number in _heeded():
        signal.signal(number, signal.SIG_IGN if ignore else _handle)
