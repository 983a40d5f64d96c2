"""Asking the site's Slurm what it offers, and what has become of a job."""

import os
import re
import shutil
import subprocess
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

from hpcabc.cluster.libmpi import library_version
from hpcabc.errors import InputError, listing

_ANSWER_SECONDS = 20
_FILTERS = ("SQUEUE_", "SINFO_", "SACCT_", "SCONTROL_")  # a user's own, which would hide jobs and nodes
# In every other state, such as STOPPED or REQUEUE_HOLD, a job may still do work.
_ENDED = {"BOOT_FAIL", "CANCELLED", "COMPLETED", "DEADLINE", "FAILED", "NODE_FAIL", "OUT_OF_MEMORY"}
_ENDED |= {"PREEMPTED", "REVOKED", "TIMEOUT"}


def ask(*command: str) -> str | None:
    """None where Slurm is absent, or does not answer."""
    environment = {name: value for name, value in os.environ.items() if not name.startswith(_FILTERS)}
    with suppress(subprocess.SubprocessError):
        if shutil.which(command[0]):
            printed = subprocess.check_output(
                command,
                stdin=subprocess.DEVNULL,
                stderr=subprocess.STDOUT,
                env=environment,
                timeout=_ANSWER_SECONDS,
            )
            return printed.decode(errors="replace")
    return None


def largest_array(configuration: str) -> int | None:
    """Of an array that counts from 1, by what `scontrol show config` printed."""
    limits = [int(size) - 1 for size in re.findall(r"^MaxArraySize *= *(\d+)", configuration, re.MULTILINE)]
    return min([*limits, *map(int, re.findall(r"max_array_tasks=(\d+)", configuration))], default=None)


def check_array(tasks: int) -> None:
    largest = largest_array(ask("scontrol", "show", "config") or "")
    if largest is not None and tasks > largest:
        raise InputError(
            f"This site's arrays have at most {max(0, largest):,} tasks (MaxArraySize), and the job asks for "
            f"{tasks:,}. Lower array, or use nodes and tasks."
        )


def cores_per_node(partition: str | None) -> int | None:
    """Of the smallest node."""
    listed = ask("sinfo", "--noheader", "--format=%c", *[f"--partition={partition}"] * bool(partition))
    return min(map(int, re.findall(r"^\d+", listed or "", re.MULTILINE)), default=None)


def choose_plugin(library: str, offered: str) -> str:
    """`library` is what MPI says of its version, and `offered` is what `srun --mpi=list` printed."""
    plugins = re.findall(r"^(?:srun:)?\s*(\w+)\s*$", offered, re.MULTILINE)
    if "Open MPI" in library or re.search(r"--with-pmi=pmix|--with-pmix=/", library):
        usable = ["pmix"]
    else:
        usable = ["cray_shasta"] * ("CRAY" in library.upper()) + ["pmi2"]
    for plugin in (plugin for name in usable for plugin in plugins if plugin.startswith(name)):
        return plugin
    raise InputError(
        f"{' '.join(library.split(',')[0].split()[:4])} needs srun's plugin {usable[0]}, and this site has "
        f"only {listing(plugins)}. Load another MPI, or set mpi in [slurm] if the site names one that works. "
        "An array needs no MPI."
    )


def mpi_plugin() -> str | None:
    """The one that suits the MPI library of this environment. None without Slurm, or without MPI."""
    offered = ask("srun", "--mpi=list")
    library = offered and library_version()
    return choose_plugin(library, offered) if offered and library else None


@dataclass(frozen=True)
class JobState:
    words: str  # an array's tasks are counted by state
    is_alive: bool


def _state_of(job: str) -> JobState | None:
    number, _, cluster = job.partition(";")
    which = [f"--jobs={number}", "--noheader", *[f"--clusters={cluster}"] * bool(cluster)]
    for command in (
        ("squeue", *which, "--array", "--states=all", "--format=%T|%r"),
        ("sacct", *which, "--allocations", "--parsable2", "--format=State,Reason"),
    ):
        if tasks := re.findall(r"^([A-Z_]+)[^|\n]*\|(.*)", ask(*command) or "", re.MULTILINE):
            found = [
                f"{state} ({reason.strip()})" if state == "PENDING" else state for state, reason in tasks
            ]
            counted = ", ".join(f"{found.count(state)} {state}" for state in sorted(set(found)))
            return JobState(counted if found[1:] else found[0], any(one not in _ENDED for one, _ in tasks))
    return None


def job_states(ids: Sequence[str]) -> dict[str, JobState]:
    """By number, for each job that Slurm still knows of. An id may end in ";cluster"."""
    named = {job.partition(";")[0]: job for job in sorted(ids, key=lambda job: ";" in job)}
    return {number: state for number, job in named.items() if (state := _state_of(job))}
