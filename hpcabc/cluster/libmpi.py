"""Loading the MPI library, with what MPICH needs around its start."""

import fcntl
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from hpcabc.cluster.signals import seconds_from_environment
from hpcabc.errors import InputError, listing

_SHARED_MEMORY = Path("/dev/shm")
_SECONDS_UNTIL_MAPPED = 5
# Its input closes when MPI has started, or when the rank ends.
_WATCHDOG = """
import os, select, sys, time
seconds, rank, message = sys.argv[1:]
if not select.select([0], [], [], float(seconds))[0]:
    print(message, file=sys.stderr, flush=True)
    time.sleep(0.2)
    os.kill(int(rank), 9)
"""


def _uses_mpich_wheel() -> bool:
    from importlib import metadata

    return "MPI4PY_LIBMPI" not in os.environ and any(metadata.distributions(name="mpich"))


@contextmanager
def _addresses_that_slurm_can_carry() -> Iterator[None]:
    """Around MPI's start. Over UCX, MPICH 5 pads a rank's address to 4 kB with whatever the heap holds.

    That can overrun a line of Slurm's pmi2, and the job then aborts or hangs. OFI's addresses are short.
    The choice is not left in the environment, where a simulator with another MPI would find it.
    """
    variable = "MPIR_CVAR_CH4_NETMOD"
    under_pmi2 = "SLURM_STEP_NUM_TASKS" in os.environ and "PMI_JOBID" in os.environ
    if needed := under_pmi2 and variable not in os.environ and _uses_mpich_wheel():
        os.environ[variable] = "ofi"
    try:
        yield
    finally:
        if needed:
            del os.environ[variable]


def _remove_stale_mpich_memory() -> None:
    """A kill during MPICH's start leaves a file that a requeued job would attach to, and hang on."""
    with suppress(OSError):
        folder = os.open(_SHARED_MEMORY, os.O_RDONLY)
        try:
            # Or one rank could remove the new file of another that has gone ahead.
            fcntl.flock(folder, fcntl.LOCK_EX)
            for file in _SHARED_MEMORY.glob("mpich_shm_*"):
                with suppress(OSError):
                    found = file.stat()
                    is_old = time.time() - found.st_mtime > _SECONDS_UNTIL_MAPPED
                    if found.st_uid == os.getuid() and is_old and not _is_mapped(file):
                        file.unlink()
        finally:
            os.close(folder)


def _is_mapped(file: Path) -> bool:
    for maps in Path("/proc").glob("[0-9]*/maps"):
        with suppress(OSError):
            if bytes(file) + b"\n" in maps.read_bytes():
                return True
    return False


@contextmanager
def _time_limit() -> Iterator[None]:
    """Kept by another process, since MPI's start heeds no signal and may hold Python's interpreter lock."""
    seconds = seconds_from_environment("HPCABC_START_TIMEOUT", 600)
    message = (
        f"hpcabc: MPI has not started after {seconds:.0f} s. Check that all nodes are up, and that the "
        "launcher suits the MPI library. If thousands of ranks need longer, raise HPCABC_START_TIMEOUT."
    )
    command = [sys.executable, "-I", "-S", "-c", _WATCHDOG, str(seconds), str(os.getpid()), message]
    with subprocess.Popen(command, stdin=subprocess.PIPE, start_new_session=True):
        yield


def load_mpi() -> Any:
    """Importing mpi4py.MPI starts MPI, so it is done late and only under a launcher."""
    try:
        with _time_limit(), _addresses_that_slurm_can_carry():
            _remove_stale_mpich_memory()
            from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"No MPI library could be loaded ({str(error).splitlines()[0]}). Load your site's MPI module, "
            "set MPI4PY_LIBMPI to its libmpi.so, or on a laptop install the extra hpcabc[mpich]."
        ) from None
    return MPI


def mapped_files(part: str) -> set[str]:
    """The files in this process's memory whose path has `part` in it. Empty except on Linux."""
    maps = Path("/proc/self/maps")
    lines = maps.read_text(errors="replace").splitlines() if maps.exists() else []
    return {line.split(maxsplit=5)[-1] for line in lines if part in line}


def library_version() -> str | None:
    """What the library that mpi4py loads says of itself. This does not start MPI."""
    try:
        import mpi4py

        mpi4py.rc.initialize = "mpi4py.MPI" in sys.modules
        from mpi4py import MPI
    except (ImportError, RuntimeError):
        return None
    return MPI.Get_library_version()


def mpi_library() -> str:
    if (version := library_version()) is None:
        return "none could be loaded, so only single processes and --part work"
    name = " ".join(version.splitlines()[0].split(",")[0].split())
    return f"{name} from {listing(sorted(mapped_files('/libmpi'))) or 'an unknown file'}"


def unlink_mpich_memory() -> None:
    """Once all ranks have attached. MPICH 5 names this file after the job's step, and a kill leaves it.

    A requeued job has the same name, and would hang on finding it.
    """
    for path in mapped_files(" /dev/shm/mpich_shm_"):
        with suppress(OSError):  # another rank of this node was first
            Path(path).unlink()
