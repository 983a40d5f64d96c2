"""Finding the job's other processes, and refusing to go on where they exist but cannot be found."""

import functools
import sys

from hpcabc.cluster import launch
from hpcabc.cluster.libmpi import load_mpi, unlink_mpich_memory
from hpcabc.cluster.network import watch_hosts
from hpcabc.cluster.world import World
from hpcabc.errors import LauncherError


@functools.cache
def _mpi_world() -> World:
    mpi = load_mpi()
    if mpi.COMM_WORLD.Get_size() > 1:
        world = World(mpi.COMM_WORLD.Dup())
        world.meet()
        unlink_mpich_memory()
        with world.guard():
            watch_hosts(world)
        return world
    for variable, size in launch.announced_sizes().items():
        raise LauncherError(
            f"The launcher started {size} processes ({variable}), but MPI sees {size} separate worlds of "
            "size 1, which would all do the same work. Use `srun --mpi=pmi2` for MPICH and `--mpi=pmix` for "
            "Open MPI, or the mpiexec of the library that mpi4py loads; `hpcabc doctor` shows which that is. "
            f"If each is meant to work alone, unset {variable}."
        )
    for variable, rank in launch.announced_ranks().items():
        if rank:
            raise LauncherError(
                f"This process is rank {rank} of several ({variable}), but MPI sees no other, so they would "
                "all do the same work. Load the MPI library that belongs to the launcher; `hpcabc doctor` "
                f"shows which one is in use. If it is meant to work alone, unset {variable}."
            )
    return World()


def connect() -> World:
    mpi = sys.modules.get("mpi4py.MPI")
    return _mpi_world() if launch.under_launcher() or (mpi and mpi.Is_initialized()) else World()
