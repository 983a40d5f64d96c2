"""This host's address, and noticing that another host of the job has gone silent.

MPI would wait for such a host for ever. So the ranks hold idle TCP connections in a tree: each to the first
rank of its host, and those to rank 0. The kernel probes them, so a busy rank is never taken for a lost one.
"""

import ipaddress
import itertools
import os
import secrets
import selectors
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress

from hpcabc import stopping
from hpcabc.cluster.placement import ranks_by_host
from hpcabc.cluster.signals import seconds_from_environment
from hpcabc.cluster.world import World
from hpcabc.errors import InputError, Stopped, listing, log, suggestion

_CONNECT_SECONDS, _SAVING_SECONDS = 10, 5
_PROBES = 4
_LONGEST_PAUSE, _MOST_PROBES = 32_767, 127  # that Linux allows


def own_address() -> str:
    """At which other hosts can reach this one."""
    interface = os.environ.get("HPCABC_INTERFACE")
    with suppress(OSError):
        # Many systems give their own name a loopback address.
        if (
            not interface
            and not ipaddress.ip_address(named := socket.gethostbyname(socket.gethostname())).is_loopback
        ):
            return named
    import psutil

    found = {
        name: one.address
        for name, addresses in psutil.net_if_addrs().items()
        for one in reversed(addresses)
        if one.family == socket.AF_INET
    }
    if interface and interface not in found:
        raise InputError(
            f"HPCABC_INTERFACE is '{interface}', which this host lacks. {suggestion(interface, found)}"
        )
    outward = (address for address in found.values() if not ipaddress.ip_address(address).is_loopback)
    return found[interface] if interface else next(outward, "127.0.0.1")


def _probe(link: socket.socket, seconds: float) -> None:
    link.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    pause = min(max(1, int(seconds / (_PROBES + 1))), _LONGEST_PAUSE)
    probes = min(max(_PROBES, int(seconds / _LONGEST_PAUSE)), _MOST_PROBES)
    for option, value in {"TCP_KEEPIDLE": pause, "TCP_KEEPINTVL": pause, "TCP_KEEPCNT": probes}.items():
        if hasattr(socket, option):
            link.setsockopt(socket.IPPROTO_TCP, getattr(socket, option), value)


def _accept(listener: socket.socket, children: dict[bytes, str]) -> dict[socket.socket, str]:
    """Only those who know a child's token, which travelled over MPI."""
    links, deadline = {}, time.monotonic() + _CONNECT_SECONDS
    listener.settimeout(1)
    while children and time.monotonic() < deadline:
        with suppress(OSError):
            link = listener.accept()[0]
            link.settimeout(1)
            if host := children.pop(link.recv(64), None):
                links[link] = host
    return links


def _join(world: World) -> dict[socket.socket, str]:
    """This rank's connections, with the host at the far end of each."""
    hosts = ranks_by_host(world.places)
    parents = {rank: own[0] if rank != own[0] else 0 for own in hosts.values() for rank in own if rank}
    leaders = set(parents.values())
    leads = world.scatter([rank in leaders for rank in range(world.size)])
    listener = socket.create_server((own_address(), 0), backlog=4096) if leads else None
    addresses = world.gather(listener and listener.getsockname())
    upward: list[tuple[tuple[str, int], str, bytes] | None] = [None] * world.size
    downward: list[dict[bytes, str]] = [{} for _ in range(world.size)]
    for rank, parent in parents.items():
        token = secrets.token_bytes(16)
        upward[rank] = addresses[parent], world.places[parent].host, token
        downward[parent][token] = world.places[rank].host
    above, children = world.scatter(list(zip(upward, downward, strict=True)))
    links = {}
    if above:
        address, host, token = above
        with suppress(OSError):  # its parent says so
            links[link := socket.create_connection(address, _CONNECT_SECONDS)] = host
            link.sendall(token)
    if listener:
        with listener:
            links |= _accept(listener, children)
    if children:
        log.warning(
            f"Warning: {listing(dict.fromkeys(children.values()), 3)} cannot reach {own_address()} by "
            "TCP, so the loss of a host would go unnoticed. Set HPCABC_INTERFACE to the cluster's network."
        )
    return links


def _watch(links: dict[socket.socket, str]) -> str | None:
    """The host that was lost. None once all the others have ended, which is the launcher's business."""
    with selectors.DefaultSelector() as selector:
        for link, host in links.items():
            selector.register(link, selectors.EVENT_READ, (link, host))
        while selector.get_map():
            for link, host in (key.data for key, _ in selector.select()):
                try:
                    if news := link.recv(1000):
                        return news.decode(errors="replace")
                except ConnectionError:
                    pass
                except OSError:
                    return host
                selector.unregister(link)
    return None


def _end_hydra() -> None:
    """The mpiexec of MPICH and Intel MPI outlasts an abort, since it waits to hear from every host."""
    import psutil

    with suppress(psutil.Error):
        for proxy, launcher in itertools.pairwise(psutil.Process().parents()):
            if proxy.name().startswith("hydra_") and launcher.name().startswith(("mpiexec", "mpirun")):
                launcher.kill()
                return


def _end_on_loss(
    links: dict[socket.socket, str], seconds: float, abort: Callable[[int], None] | None
) -> None:
    if (host := _watch(links)) is None:
        return
    for link in links:
        with suppress(OSError):
            link.send(host.encode())
    if abort:
        print(
            f"hpcabc: the host {host} has not answered for {seconds:.0f} s, so the job ends. Finished work "
            "is saved, and the same command resumes. If the network was slow, raise HPCABC_HOST_TIMEOUT.",
            file=sys.stderr,
            flush=True,
        )
    stopping.note(f"the loss of {host}")
    signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGUSR1)  # which saves the finished rows
    time.sleep(_SAVING_SECONDS)
    threading.Timer(_SAVING_SECONDS, os._exit, [Stopped.exit_code]).start()
    if abort:
        _end_hydra()
        abort(Stopped.exit_code)


def watch_hosts(world: World) -> None:
    """Every rank calls this. From then on, a silent host ends the job on all hosts."""
    seconds = seconds_from_environment("HPCABC_HOST_TIMEOUT", 120)
    if not world.broadcast(len(ranks_by_host(world.places)) > 1):
        return
    for link in (links := _join(world)):
        _probe(link, seconds)
    arguments = links, seconds, world.comm.Abort if world.is_root else None
    threading.Thread(target=_end_on_loss, args=arguments, daemon=True).start()
