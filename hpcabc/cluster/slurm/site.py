"""Asking the site's Slurm what it offers, and what has become of a job."""

import re
import shutil
import subprocess
from collections.abc import Sequence
from contextlib import suppress

from hpcabc.cluster.libmpi import library_version
from hpcabc.errors import InputError, listing

_ANSWER_SECONDS = 20


def _ask(*command: str) -> str | None:
    """None where Slurm is absent, or does not answer."""
    with suppress(subprocess.SubprocessError):
        if shutil.which(command[0]):
            printed = subprocess.check_output(
                command, stdin=subprocess.DEVNULL, stderr=subprocess.STDOUT, timeout=_ANSWER_SECONDS
            )
            return printed.decode(errors="replace")
    return None


def largest_array(configuration: str) -> int | None:
    """Of an array that counts from 1, by what `scontrol show config` printed."""
    limits = [int(size) - 1 for size in re.findall(r"^MaxArraySize *= *(\d+)", configuration, re.MULTILINE)]
    return min([*limits, *map(int, re.findall(r"max_array_tasks=(\d+)", configuration))], default=None)


def check_array(tasks: int) -> None:
    largest = largest_array(_ask("scontrol", "show", "config") or "")
    if largest is not None and tasks > largest:
        raise InputError(
            f"This site's arrays have at most {max(0, largest):,} tasks (MaxArraySize), and the job asks for "
            f"{tasks:,}. Lower array, or use nodes and tasks."
        )


def cores_per_node(partition: str | None) -> int | None:
    """Of the smallest node."""
    listed = _ask("sinfo", "--noheader", "--format=%c", *[f"--partition={partition}"] * bool(partition))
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
    offered = _ask("srun", "--mpi=list")
    library = offered and library_version()
    return choose_plugin(library, offered) if offered and library else None


def job_states(ids: Sequence[str]) -> dict[str, str]:
    """In words, for each job that Slurm still knows of. An array's tasks are counted by state."""
    states = {}
    for job in ids:
        listed = _ask("squeue", "--noheader", "--array", "--states=all", f"--jobs={job}", "--format=%T %r")
        listed = listed or _ask("sacct", "--noheader", "--allocations", "--parsable2", f"-j{job}", "-oState")
        words = [line.split() for line in (listed or "").splitlines() if line.strip()]
        found = [f"{one[0]} ({one[1]})" if one[0] == "PENDING" and one[1:] else one[0] for one in words]
        if found:
            counted = (f"{found.count(state)} {state}" for state in sorted(set(found)))
            states[job] = found[0] if len(found) == 1 else ", ".join(counted)
    return states
