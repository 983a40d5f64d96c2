"""A program that starts once, reads a line of JSON for each row, and answers with one.

One line too many would shift every later answer by a row. So an answer counts only if it repeats its row's
seed, or once the program is known to have printed no other.
"""

import json
import math
import time
from collections.abc import Mapping
from typing import Any, NamedTuple

from hpcabc.arrays import split_element
from hpcabc.errors import InputError
from hpcabc.files import digest
from hpcabc.job.loading import Job
from hpcabc.rows import Array
from hpcabc.simulators.command import Command
from hpcabc.simulators.json_lines import AwaitsInput, JsonProgram
from hpcabc.simulators.outputs import Expected, Outputs, with_arrays
from hpcabc.simulators.protocol import RowFailure, Simulator, TimeOut
from hpcabc.simulators.seeds import Call

_ENCODER = json.JSONEncoder(default=lambda value: value.tolist() if hasattr(value, "tolist") else str(value))
_EXIT_SECONDS, _EXIT_ROWS = 10, 10  # how long a program may take to end, or as long as so many rows


class _OutOfStep(InputError):
    def __str__(self) -> str:
        return (
            "The program wrote more lines of JSON than it was sent, so its answers cannot be matched to "
            "rows. Answer each line with exactly one, also after an error, and print all else to standard "
            "error. No row that it may have shifted was stored."
        )


class _Answered(NamedTuple):
    request: bytes
    answer: Any
    seconds: float


def _has_decimals(value: Any) -> bool:
    if isinstance(value, dict | list):
        return any(map(_has_decimals, value.values() if isinstance(value, dict) else value))
    return isinstance(value, float) and math.isfinite(value) and not value.is_integer()


class PersistentSimulator(Simulator):
    def __init__(self, job: Job) -> None:
        self._names, self._options = job.statistics("program"), job.file.model.options
        self._outputs = Outputs(Expected.of(job, "program"), batched=False)
        self.statistic_names, self._timeout = self._outputs.columns, job.file.model.timeout or math.inf
        self._keys = {"error", *self._names, *(split_element(name)[0] for name in self._names)}
        self._command = Command(job, ())
        self._program: JsonProgram | None = None
        self._whole_lines: bool | None = None  # whether it fails on a line that comes in two parts
        self._flushes = self._has_answered = False
        self._start_seconds = 0.0
        self._unconfirmed: list[_Answered] = []

    def _is_answer(self, line: Any) -> bool:
        return isinstance(line, list) or not self._names or not self._keys.isdisjoint(line)

    def _running(self) -> JsonProgram:
        if self._program is None or self._program.has_ended:
            self._end()
            self._confirm_after_loss()
            self._program = JsonProgram(
                lambda scratch: self._command.prepare(scratch, {}),
                self._timeout,
                whole_lines=bool(self._whole_lines),
            )
        return self._program

    def _first_line(self, request: bytes) -> Any:
        # One that reads ahead as it works may answer just as its input ends, but not after both waits.
        for patience in (0.5, 3.5):
            if not self._flushes:
                try:
                    return (program := self._running()).ask(request, patience)
                except AwaitsInput:
                    self._flushes = not program.answers_on_exit()
        if self._flushes:
            return self._running().ask(request)
        raise InputError(
            "The program answers only when its input ends, so it does not flush its output. End each answer "
            "with a newline and then flush: fflush(stdout) in C, std::endl in C++, flush(stdout) in Julia, "
            "print(..., flush=True) in Python."
        )

    def _ask(self, request: bytes, seed: int | None = None) -> Any:
        began, before = time.monotonic(), self._program
        try:
            answer, program = self._first_line(request), self._running()
            if seed and isinstance(answer, dict) and answer.get("seed") == seed:
                self._unconfirmed, self.in_doubt = [], False
            elif program.reads_ahead:
                self._unconfirmed.append(_Answered(request, answer, time.monotonic() - began))
                self.in_doubt = True
            elif more := program.lines_until_idle():
                answer, *others = [line for line in (answer, *more) if self._is_answer(line)] or [answer]
                if others:
                    self.in_doubt = True  # behind a pipeline, the first stray line may have come late
                    raise _OutOfStep
        except BaseException:
            self._end()
            raise
        if program is not before:
            self._start_seconds = time.monotonic() - began
        return answer

    def _ask_first(self, request: bytes, seed: int) -> Any:
        """A program that takes each read for a whole line fails on any request, until it is sent whole."""
        try:
            self._whole_lines = False
            return self._ask(request, seed)
        except (RowFailure, _OutOfStep) as in_parts:
            self._whole_lines, reason = True, getattr(in_parts, "reason", None)
        try:
            return self._ask(request, seed)
        except RowFailure as failure:
            self._whole_lines = failure.reason != reason
            raise

    def data(self, params: Mapping[str, Any], call: Call) -> Any:
        return with_arrays(self._answer(params, call))

    def __call__(self, params: Mapping[str, Any], call: Call) -> Array:
        return self._outputs(self._answer(params, call), 1)

    def _answer(self, params: Mapping[str, Any], call: Call) -> Any:
        seed, options = call.number(), {"options": self._options} if self._options else {}
        request = f"{_ENCODER.encode({'seed': seed, 'params': params, **options})}\n".encode()
        try:
            answer = (self._ask_first if self._whole_lines is None else self._ask)(request, seed)
        except TimeOut as failure:
            if self._has_answered:
                raise
            hint = "the program has never answered, so does it flush its output?"
            raise RowFailure(f"{failure.reason}; {hint}", failure.detail) from None
        self._has_answered = True
        if (
            isinstance(answer, dict)
            and "error" in answer
            and not (self._names and {*self._names} <= {*answer})
        ):
            raise RowFailure(str(answer["error"]))
        return answer

    def _answers_alike(self, earlier: _Answered) -> bool:
        try:
            return repr(self._ask(earlier.request)) == repr(earlier.answer)  # NaN equals no NaN
        except RowFailure:
            return False

    def _count_at_exit(self) -> None:
        if self._program and self._unconfirmed:
            seconds = max(_EXIT_SECONDS, _EXIT_ROWS * max(one.seconds for one in self._unconfirmed))
            if self._program.surplus_at_exit(seconds, self._is_answer) > 0:
                raise _OutOfStep
            self._unconfirmed = []
            self._end()

    def _confirm_after_loss(self) -> None:
        """The answers of a program that crashed cannot be counted, so a new one must repeat them."""
        earlier, self._unconfirmed = self._unconfirmed, []
        if not all(map(self._answers_alike, earlier)):
            raise InputError(
                "The program reads ahead, and after a restart it gave other answers, so they cannot be "
                'matched to rows. Put the request\'s seed in each answer, as in {"seed": 1, "s": 0.5}.'
            )
        if earlier:
            self._count_at_exit()
            self._end()

    def confirm(self) -> None:
        if self._unconfirmed and self._program:
            *others, last = self._unconfirmed
            # Asking again is proof too, since counts can agree by chance but decimals cannot.
            is_telling = _has_decimals(last.answer) and all(one.answer != last.answer for one in others)
            if is_telling and last.seconds < self._start_seconds / 2 and self._answers_alike(last):
                self._unconfirmed = []
        self._count_at_exit()
        self._confirm_after_loss()
        self.in_doubt = False

    def fingerprint(self) -> str:
        return digest([self._command.fingerprint(), "persistent"])

    def _end(self, *, gently: bool = False) -> None:
        if self._program:
            program, self._program = self._program, None
            program.close(gently=gently)

    def close(self) -> None:
        self._end(gently=True)
