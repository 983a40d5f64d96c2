"""One start of a persistent program: a line of JSON goes in, and lines come out.

A program that takes the first byte of the next request has finished with the last one. So sending that byte
early tells when all its answers are in, and whether a silent program is at work or waiting.
"""

import json
import math
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from hpcabc import stopping
from hpcabc.simulators.protocol import RowFailure, TimeOut
from hpcabc.simulators.resident import TICK, Resident

_OPENING = b'{"seed": '  # of every request
_BYTES_TO_BE_SURE = 4  # that it is waiting for input, since a parser may peek at one
_START_SECONDS = 300  # until it first reads, which does not count against the time-out
_AT_ONCE_SECONDS = 1.0
_SPIN_SECONDS, _RELAY_SECONDS = 0.002, 0.02


class AwaitsInput(Exception):
    """The program is reading on, and has not answered."""


class JsonProgram:
    def __init__(self, command: Callable[[Path], list[str]], timeout: float, *, whole_lines: bool) -> None:
        """With `whole_lines`, no byte is sent early unless it is slow to answer."""
        self._process = Resident("the program", command)
        self._timeout = timeout
        self._whole_lines = whole_lines
        self.reads_ahead = whole_lines  # so that its reading does not tell when it has finished a row
        self.has_ended = False
        self._request, self._sent_ahead, self._answers = b"", 0, 0
        self._chatter = b""

    def _next_line(self) -> Any:
        """The next line that is a JSON object or array, if one has come."""
        received = self._process.received
        while (end := received.find(b"\n")) >= 0:
            line = bytes(received[:end]).strip()
            del received[: end + 1]
            try:
                if line.startswith((b"{", b"[")):
                    return json.loads(line.decode())
            except ValueError:
                pass
            self._chatter = line or self._chatter
        return None

    def _send_byte(self) -> None:
        self._process.send(_OPENING[self._sent_ahead : self._sent_ahead + 1])
        self._sent_ahead += 1

    def _send(self, request: bytes) -> None:
        self._process.send(request[self._sent_ahead :])
        self._request, self._sent_ahead, self._chatter = request, 0, b""

    def _listen(self, waited: float, limit: float) -> None:
        """For a time that grows with the wait."""
        stopping.check()
        if waited >= limit:
            raise self._process.failure(f"time-out after {limit:g} s", TimeOut)
        self._process.listen(min(TICK, max(_SPIN_SECONDS, waited / 4), limit - waited))

    def _await_reading(self, limit: float) -> None:
        began = time.monotonic()
        while not self._process.has_read_all():
            if (waited := time.monotonic() - began) < _SPIN_SECONDS:
                os.sched_yield()
            else:
                self._listen(waited, limit)

    def _start(self, request: bytes) -> None:
        """What it prints before it reads is no answer."""
        self._send(request) if self._whole_lines else self._send_byte()
        self._await_reading(max(self._timeout, _START_SECONDS))
        if not self._whole_lines:
            self._process.listen(0)
            self._process.received.clear()
            self._send(request)

    def ask(self, request: bytes, patience: float = math.inf) -> Any:
        """The first line that follows. Raises `AwaitsInput` if it reads on for longer than `patience`."""
        self._send(request) if self._request else self._start(request)
        began, reads_on = time.monotonic(), False
        while (answer := self._next_line()) is None:
            waited = time.monotonic() - began
            if waited > _SPIN_SECONDS and self._process.has_read_all():
                self._process.listen(0)
                if (answer := self._next_line()) is not None:
                    break
                reads_on = self._sent_ahead > 0
                if waited > patience + self._sent_ahead * TICK or not (self._sent_ahead or self.reads_ahead):
                    if self._sent_ahead == _BYTES_TO_BE_SURE:
                        raise AwaitsInput
                    self._send_byte()
            self._listen(waited, self._timeout)
        self.reads_ahead |= reads_on
        self._answers += 1
        return answer

    def lines_until_idle(self) -> list[Any]:
        """All that it goes on to print for the last request. Not for one that `reads_ahead`."""
        began = time.monotonic()
        try:
            if not self._sent_ahead:
                self._await_reading(self._timeout)
                self._send_byte()
            self._await_reading(self._timeout)
            # Its output may pass through another program, such as tee.
            lag = _RELAY_SECONDS if self._answers == 1 else time.monotonic() - began
            if lag > _SPIN_SECONDS:
                time.sleep(min(lag, _RELAY_SECONDS))
            self._process.listen(0)
        except RowFailure:
            if not self._process.has_exited_well:
                raise
            self.has_ended = True
        return list(iter(self._next_line, None))

    def _end_input(self) -> bool:
        """Whether the last request had to be made again, since the program must not be left half a line."""
        if is_begun := self._sent_ahead > 0 and bool(self._request):
            self._send(self._request)
        self._process.end_input()
        self.has_ended = True
        return is_begun

    def surplus_at_exit(self, seconds: float, is_answer: Callable[[Any], bool]) -> int:
        """End its input, and count the answers that no request accounts for."""
        owed, deadline = self._end_input(), time.monotonic() + seconds
        try:
            while time.monotonic() < deadline:
                stopping.check()
                self._process.listen(TICK)
        except RowFailure:
            pass
        return sum(map(is_answer, iter(self._next_line, None))) - owed

    def answers_on_exit(self) -> bool:
        """After `AwaitsInput`, end its input, on which any program flushes."""
        chatter = self._chatter or bytes(self._process.received)
        self._end_input()
        deadline = time.monotonic() + _AT_ONCE_SECONDS
        try:
            while self._next_line() is None:
                if not self._process.listen(deadline - time.monotonic()):
                    return False
        except RowFailure:
            if chatter.startswith((b"{", b"[")) and chatter.endswith((b"}", b"]")) and not self._chatter:
                return True  # only the line's end was missing
            last = (chatter or self._chatter).decode(errors="replace")
            reason = f"the program gave no line of JSON{last and f', only: {last}'}"
            raise self._process.failure(reason) from None
        return True

    def close(self, *, gently: bool = False) -> None:
        if gently and not self.has_ended:
            self._end_input()
        self._process.close(gently=gently)
