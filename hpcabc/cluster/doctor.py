"""A check of the MPI library, the launcher and the file system, as the ranks see them."""

import shutil
import sys
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from hpcabc.cluster import launch
from hpcabc.cluster.connecting import connect
from hpcabc.cluster.executor import lead
from hpcabc.cluster.libmpi import mpi_library
from hpcabc.cluster.placement import Place, own_place, ranks_by_host, usable_by_host
from hpcabc.errors import HpcabcError, InputError, listing
from hpcabc.files import remove, write_atomically
from hpcabc.patience import Patience
from hpcabc.version import __version__


@dataclass(frozen=True)
class _Rank:
    rank: int
    place: Place
    sees_folder: bool
    python: str


def _make_probe(folder: Path) -> str:
    """The name of a new folder within it, for all ranks to write to."""
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder on {own_place().host}. Give one that exists there.")
    (probe := folder / f".hpcabc-doctor-{uuid.uuid4().hex}").mkdir()
    return probe.name


def _look(rank: int, probe: Path) -> _Rank:
    patience = Patience(probe.parent)
    while not probe.is_dir() and patience.waited():
        pass
    try:
        write_atomically(probe / str(rank), "")
        sees = True
    except OSError:
        sees = False
    return _Rank(rank, own_place(), sees, sys.executable)


def examine(folder: Path, show: Callable[[str], None]) -> None:
    """Every rank calls this, and looks at the folder that it was given. Problems are raised as an error."""
    try:
        world = connect()
    except InputError as error:
        raise type(error)(f"{error}\nMPI library: {mpi_library()}") from None
    probe = folder.absolute() / lead(lambda _: _make_probe(folder.absolute()))
    try:
        with world.guard():
            ranks = world.gather(_look(world.rank, probe))
    finally:
        if world.is_root:
            remove(probe)
    lead(lambda _: _report(ranks, probe.parent, show))


def _report(ranks: list[_Rank], folder: Path, show: Callable[[str], None]) -> None:
    places = [rank.place for rank in ranks]
    hosts, cores = ranks_by_host(places), usable_by_host(places)
    launcher = (
        listing(
            f"{key}={size}" for key, size in (launch.announced_sizes() or launch.announced_ranks()).items()
        )
        or "none (one plain process)"
    )
    findings = [
        f"hpcabc {__version__} on {sys.executable}",
        f"MPI library: {mpi_library()}",
        f"Launcher: {launcher}",
    ]
    findings.append(f"Ranks: {len(ranks)} on {len(hosts)} host{'s' * (len(hosts) > 1)}")
    findings += [f"  {host}: ranks {listing(own)}; {cores[host]} cores" for host, own in hosts.items()]
    blind = [f"{rank.rank} on {rank.place.host}" for rank in ranks if not rank.sees_folder]
    free = f"{shutil.disk_usage(folder).free / 1e9:,.0f} GB free"
    findings.append(
        f"Folder {folder}: {'NOT shared' if blind else 'all ranks see it and can write to it'}; {free}"
    )
    problems = [
        f"Ranks {listing(blind)} do not see rank 0's folder. Use a file system that all nodes share."
    ] * bool(blind)
    if len(pythons := {rank.python for rank in ranks}) > 1:
        problems.append(f"The ranks run different Pythons ({listing(sorted(pythons))}). Use one environment.")
    show("\n".join(findings))
    if problems:
        raise HpcabcError("\n".join(problems))
