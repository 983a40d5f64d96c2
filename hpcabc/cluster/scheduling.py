"""Where Dask graphs run: on threads, on workers inside the job's ranks, or on the user's cluster."""

import asyncio
import logging
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hpcabc.cluster.allotment import usable_cores
from hpcabc.cluster.executor import Executor
from hpcabc.cluster.network import own_address
from hpcabc.cluster.outcome import explain
from hpcabc.cluster.placement import borrowing
from hpcabc.cluster.world import World, wait_until
from hpcabc.errors import HpcabcError, InputError, log

_BYTES_PER_CORE_SECOND = 300e6  # of a scan
_CLUSTER_SECONDS = 4  # to start Dask in the ranks
_DEALING_SECONDS = 0.3  # a shorter scan does not repay the ranks' imports and messages
MOST_READERS = 16  # of a table, whether threads or ranks
_MOST_WORKERS = 256
_START_SECONDS = 60
# Dask serves HTTP even with its dashboard off, so keep that on loopback.
_QUIET: dict[str, Any] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}


@dataclass(frozen=True)
class Scheduler:
    """How many tasks run at once: on a Dask cluster if there is a client, or else on local threads."""

    threads: int = 1
    client: Any = None
    readers: Executor | None = None  # ranks that take the threads' tasks of reading a table


def local_scheduler() -> Scheduler:
    return Scheduler(min(usable_cores(), MOST_READERS))


def check_scheduler(name: str) -> None:
    if name not in ("auto", "threads", "ranks") and ":" not in name and not Path(name).is_file():
        raise InputError(
            f"The scheduler '{name}' is unknown. Give threads, ranks, an address such as tls://host:8786, "
            "or the path of a scheduler file."
        )


def ranks_are_quicker(threads: int, workers: int, table_bytes: int) -> bool:
    return table_bytes / _BYTES_PER_CORE_SECOND * (1 / threads - 1 / workers) > _CLUSTER_SECONDS


@contextmanager
def open_scheduler(executor: Executor, name: str, table_bytes: int) -> Iterator[Scheduler]:
    """Meanwhile the other ranks serve as its workers, or read for it, or sleep and lend it their cores."""
    check_scheduler(name)
    hosts = list(executor.cores_by_host.values())
    if name in ("auto", "threads"):
        workers = min(executor.size, sum(map(len, hosts)), _MOST_WORKERS)
        with borrowing(hosts[0]):
            local, readers = local_scheduler(), min(workers, MOST_READERS)
            is_long = table_bytes / _BYTES_PER_CORE_SECOND > _DEALING_SECONDS
            # Threads wait for each other's interpreter lock, so as many ranks are quicker.
            if name == "auto" and is_long and readers >= max(2, local.threads):
                local = Scheduler(readers, readers=executor)
            if name == "threads" or not ranks_are_quicker(local.threads, workers, table_bytes):
                yield local
                return
    with _in_ranks(executor, len(hosts)) if name in ("auto", "ranks") else _users_cluster(name) as scheduler:
        yield scheduler


def _through(client: Any) -> Scheduler:
    return Scheduler(sum(client.nthreads().values()), client)


@contextmanager
def _users_cluster(name: str) -> Iterator[Scheduler]:
    from distributed import Client

    place = {"scheduler_file": name} if Path(name).is_file() else {"address": name}
    with ExitStack() as stack:
        try:
            client = stack.enter_context(Client(**place, timeout=10, set_as_default=False))
            client.wait_for_workers(1, timeout=_START_SECONDS)
        except (OSError, ValueError, RuntimeError, KeyError) as error:
            raise InputError(
                f"Cannot use the Dask cluster at {name}: {error}. Check that it runs and has workers."
            ) from None
        yield _through(client)


def _own_address(hosts: int) -> str:
    return "127.0.0.1" if hosts == 1 else own_address()


def _worker_options(hosts: int, security: Any) -> dict[str, Any]:
    # No memory limit, because Dask would spill pickles to disk.
    options = {"protocol": "tls", "security": security, "host": _own_address(hosts)}
    return {**options, **_QUIET, "nthreads": 1, "memory_limit": 0, "death_timeout": _START_SECONDS}


def _start_cluster(stack: ExitStack, hosts: int) -> tuple[Any, Any]:
    import distributed

    security = distributed.Security.temporary()
    options = {"protocol": "tls", "security": security, "host": _own_address(hosts), "port": 0, **_QUIET}
    cluster = distributed.SpecCluster(
        scheduler={"cls": distributed.Scheduler, "options": options},
        workers={0: {"cls": distributed.Worker, "options": _worker_options(hosts, security)}},
        security=security,
        silence_logs=logging.CRITICAL,
    )
    stack.enter_context(cluster)
    return stack.enter_context(distributed.Client(cluster, security=security, set_as_default=False)), security


async def _serve_until(done: Callable[[], bool], address: str, options: dict[str, Any]) -> None:
    from distributed import Worker

    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    async with Worker(address, **options):
        while not done():
            await asyncio.sleep(0.05)


def _serve(world: World, address: str, security: Any, hosts: int, stride: int) -> None:
    released = world.arrival()
    if world.rank % stride == 0:
        try:
            asyncio.run(_serve_until(released, address, _worker_options(hosts, security)))
        except Exception as error:
            remedy = "Set HPCABC_INTERFACE, or use --scheduler threads."
            log.warning(f"The Dask worker on rank {world.rank} failed: {explain(error)} {remedy}")
    wait_until(released)
    world.meet()


@contextmanager
def _in_ranks(executor: Executor, hosts: int) -> Iterator[Scheduler]:
    stride = -(-executor.size // _MOST_WORKERS)
    workers = len(range(0, executor.size, stride))
    with ExitStack() as stack:
        client, security = _start_cluster(stack, hosts)
        address = client.scheduler.address
        world = stack.enter_context(
            executor.ordering(_serve, address, security, hosts, stride, guarded=False)
        )
        # The first meeting releases the workers. The scheduler outlives them, or they would wait for it.
        stack.callback(world.meet)
        stack.callback(world.meet)
        try:
            client.wait_for_workers(workers, timeout=_START_SECONDS)
        except OSError as error:
            raise HpcabcError(
                f"The ranks' Dask workers could not reach {address}: {error} Set HPCABC_INTERFACE to "
                "the cluster's network (such as ib0), or use --scheduler threads."
            ) from None
        yield _through(client)
