"""What the environment says about how this process was started. Imports nothing heavy."""

import os
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

# SLURM_NTASKS is not here: it describes the allocation, not the step.
_SIZE_VARIABLES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_RANK_VARIABLES = ("PMI_RANK", "OMPI_COMM_WORLD_RANK", "PMIX_RANK")
# These launchers tell a process its rank, but at most how many share its host.
_BARE_RANKS = ("PMI_ID", "PALS_RANKID", "ALPS_APP_PE", "MP_CHILD")
_HOST_SIZES = ("MPI_LOCALNRANKS", "PALS_LOCAL_SIZE")
_OWN_LAUNCHERS = ("MPI_LOCALNRANKS", "OMPI_COMM_WORLD_SIZE")  # set by mpiexec and mpirun, and never by srun
_MPI = ("OMPI_", "PMI_", "PMIX_", "HYDI_", "HYDRA_", "MPI_LOCAL", "PALS_", "ALPS_", "MP_CHILD")
_ANY_RANK = re.compile(r"(?:([A-Z0-9]+_)\w*)?RANK(?:_?ID)?")
_ANY_SIZE = r"\w*(?:SIZE|RANKS|NPROCS|NP|NTASKS)"
_STEP = ("SLURM_STEP", "SLURM_SRUN_COMM", "SLURM_PMI", "SLURM_PTY", "SLURM_CPU_BIND", "SLURM_MEM_BIND")
_SITE_SETTINGS = ("OMPI_MCA_", "PMIX_MCA_", "OMPI_ALLOW_RUN_AS_ROOT")
# Those settings by which Open MPI's own launcher tells a process where it stands in a job.
_PLACE_IN_JOB = tuple(
    f"OMPI_MCA_{name}"
    for name in ("ess", "orte_", "pmix", "initial_wdir", "num_procs", "shmem_RUNTIME", "mpi_oversubscribe")
)
# By which a launcher finds the hosts of PBS, LSF, Grid Engine and others.
_HOST_LISTS = {"PBS_NODEFILE", "PBS_ENVIRONMENT", "LSB_HOSTS", "LSB_MCPU_HOSTS", "LSB_DJOB_HOSTFILE"}
_HOST_LISTS |= {"PE_HOSTFILE", "LOADL_HOSTFILE", "COBALT_NODEFILE", "HYDRA_HOST_FILE"}
_SLURM_CLIENT = ("SLURM_CONF", "SLURM_CLUSTERS", "SLURM_JWT", "SLURM_TIME_FORMAT")


def _in_interactive_shell() -> bool:
    """The shell of `srun -n 2 --pty bash` has a step's variables, but what it starts is one process."""
    if "SLURM_PTY_PORT" not in os.environ or any(name in os.environ for name in _OWN_LAUNCHERS):
        return False
    # A further srun from that shell inherits the port, but its tasks have no terminal.
    with suppress(OSError, KeyError, ValueError):
        task = int(os.environ["SLURM_TASK_PID"])
        return task != os.getpid() and Path(f"/proc/{task}/fd/0").readlink().is_relative_to("/dev/pts")
    return True


def _numbers(names: Iterable[str]) -> dict[str, int]:
    if _in_interactive_shell():
        return {}
    return {name: int(os.environ[name]) for name in names if os.environ.get(name, "").isdecimal()}


def _other_launchers() -> dict[str, str]:
    """One that we do not know shows by a rank and a larger size of one family, such as FLUX_ or MV2_.

    The size's variable is returned for each rank's.
    """
    found = {}
    for name, rank in _numbers(name for name in os.environ if "RANK" in name).items():
        if (match := _ANY_RANK.fullmatch(name)) and not name.startswith((*_MPI, "SLURM_")):
            pattern = match[1] + _ANY_SIZE if match[1] else "WORLD_SIZE"
            sizes = _numbers(other for other in os.environ if re.fullmatch(pattern, other))
            if max(sizes.values(), default=0) > max(rank, 1):
                found[name] = max(sizes, key=lambda other: sizes[other])
    return found


def announced_sizes() -> dict[str, int]:
    """The launcher's variables that promise more than one process."""
    sizes = _numbers(_SIZE_VARIABLES)
    # mpirun starts its helpers through srun, so its own word outranks the step's.
    own = {name: size for name, size in sizes.items() if not name.startswith("SLURM")}
    own = own or {name: size for name, size in _numbers(_HOST_SIZES).items() if size > 1}
    own = own or _numbers(_other_launchers().values())
    return {name: size for name, size in (own or sizes).items() if size > 1}


def announced_ranks() -> dict[str, int]:
    return _numbers(_RANK_VARIABLES) or _numbers(_BARE_RANKS) or _numbers(_other_launchers())


def under_launcher() -> bool:
    if announced_sizes() or _numbers(_BARE_RANKS):
        return True
    return not _numbers(_SIZE_VARIABLES) and bool(_numbers(_RANK_VARIABLES))


def only_first(act: Callable[[], object]) -> None:
    """Of the job's processes, only the first calls `act`. This does not start MPI."""
    ranks = announced_ranks() or _numbers(("SLURM_PROCID",))
    if not (under_launcher() and any(ranks.values())):
        act()


def is_usual_launcher() -> bool:
    """Whether it is known to start a rank 0, and to show what that prints."""
    return bool(_numbers(_SIZE_VARIABLES)) and not _numbers(_BARE_RANKS) and not _other_launchers()


def environment_without_mpi() -> dict[str, str]:
    """A child that inherited the launcher's variables would try to join this job's MPI world.

    It keeps the site's settings, which a program that is linked to MPI may need.
    """
    sizes = set(_other_launchers().values())
    return {
        name: value
        for name, value in os.environ.items()
        if (not name.startswith(_MPI + _STEP) and name not in sizes)
        or (name.startswith(_SITE_SETTINGS) and not name.startswith(_PLACE_IN_JOB))
    }


def environment_outside_job() -> dict[str, str]:
    """For starting another job from within one, which must not inherit this one's size or its cores."""
    if "SLURM_JOB_ID" not in os.environ:
        return environment_without_mpi() if under_launcher() else dict(os.environ)
    return {
        name: value
        for name, value in environment_without_mpi().items()
        if not name.startswith(("SLURM_", "SLURMD_", "SRUN_")) or name.startswith(_SLURM_CLIENT)
    }


def environment_of_one_host() -> dict[str, str]:
    """For a launcher that must start its ranks here, and not on the hosts of an allocation."""
    return {name: value for name, value in environment_outside_job().items() if name not in _HOST_LISTS}


def rank_environment() -> dict[str, str]:
    """The rank's number alone, by which simulators often pick a GPU or name a log."""
    return {name: os.environ[name] for name in _RANK_VARIABLES[:2] if name in os.environ}


@contextmanager
def launcher_hidden() -> Iterator[None]:
    """Around a Python simulator, which may itself start a program that is linked to MPI."""
    launched = under_launcher() or "SLURM_STEP_ID" in os.environ
    names = os.environ.keys() - environment_without_mpi() - rank_environment().keys() if launched else ()
    hidden = {name: os.environ.pop(name) for name in names}
    try:
        yield
    finally:
        os.environ.update(hidden)


def slurm_job() -> str | None:
    """Its id; for a task of an array, that of the whole array."""
    return os.environ.get("SLURM_ARRAY_JOB_ID") or os.environ.get("SLURM_JOB_ID")


def scratch_root() -> str | None:
    """Node-local disk, or None for the system's temporary folder."""
    return os.environ.get("HPCABC_SCRATCH") or os.environ.get("SLURM_TMPDIR")
