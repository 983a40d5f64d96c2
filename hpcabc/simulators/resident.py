"""A process that stays for many rows, and is spoken to through two pipes."""

import array
import fcntl
import os
import select
import subprocess
import tempfile
import termios
import time
from collections.abc import Callable
from pathlib import Path

from hpcabc import stopping
from hpcabc.cluster.child import describe_exit, end_process_group, wait_for_exit
from hpcabc.cluster.guard import Guard
from hpcabc.cluster.launch import scratch_root
from hpcabc.files import remove, tail
from hpcabc.simulators.locales import program_environment
from hpcabc.simulators.protocol import RowFailure

TICK = 0.25  # seconds between two looks at a process that has not answered
_LONGEST_LOG = 1 << 20
_PARTING_SECONDS = 1


class Resident:
    def __init__(self, what: str, command: Callable[[Path], list[str]], folder: Path | None = None) -> None:
        """`command` is given a scratch folder.

        A program runs there, and has the pipes as its standard input and output. With a `folder` it runs in
        that instead, and gets the pipes' names in its environment, which leaves it free to print.
        """
        self._what, self.received, self._guard = what, bytearray(), Guard()
        self._root = Path(tempfile.mkdtemp(prefix="hpcabc-", dir=scratch_root()))
        self._log, scratch = self._root / "log", self._root / "work"
        scratch.mkdir()
        self._arguments = command(scratch)
        (far_in, self._input), (self._output, far_out) = os.pipe(), os.pipe()
        self._guard.start()
        self._log_file = log = os.open(self._log, os.O_WRONLY | os.O_CREAT | os.O_APPEND)
        pipes = {"HPCABC_REQUESTS": f"/dev/fd/{far_in}", "HPCABC_REPLIES": f"/dev/fd/{far_out}"}
        self._process = subprocess.Popen(
            self._arguments,
            cwd=folder or scratch,
            env=program_environment() | {"TMPDIR": str(scratch)} | (pipes if folder else {}),
            stdin=subprocess.DEVNULL if folder else far_in,
            stdout=log if folder else far_out,
            stderr=log,
            pass_fds=(far_in, far_out) if folder else (),
            start_new_session=True,
        )
        self._guard.watch(self._process.pid)
        os.close(far_in)
        os.close(far_out)
        self._poller = select.poll()
        self._poller.register(self._output, select.POLLIN)

    def _trim_log(self) -> None:
        if os.lseek(self._log_file, 0, os.SEEK_END) > _LONGEST_LOG:
            os.ftruncate(self._log_file, 0)

    def send(self, content: bytes) -> None:
        self._trim_log()
        try:
            while content:
                content = content[os.write(self._input, content) :]
        except BrokenPipeError:
            pass  # `listen` reports the death

    def has_read_all(self) -> bool:
        fcntl.ioctl(self._input, termios.FIONREAD, waiting := array.array("i", [0]))
        return not waiting[0]

    @property
    def has_exited_well(self) -> bool:
        return self._process.returncode == 0

    def end_input(self) -> None:
        if self._input >= 0:
            os.close(self._input)
            self._input = -1

    def listen(self, seconds: float) -> bool:
        """Whether more was `received` in that time. Raises `RowFailure` if the process has ended."""
        if self._poller.poll(1000 * max(0, seconds)):
            if content := os.read(self._output, 1 << 16):
                self.received += content
                return True
        elif not seconds or self._process.poll() is None:  # its own children may hold the pipe open
            if seconds >= TICK:
                self._trim_log()
            return False
        ended = wait_for_exit(self._process, _PARTING_SECONDS)
        how = describe_exit(self._process.wait()) if ended else "closed its output"
        last_words = "".join(f": {line}" for line in tail(self._log).strip().splitlines()[-1:])
        raise self.failure(f"{self._what} {how}{last_words}")

    def wait_for(self, size: int, deadline: float) -> bytes | None:
        """The next so many bytes, or None if time ran out."""
        while len(self.received) < size:
            if not self.listen(min(TICK, deadline - time.monotonic())):
                stopping.check()
                if time.monotonic() >= deadline:
                    return None
        content = bytes(self.received[:size])
        del self.received[:size]
        return content

    def failure(self, reason: str, kind: type[RowFailure] = RowFailure) -> RowFailure:
        return kind(reason, f"Command: {self._arguments}\n{tail(self._log, 4000)}")

    def close(self, *, gently: bool = False) -> None:
        self.end_input()
        if gently and self._process.returncode is None:
            wait_for_exit(self._process, _PARTING_SECONDS)
        end_process_group(self._process)
        self._guard.close()
        os.close(self._output)
        os.close(self._log_file)
        remove(self._root)
