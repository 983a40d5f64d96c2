"""`--ranks N`: starting MPI ranks on this machine, and having them do work that was set up here."""

import linecache
import logging
import logging.handlers
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
from collections.abc import Callable
from contextlib import closing, suppress
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, TypeVar

import cloudpickle

from hpcabc import stopping
from hpcabc.cluster.child import describe_exit, end_process_group, pack, wait_for_exit
from hpcabc.cluster.executor import Executor, lead
from hpcabc.cluster.guard import Guard
from hpcabc.cluster.launch import environment_of_one_host
from hpcabc.cluster.outcome import Outcome
from hpcabc.cluster.runtime import reuse_freed_memory, skip_final_collection
from hpcabc.cluster.signals import hold_stop_signals
from hpcabc.errors import HpcabcError, InputError, log

T = TypeVar("T")
_LOOK_SECONDS, _PARTING_SECONDS = 0.1, 30
_OPEN_MPI = {  # so that N may exceed the number of cores
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
}


def _launcher() -> str:
    """The environment's own goes with the MPI library that is installed there."""
    own = [] if "MPI4PY_LIBMPI" in os.environ else [str(Path(sys.executable).parent)]
    if found := shutil.which("mpiexec", path=os.pathsep.join([*own, *os.get_exec_path()])):
        return found
    raise InputError(
        "Several ranks need MPI, and no mpiexec was found. On a laptop, run `pip install 'hpcabc[mpich]'`; "
        "on a cluster, load your site's MPI module."
    )


def _converse(listener: socket.socket, process: subprocess.Popen[bytes], order: bytes) -> Outcome | None:
    """Hand rank 0 its order, and pass on its log. None if the ranks ended without an outcome."""
    while True:
        stopping.check()
        with suppress(TimeoutError):
            pipe = Connection(listener.accept()[0].detach())
            break
        if process.poll() is not None:
            return None
    with closing(pipe), suppress(EOFError, ConnectionError):
        pipe.send_bytes(order)
        told = False
        while True:
            if stopping.reason() and not told:
                process.send_signal(signal.SIGUSR1)  # which the launcher hands on to every rank
                told = True
            if pipe.poll(_LOOK_SECONDS):
                if isinstance(message := cloudpickle.loads(pipe.recv_bytes()), Outcome):
                    return message
                logging.getLogger(message.name).handle(message)
    return None


def on_local_ranks(work: Callable[[Executor], T], ranks: int) -> T:
    """As `lead(work)` in each of so many new processes."""
    # A notebook's cells are in no file, and a function's fingerprint needs its source.
    cells = {name: entry for name, entry in linecache.cache.items() if len(entry) == 4 and entry[1] is None}
    order, launcher = pack((pack(work), cells, log.getEffectiveLevel())), _launcher()
    environment = environment_of_one_host() | {"HYDRA_LAUNCHER": "fork"}
    with (
        tempfile.TemporaryDirectory(prefix="hpcabc-", dir="/tmp") as folder,  # a socket's path must be short
        socket.socket(socket.AF_UNIX) as listener,
        closing(Guard()) as guard,
    ):
        listener.bind(address := f"{folder}/socket")
        listener.listen()
        listener.settimeout(_LOOK_SECONDS)
        guard.start()
        process = subprocess.Popen(
            [launcher, "-n", str(ranks), sys.executable, "-P", "-m", __name__, address],
            env=_OPEN_MPI | environment | {"PYTHONPATH": os.pathsep.join(sys.path)},
            stdin=subprocess.DEVNULL,
            start_new_session=True,
        )
        try:
            guard.watch(process.pid)
            outcome = _converse(listener, process, order)
            wait_for_exit(process, _PARTING_SECONDS)
        finally:
            end_process_group(process)
    if outcome is None or isinstance(outcome.error, stopping.Stopped):
        stopping.check()  # this process knows the real reason
    if outcome is None:
        raise HpcabcError(
            f"The launcher {launcher} {describe_exit(process.returncode)}; the reason may be printed above. "
            "Finished work is kept. `mpiexec -n 2 hpcabc doctor` checks that MPI works."
        )
    return outcome.result()


class _Forwarding(logging.handlers.QueueHandler):
    def enqueue(self, record: logging.LogRecord) -> None:
        self.queue.send_bytes(pack(record))  # type: ignore[attr-defined]


def _serve(address: str) -> None:
    """Each rank's side. Only rank 0 has to hear the order."""

    def answer(executor: Executor) -> None:
        with socket.socket(socket.AF_UNIX) as client:
            client.connect(address)
            pipe: Any = Connection(client.detach())
        work, cells, level = cloudpickle.loads(pipe.recv_bytes())
        linecache.cache.update(cells)
        log.setLevel(level)
        log.handlers[:], log.propagate = [_Forwarding(pipe)], False
        pipe.send_bytes(pack(Outcome.of(lambda: cloudpickle.loads(work)(executor))))

    hold_stop_signals()
    reuse_freed_memory()
    outcome = Outcome.of(lead, answer)
    hold_stop_signals(ignore=True)
    skip_final_collection()
    if outcome.error:
        sys.exit(f"hpcabc: {outcome.error}")


if __name__ == "__main__":
    _serve(sys.argv[1])
