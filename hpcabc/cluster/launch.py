"""What the environment says about how this process was started. Imports nothing heavy."""

import os
from collections.abc import Callable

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


def speak_once(speak: Callable[[], object]) -> None:
    """Of the job's processes, only the first calls `speak`. This does not start MPI."""
    ranks = _numbers(_RANK_VARIABLES) or _numbers(("SLURM_PROCID",))
    if not (under_launcher() and any(ranks.values())):
        speak()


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
