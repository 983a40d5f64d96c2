"""Child processes: a Python object served over a pipe, and the care of process groups."""

import ctypes
import io
import marshal
import os
import select
import signal
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from multiprocessing import Pipe
from multiprocessing.connection import Connection
from types import CodeType
from typing import Any

import cloudpickle

from hpcabc.cluster.launch import environment_without_mpi, rank_environment
from hpcabc.cluster.outcome import Outcome
from hpcabc.cluster.runtime import reuse_freed_memory, skip_final_collection
from hpcabc.cluster.signals import stop_on_signals
from hpcabc.errors import InputError, Stopped

_SET_PARENT_DEATH_SIGNAL = 1  # PR_SET_PDEATHSIG


class ChildDied(Exception):
    """The child ended without answering; the message says how."""


def describe_exit(code: int) -> str:
    if code < 0:
        return f"was ended by signal {-code} ({signal.strsignal(-code)})"
    return f"exited with code {code}"


def wait_for_exit(process: subprocess.Popen[bytes], seconds: float | None) -> bool:
    """Whether the process ended in time."""
    with suppress(AttributeError, OSError):  # Popen's own timed wait polls, adding up to 50 ms a call
        descriptor = os.pidfd_open(process.pid)
        try:
            watcher = select.poll()
            watcher.register(descriptor)
            return bool(watcher.poll(seconds and seconds * 1000))
        finally:
            os.close(descriptor)
    with suppress(subprocess.TimeoutExpired):
        process.wait(seconds)
    return process.returncode is not None


def end_process_group(process: subprocess.Popen[bytes]) -> None:
    """End a process that leads its own group, with all that it started."""
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(process.pid, signal.SIGKILL)
    process.wait()


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        """Code keeps the name of its file, which tracebacks and fingerprints need."""
        if isinstance(value, CodeType):
            return marshal.loads, (marshal.dumps(value),)
        return super().reducer_override(value)


def pack(message: object) -> bytes:
    """For pipes and MPI only, never for disk."""
    try:
        _Pickler(content := io.BytesIO()).dump(message)
        return content.getvalue()
    except Exception as error:
        raise InputError(
            f"The simulator cannot be sent to another process ({error}). Put it in a file and name it "
            'as "model.py:simulate".'
        ) from None


class Child:
    """Builds `factory(*arguments)` in a new interpreter, and calls it with what is sent.

    A new interpreter, because a fork of a process with MPI or threads may hang.
    """

    def __init__(self, factory: Callable[..., Callable[..., Any]], *arguments: Any) -> None:
        setup = pack((factory, arguments))
        self._pipe, far_end = Pipe()
        self._ready = False
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-c", f"import {__name__} as m; m.serve({far_end.fileno()})"],
            pass_fds=[far_end.fileno()],
            env=environment_without_mpi() | rank_environment() | {"PYTHONPATH": os.pathsep.join(sys.path)},
            stdin=subprocess.DEVNULL,
            start_new_session=True,
        )
        far_end.close()
        self._pipe.send_bytes(setup)

    def send(self, *arguments: Any) -> None:
        with suppress(ConnectionError):  # `receive` reports the death
            self._pipe.send(arguments)

    def wait_until_ready(self) -> None:
        if not self._ready:
            self._ready = True
            self.receive()

    def poll(self, seconds: float) -> bool:
        """Whether an answer, or news of the child's death, has come."""
        if not self._ready and self._pipe.poll(seconds):
            self.wait_until_ready()
        return self._ready and self._pipe.poll(seconds)

    def receive(self) -> Any:
        try:
            outcome = self._pipe.recv()
        except (EOFError, ConnectionError):
            raise ChildDied(describe_exit(self._process.wait())) from None
        return outcome.result()

    def ask_to_stop(self) -> None:
        self._process.send_signal(signal.SIGUSR1)

    def finish(self) -> None:
        """Let the child clean up, then make sure that it is gone."""
        self._pipe.close()
        wait_for_exit(self._process, 5)
        self.kill()

    def kill(self) -> None:
        self._pipe.close()
        end_process_group(self._process)


def serve(descriptor: int) -> None:
    """The child's side."""
    if prctl := getattr(ctypes.CDLL(None), "prctl", None):
        prctl(_SET_PARENT_DEATH_SIGNAL, signal.SIGKILL)
    reuse_freed_memory()
    pipe = Connection(descriptor)
    os.set_inheritable(descriptor, False)  # or a grandchild would hide this process's death
    handler: Any = None

    def build(setup: bytes) -> None:
        nonlocal handler
        factory, arguments = cloudpickle.loads(setup)
        handler = factory(*arguments)

    with stop_on_signals(), suppress(EOFError, ConnectionError):
        pipe.send(Outcome.of(build, pipe.recv_bytes()))
        while True:
            arguments = pipe.recv()
            try:
                outcome = Outcome(handler(*arguments))
            except (Exception, Stopped) as error:
                outcome = Outcome(error=error)
            sys.stdout.flush()
            pipe.send(outcome)
    if handler is not None:
        handler.close()
    skip_final_collection()
