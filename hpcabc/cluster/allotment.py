"""How many cores this process may use. Imports nothing heavy."""

import functools
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_CGROUPS = Path("/sys/fs/cgroup")
_OWN_LIMIT = "HPCABC_CORES"  # which carries --cores to the processes that we start
# Grid Engine and LSF grant slots without binding a job to cores.
_SLOTS = (_OWN_LIMIT, "NSLOTS", "LSB_DJOB_NUMPROC")
_LIBRARY_THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def own_cores() -> frozenset[int]:
    return frozenset(
        os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(os.cpu_count() or 1)
    )


def _quota(group: Path) -> float:
    """In cores, under either version of cgroups."""
    for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
        with suppress(OSError, ValueError):  # no limit is "max", or -1
            quota, period = map(int, " ".join((group / name).read_text() for name in names).split())
            return quota / period if quota > 0 else math.inf
    return math.inf


@functools.cache
def _cgroup_limit() -> float:
    """That of this process's group, or of one above it. A container sees its own group as the root."""
    limits = [_quota(_CGROUPS)]
    with suppress(OSError, ValueError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or "cpu" in controllers.split(","):
                own = Path(name.lstrip("/"))
                limits += [_quota(_CGROUPS / controllers / group) for group in (own, *own.parents)]
    return min(limits)


def core_limit() -> int | None:
    """Of the whole job on this host, whatever cores it is bound to."""
    slots = (int(text) for name in _SLOTS if (text := os.environ.get(name, "")).isdecimal() and int(text))
    limit = min([_cgroup_limit(), *slots])
    return None if limit == math.inf else math.ceil(limit)


def usable_cores() -> int:
    return min(cores := len(own_cores()), core_limit() or cores)


@contextmanager
def limiting_cores(count: int | None) -> Iterator[None]:
    """Also for the numerical libraries of a simulator. Binding would pile separate jobs on the same cores."""
    if count is None:
        yield
        return
    from threadpoolctl import ThreadpoolController

    before = {name: os.environ.get(name) for name in (_OWN_LIMIT, *_LIBRARY_THREADS)}
    for name, text in before.items():
        os.environ[name] = str(min(count, int(text)) if text and text.isdecimal() and int(text) else count)
    libraries = ThreadpoolController()
    wider = [one["num_threads"] for one in libraries.info() if one["num_threads"] > count]
    try:
        with libraries.select(num_threads=wider).limit(limits=count):
            yield
    finally:
        for name, text in before.items():
            os.environ.pop(name, None)
            os.environ.update({} if text is None else {name: text})
