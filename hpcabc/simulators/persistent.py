"""A program that starts once, reads a line of JSON for each row, and answers with one."""

import json
import math
import time
from collections.abc import Mapping
from typing import Any

from hpcabc import stopping
from hpcabc.errors import InputError
from hpcabc.files import digest
from hpcabc.job.loading import Job
from hpcabc.rows import Array
from hpcabc.simulators.command import Command
from hpcabc.simulators.outputs import Outputs
from hpcabc.simulators.protocol import RowFailure, Simulator
from hpcabc.simulators.resident import TICK, Resident
from hpcabc.simulators.seeds import Call

_OPENING = b'{"seed": '  # of every request
_ENCODER = json.JSONEncoder(default=str)
_BYTES_TO_BE_SURE = 4
_START_SECONDS = 300  # until it reads its first line, which does not count against the time-out
_AT_ONCE_SECONDS = 1.0


class _Waiting(Exception):
    """The program is reading on, and has not answered."""


class PersistentSimulator(Simulator):
    def __init__(self, job: Job) -> None:
        self._names, self._options = job.statistics("program"), job.file.model.options
        self._outputs = Outputs(job, self._names, batched=False)
        self.statistic_names, self._timeout = self._outputs.columns, job.file.model.timeout or math.inf
        self._command = Command(job, ())
        self._program: Resident | None = None
        self._sent_ahead = 0  # bytes of the next request
        self._started = self._has_answered = self._reads_ahead = False
        self._chatter = b""

    def _take_answer(self, program: Resident) -> Any:
        """The next line that is a JSON object or array, if one has come."""
        while (end := program.received.find(b"\n")) >= 0:
            line = bytes(program.received[:end]).strip()
            del program.received[: end + 1]
            try:
                if line.startswith((b"{", b"[")):
                    return json.loads(line.decode())
            except ValueError:
                pass
            self._chatter = line or self._chatter
        return None

    def _send(self, request: bytes) -> Resident:
        if self._program is None:
            self._program = Resident("the program", lambda scratch: self._command.prepare(scratch, {}))
            self._sent_ahead, self._started = 0, False
        elif (self._program.listen(0) or self._program.received) and self._take_answer(
            self._program
        ) is not None:
            raise InputError(
                "The program wrote more lines of JSON than it was sent, so its answers cannot be matched to "
                "rows. Answer each line with exactly one, and print all else to standard error."
            )
        self._program.send(request[self._sent_ahead :])
        self._sent_ahead, self._chatter = 0, b""
        return self._program

    def _await(self, program: Resident, patience: float) -> Any:
        """To learn whether a silent program is at work, send it the next request's first bytes."""
        began = next_look = time.monotonic()
        while (answer := self._take_answer(program)) is None:
            limit = self._timeout if self._started else max(self._timeout, _START_SECONDS)
            program.listen(min(TICK, began + limit - time.monotonic()))
            if (now := time.monotonic()) < min(next_look + TICK, began + limit):
                continue
            stopping.check()
            next_look = now
            if not self._started and program.has_read_all():
                self._started, began = True, now
            elif now >= began + limit and b"\n" not in program.received:
                hint = (
                    ""
                    if self._has_answered
                    else "; the program has never answered, so does it flush its output?"
                )
                raise program.failure(f"time-out after {limit:g} s{hint}")
            if (
                now > began + patience
                and self._sent_ahead <= _BYTES_TO_BE_SURE
                and not self._reads_ahead
                and program.has_read_all()
            ):
                if self._sent_ahead == _BYTES_TO_BE_SURE:
                    raise _Waiting
                program.send(_OPENING[self._sent_ahead : self._sent_ahead + 1])
                self._sent_ahead += 1
        self._started = self._has_answered = True
        return answer

    def _answers_on_exit(self, program: Resident, request: bytes) -> bool:
        """End its input, on which any program flushes."""
        chatter = self._chatter or bytes(program.received)
        program.send(request[self._sent_ahead :])
        program.end_input()
        deadline = time.monotonic() + _AT_ONCE_SECONDS
        try:
            while self._take_answer(program) is None:
                if not program.listen(deadline - time.monotonic()):
                    return False
        except RowFailure:
            if chatter.startswith((b"{", b"[")) and chatter.endswith((b"}", b"]")) and not self._chatter:
                return True  # only the line's end was missing
            last = (chatter or self._chatter).decode(errors="replace")
            raise program.failure(f"the program gave no line of JSON{last and f', only: {last}'}") from None
        return True

    def _ask(self, request: bytes) -> Any:
        # One that reads ahead as it works may answer just as its input ends, but not after both waits.
        for patience in (0.5, 3.5):
            program = self._send(request)
            try:
                return self._await(program, patience)
            except _Waiting:
                self._reads_ahead = not self._answers_on_exit(program, request)
            self._end()
            if self._reads_ahead:
                return self._ask(request)
        raise InputError(
            "The program answers only when its input ends, so it does not flush its output. End each answer "
            "with a newline and then flush: fflush(stdout) in C, std::endl in C++, flush(stdout) in Julia, "
            "print(..., flush=True) in Python."
        )

    def __call__(self, params: Mapping[str, Any], call: Call) -> Array:
        request = {"seed": call.number(), "params": params} | (
            {"options": self._options} if self._options else {}
        )
        try:
            answer = self._ask(f"{_ENCODER.encode(request)}\n".encode())
        except BaseException:
            self._end()
            raise
        if isinstance(answer, dict) and "error" in answer and not set(self._names) <= answer.keys():
            raise RowFailure(str(answer["error"]))
        return self._outputs(answer, 1)

    def fingerprint(self) -> str:
        return digest([self._command.fingerprint(), "persistent"])

    def _end(self, *, gently: bool = False) -> None:
        if self._program:
            program, self._program = self._program, None
            program.close(gently=gently)

    def close(self) -> None:
        self._end(gently=True)
