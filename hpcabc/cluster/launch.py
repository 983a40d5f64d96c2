"""How this process was started, and what MPI needs around its start. Imports nothing heavy."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

# SLURM_NTASKS is not here: it describes the allocation, not the step.
_SIZE_VARIABLES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_RANK_VARIABLES = ("PMI_RANK", "OMPI_COMM_WORLD_RANK", "PMIX_RANK")
_MPI_PREFIXES = ("OMPI_", "PMI_", "PMIX_", "HYDI_", "HYDRA_", "SLURM_STEP_NUM_TASKS")


def _numbers(names: tuple[str, ...]) -> dict[str, int]:
    return {name: int(os.environ[name]) for name in names if os.environ.get(name, "").isdigit()}


def announced_sizes() -> dict[str, int]:
    """The launcher's variables that promise more than one process."""
    sizes = _numbers(_SIZE_VARIABLES)
    # mpirun starts its helpers through srun, so its own word outranks the step's.
    own = {name: size for name, size in sizes.items() if not name.startswith("SLURM")}
    return {name: size for name, size in (own or sizes).items() if size > 1}


def under_launcher() -> bool:
    return bool(announced_sizes()) or (not _numbers(_SIZE_VARIABLES) and bool(_numbers(_RANK_VARIABLES)))


def is_first_process() -> bool:
    """Whether this process should speak for all, decided without starting MPI."""
    ranks = _numbers(_RANK_VARIABLES) or _numbers(("SLURM_PROCID",))
    return not (under_launcher() and any(ranks.values()))


def _uses_mpich_wheel() -> bool:
    from importlib import metadata

    return "MPI4PY_LIBMPI" not in os.environ and any(metadata.distributions(name="mpich"))


@contextmanager
def addresses_that_slurm_can_carry() -> Iterator[None]:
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


def mapped_files(part: str) -> set[str]:
    """The files in this process's memory whose path has `part` in it. Empty except on Linux."""
    maps = Path("/proc/self/maps")
    lines = maps.read_text(errors="replace").splitlines() if maps.exists() else []
    return {line.split(maxsplit=5)[-1] for line in lines if part in line}


def unlink_mpich_memory() -> None:
    """Once all ranks have attached. MPICH 5 names this file after the job's step, and a kill leaves it.

    A requeued job has the same name, and would hang on finding it.
    """
    for path in mapped_files(" /dev/shm/mpich_shm_"):
        with suppress(OSError):  # another rank of this node was first
            Path(path).unlink()


def environment_without_mpi() -> dict[str, str]:
    """A child that inherited the launcher's variables would try to join this job's MPI world."""
    return {name: value for name, value in os.environ.items() if not name.startswith(_MPI_PREFIXES)}


def rank_environment() -> dict[str, str]:
    """The rank's number alone, by which simulators often pick a GPU or name a log."""
    return {name: os.environ[name] for name in _RANK_VARIABLES[:2] if name in os.environ}


def scratch_root() -> str | None:
    """Node-local disk, or None for the system's temporary folder."""
    return os.environ.get("HPCABC_SCRATCH") or os.environ.get("SLURM_TMPDIR")


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
