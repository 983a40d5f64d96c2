"""Which hosts and cores the ranks run on."""

import os
import socket
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import NamedTuple

from hpcabc.cautions import Caution
from hpcabc.cluster.allotment import core_limit, own_cores
from hpcabc.errors import listing


class Place(NamedTuple):
    host: str
    cores: frozenset[int]
    limit: int | None = None  # on the cores that all the host's ranks use


def own_place() -> Place:
    return Place(socket.gethostname(), own_cores(), core_limit())


def ranks_by_host(places: Sequence[Place]) -> dict[str, list[int]]:
    hosts = defaultdict(list)
    for rank, place in enumerate(places):
        hosts[place.host].append(rank)
    return dict(hosts)


def cores_by_host(places: Sequence[Place]) -> dict[str, frozenset[int]]:
    return {
        host: frozenset().union(*(places[rank].cores for rank in ranks))
        for host, ranks in ranks_by_host(places).items()
    }


def usable_by_host(places: Sequence[Place]) -> dict[str, int]:
    limits = {place.host: place.limit for place in places}
    return {
        host: min(len(cores), limits[host] or len(cores)) for host, cores in cores_by_host(places).items()
    }


def crowding_warning(places: Sequence[Place]) -> Caution | None:
    """Where more ranks are held to a set of cores than it has cores."""
    crowded, usable = [], usable_by_host(places)
    for (host, ranks), every in zip(
        ranks_by_host(places).items(), cores_by_host(places).values(), strict=True
    ):
        masks = Counter(places[rank].cores for rank in ranks)
        held = {cores: sum(masks[mask] for mask in masks if mask <= cores) for cores in [*masks, every]}
        worst = max(held, key=lambda cores: held[cores] / len(cores))
        count, cores = (held[worst], len(worst)) if usable[host] == len(every) else (len(ranks), usable[host])
        if count > cores:
            crowded.append(f"{count} ranks on {host} share {cores} core{'s' * (cores > 1)}")
    if not crowded:
        return None
    return Caution("crowded_ranks", hosts=listing(crowded, 3))


def _bind_threads(cores: frozenset[int]) -> None:
    """A binding belongs to one thread, and pools keep theirs between uses."""
    for thread in os.listdir("/proc/self/task"):  # noqa: PTH208 (they are numbers, not paths)
        with suppress(OSError):  # it has ended, or the site does not allow those cores
            os.sched_setaffinity(int(thread), cores)


@contextmanager
def borrowing(cores: frozenset[int]) -> Iterator[None]:
    """Run on these cores too, while the ranks that are bound to them sleep."""
    if cores <= (before := own_cores()) or not hasattr(os, "sched_setaffinity"):
        yield
        return
    _bind_threads(before | cores)
    try:
        yield
    finally:
        _bind_threads(before)
