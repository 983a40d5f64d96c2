"""Timing and peak memory, of calls and of whole processes."""

import compileall
import multiprocessing
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean
from typing import Any

import psutil

BIN = Path(sys.executable).parent
JOBS = Path(__file__).parents[1] / "jobs"
QUEUE_JOB = JOBS / "queue" / "paper.toml"


@dataclass
class Measured:
    seconds: float
    megabytes: float  # of the largest single process
    result: Any

    def __str__(self):
        return f"{self.seconds:.2f} s, {self.megabytes:.0f} MB"


def _first_cores(count):
    return sorted(os.sched_getaffinity(0))[:count]


def process(*command, cores=None):
    """Through GNU time, since a child of this large process would inherit its peak memory."""
    pinned = ["taskset", "-c", ",".join(map(str, _first_cores(cores)))]
    with tempfile.NamedTemporaryFile("r") as usage:
        began = time.perf_counter()
        timed = ["/usr/bin/time", "-f", "%M", "-o", usage.name, *pinned, *map(str, command)]
        done = subprocess.run(timed, capture_output=True, text=True, stdin=subprocess.DEVNULL)
        seconds = time.perf_counter() - began
        if done.returncode:
            sys.exit(f"{command} failed:\n{done.stdout}{done.stderr}")
        return Measured(seconds, int(usage.read()) * 1024 / 1e6, done.stdout)


def command(*arguments, ranks=None, cores=None, **options):
    """Run hpcabc; `keep=10` becomes `--keep 10`."""
    launcher = [BIN / "mpiexec", "-n", ranks] if ranks else []
    flags = [word for name, value in options.items() for word in (f"--{name}", value)]
    return process(*launcher, BIN / "hpcabc", *arguments, *flags, cores=cores)


def forget(table):
    """All that is kept beside it."""
    shutil.rmtree(table.path / "ledger" / "cache", ignore_errors=True)


def released_source(folder, commit="a599ba7"):
    """A folder for PYTHONPATH that holds a release."""
    (source := folder / commit).mkdir(exist_ok=True)
    archive = subprocess.check_output(["git", "-C", JOBS.parent, "archive", commit, "hpcabc"])
    subprocess.run(["tar", "-x", "-C", source], input=archive, check=True)
    compileall.compile_dir(source, quiet=1)
    return source


def memory_in_all(run):
    """The peak of the sum over all the processes that `run` starts, in MB. Watching slows them."""
    peak = 0
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(run)
        while not running.done():
            with suppress(psutil.Error):
                # Below GNU time only: until it starts, that child still shares this process's memory.
                started = [one for timer in psutil.Process().children() for one in timer.children(True)]
                peak = max(peak, sum(child.memory_full_info().pss for child in started))
            time.sleep(0.02)
        running.result()
    return peak / 1e6


def _measured_here(function, arguments):
    seconds, result = function(*arguments)
    peak = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]
    return Measured(seconds, int(peak) * 1024 / 1e6, result)


def isolated(function, *arguments, cores=None):
    """Call in a new interpreter, so that the peak memory is its own. It returns seconds and a result."""
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, os.sched_setaffinity, (0, _first_cores(cores))) as pool:
        return pool.submit(_measured_here, function, arguments).result()


def timed(function):
    began = time.perf_counter()
    result = function()
    return time.perf_counter() - began, result


def averaged(rounds, *sides):
    """Each side's mean time and highest memory. They take turns, so that a slow spell hits them all."""
    taken = zip(*([side() for side in sides] for _ in range(rounds)), strict=True)
    return [
        Measured(fmean(one.seconds for one in found), max(one.megabytes for one in found), found[-1].result)
        for found in taken
    ]


def report(work, target, *lines):
    print(f"{work} (target: {target})", *lines, sep="\n    ", flush=True)
