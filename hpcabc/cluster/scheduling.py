"""Where Dask graphs run: on threads, on workers inside the job's ranks, or on the user's cluster."""

import asyncio
import logging
import os
import socket
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from hpcabc.cluster.launch import usable_cores
from hpcabc.cluster.outcome import Outcome
from hpcabc.cluster.world import NOT_ROOT, World
from hpcabc.errors import HpcabcError, InputError, log

T = TypeVar("T")
_LARGE_TABLE_BYTES = 20 * 10**9  # below this, one node reads a table sooner than a cluster starts
_MOST_THREADS = 16
_MOST_WORKERS = 256
_START_SECONDS = 60
# Dask serves HTTP even with its dashboard off, so keep that on loopback.
_QUIET: dict[str, Any] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}


@dataclass(frozen=True)
class Scheduler:
    """How many tasks run at once: on a Dask cluster if there is a client, or else on local threads."""

    threads: int = 1
    client: Any = None


def local_scheduler() -> Scheduler:
    return Scheduler(min(usable_cores(), _MOST_THREADS))


def choose_scheduler(name: str, hosts: int, table_bytes: int) -> str:
    if name == "auto":
        return "ranks" if hosts > 1 and table_bytes > _LARGE_TABLE_BYTES else "threads"
    if name not in ("threads", "ranks") and ":" not in name and not Path(name).is_file():
        raise InputError(
            f"The scheduler '{name}' is unknown. Give threads, ranks, an address such as tls://host:8786, "
            "or the path of a scheduler file."
        )
    return name


def with_scheduler(
    world: World, name: str, table_bytes: Callable[[], int], body: Callable[[Scheduler], T]
) -> T:
    """Run `body` on rank 0, which alone gets its result; the other ranks sleep or serve as workers."""
    hosts = len(set(world.hosts))
    name = world.share(lambda: choose_scheduler(name, hosts, table_bytes()))
    if name == "ranks":
        return _in_ranks(world, hosts, body)

    def run() -> T:
        if name == "threads":
            return body(local_scheduler())
        with _users_cluster(name) as scheduler:
            return body(scheduler)

    return world.on_root(run)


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
    from distributed.utils import get_ip_interface

    if hosts == 1:
        return "127.0.0.1"
    interface = os.environ.get("HPCABC_INTERFACE")
    return get_ip_interface(interface) if interface else socket.gethostbyname(socket.gethostname())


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


def _in_ranks(world: World, hosts: int, body: Callable[[Scheduler], T]) -> T:
    stride = -(-world.size // _MOST_WORKERS)
    with ExitStack() as stack:
        client, security = world.on_root(lambda: _start_cluster(stack, hosts)) or NOT_ROOT
        address, security, hosts = world.share(lambda: (client.scheduler.address, security, hosts))

        def run() -> T:
            try:
                client.wait_for_workers(len(range(0, world.size, stride)), timeout=_START_SECONDS)
            except OSError as error:
                raise HpcabcError(
                    f"The ranks' Dask workers could not reach {address}: {error} Set HPCABC_INTERFACE to "
                    "the cluster's network (such as ib0), or use --scheduler threads."
                ) from None
            return body(_through(client))

        outcome = Outcome.of(run) if world.is_root else Outcome()
        arrived = world.arrival()
        if not world.is_root and world.rank % stride == 0:
            served = Outcome.of(
                lambda: asyncio.run(_serve_until(arrived, address, _worker_options(hosts, security)))
            )
            if served.error:
                log.warning("The Dask worker on rank %d failed: %s", world.rank, served.error)
        # The scheduler outlives the workers, or they would wait for it as they close.
        world.settle(Outcome(), arrived=arrived)
        world.settle(Outcome(error=outcome.error))
    return outcome.value
