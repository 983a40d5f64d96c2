"""Timing and peak memory, of calls and of whole processes."""

import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

BIN = Path(sys.executable).parent
QUEUE_JOB = Path(__file__).parents[1] / "jobs" / "queue" / "paper.toml"


@dataclass
class Measured:
    seconds: float
    megabytes: float  # of the largest single process
    output: str

    def __str__(self):
        return f"{self.seconds:.2f} s, {self.megabytes:.0f} MB"


def process(*command, cores=None):
    """Through GNU time, since a child of this large process would inherit its peak memory."""
    pinned = ["taskset", "-c", ",".join(map(str, sorted(os.sched_getaffinity(0))[:cores]))] if cores else []
    with tempfile.NamedTemporaryFile("r") as usage:
        began = time.perf_counter()
        timed = ["/usr/bin/time", "-f", "%M", "-o", usage.name, *pinned, *map(str, command)]
        done = subprocess.run(timed, capture_output=True, text=True, stdin=subprocess.DEVNULL)
        seconds = time.perf_counter() - began
        if done.returncode:
            sys.exit(f"{command} failed:\n{done.stdout}{done.stderr}")
        return Measured(seconds, int(usage.read()) / 1000, done.stdout)


def command(*arguments, ranks=None, cores=None):
    return process(
        *([BIN / "mpiexec", "-n", ranks] if ranks else []), BIN / "hpcabc", *arguments, cores=cores
    )


def timed(function, repeats=1):
    """The least time of several calls, and the last result."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - began)
    return min(times), result


def report(work, ours, peer, ratio, target, accuracy=""):
    print(
        f"{work}\n    ours {ours}; beside {peer}\n    {ratio} (target: {target}). {accuracy}".rstrip(),
        flush=True,
    )
