"""The Dask schedulers."""

import json
import shutil
import subprocess
import sys

from distributed import LocalCluster
from helpers import (
    MPIEXEC,
    cli,
    needs_two_cores,
    write_job,
    write_observations,
)

import hpcabc
from hpcabc.cluster.scheduling import ranks_are_quicker


def test_all_three_schedulers_select_the_same_rows(table, tmp_path):
    observed = write_observations(tmp_path / "o.csv", 3)

    def rows(name, scheduler, ranks=None):
        shutil.rmtree(table.path / "ledger" / "cache", ignore_errors=True)
        cli(
            "infer",
            table.path,
            "--observed",
            observed,
            "--out",
            tmp_path / name,
            "--method",
            "rejection",
            "--scheduler",
            scheduler,
            "--no-report",
            ranks=ranks,
        )
        return [(one.rows.tolist(), one.distances.tolist()) for one in hpcabc.load_result(tmp_path / name)]

    expected = rows("threads", "threads")
    assert rows("ranks", "ranks", ranks=3) == expected
    with LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        processes=False,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
    ) as cluster:
        assert rows("address", cluster.scheduler_address) == expected
        (tmp_path / "scheduler.json").write_text(json.dumps({"address": cluster.scheduler_address}))
        assert rows("file", tmp_path / "scheduler.json") == expected


def test_the_ranks_scan_where_they_repay_their_start():
    assert ranks_are_quicker(threads=16, workers=256, table_bytes=10**12)
    assert ranks_are_quicker(threads=1, workers=2, table_bytes=10**10)
    assert not ranks_are_quicker(threads=1, workers=256, table_bytes=10**6)
    assert not ranks_are_quicker(threads=8, workers=8, table_bytes=10**12)


BORROWING = """
import json, os, sys
from hpcabc.cluster.executor import lead
from hpcabc.cluster.scheduling import open_scheduler
from hpcabc.selection.scan import scan
from hpcabc.selection.source import table_source
from hpcabc.table.table import Table

class Cores(set):
    def add(self, chunk): self.update(os.sched_getaffinity(0))
    def merge(self, other): self.intersection_update(other)

def work(executor):
    with open_scheduler(executor, "auto", 10**6) as scheduler:
        seen = scan(table_source(Table(sys.argv[1])), scheduler, Cores)
    after = {len(os.sched_getaffinity(int(thread))) for thread in os.listdir("/proc/self/task")}
    print(json.dumps([scheduler.threads, len(seen), *after]))
lead(work)
"""


@needs_two_cores
def test_a_bound_rank_0_scans_on_the_cores_of_the_sleeping_ranks_and_gives_them_back(table):
    launch = [MPIEXEC, "-bind-to", "hwthread", "-n", "2", sys.executable, "-c", BORROWING, table]
    assert json.loads(subprocess.check_output(launch, timeout=100)) == [2, 2, 1]


READERS = """
import json, os, sys
import numpy as np
from hpcabc.cluster.executor import lead
from hpcabc.cluster.scheduling import Scheduler, open_scheduler
from hpcabc.errors import DamagedTableError
from hpcabc.summaries.distance import Metric
from hpcabc.selection.nearest import select_nearest
from hpcabc.selection.scan import scan
from hpcabc.selection.source import table_source
from hpcabc.selection.survey import survey
from hpcabc.table.table import Table

class Processes(set):
    def add(self, chunk): self.update([os.getpid()])
    def merge(self, other): self.update(other)

def selected(scheduler):
    table.store.ledger.drop_cache()
    scale = survey(source, scheduler).scale
    (near,) = select_nearest(source, scheduler, Metric(scale), np.ones((1, 1)), 50, "epanechnikov")
    return scale.tolist(), near.kept.rows.tolist(), near.weights.tolist()

def work(executor):
    with open_scheduler(executor, "auto", 10**9) as scheduler:
        found = [len(scan(source, scheduler, Processes)), selected(scheduler) == selected(Scheduler())]
        (table.path / "statistics/c/1/0").write_bytes(b"damaged")  # which is rank 1's to read
        try:
            selected(scheduler)
        except DamagedTableError as error:
            print(json.dumps([*found, "Block 1" in str(error)]))

source = table_source(table := Table(sys.argv[1]))
lead(work)
"""


@needs_two_cores
def test_the_ranks_read_a_large_table_themselves_and_select_the_same_rows(tmp_path):
    table = hpcabc.simulate(write_job(tmp_path, table="simulations = 900\nblock_size = 200"), tmp_path / "t")
    launch = [MPIEXEC, "-bind-to", "hwthread", "-n", "2", sys.executable, "-c", READERS, table.path]
    assert json.loads(subprocess.check_output(launch, timeout=100)) == [2, True, True]


IN_RANKS = """
import os, psutil, distributed
from hpcabc.cluster.scheduling import open_scheduler
from hpcabc.cluster.executor import lead
from hpcabc.cluster.connecting import connect

def inspect(scheduler):
    client = scheduler.client
    assert all(address.startswith("tls://") for address in [client.scheduler.address, *client.nthreads()])
    assert len(set(client.run(os.getpid).values())) == 2
    assert {ip for found in client.run(new_ports).values() for ip in found} == {"127.0.0.1"}
    try:  # with a certificate of another authority
        distributed.Client(client.scheduler.address, security=distributed.Security.temporary(), timeout=2)
    except OSError:
        return client.submit(lambda: 1 / 0).result()

def new_ports():
    known = os.environ["PORTS_OF_MPI"].split()
    listening = [c.laddr for c in psutil.Process().net_connections() if c.status == "LISTEN"]
    return [address.ip for address in listening if str(address.port) not in known]

def work(executor):
    with open_scheduler(executor, "threads", 0):
        assert not new_ports()
    try:
        with open_scheduler(executor, "ranks", 0) as scheduler:
            inspect(scheduler)
    except ZeroDivisionError:
        print(executor.map(lambda item: (connect().rank, new_ports()), [0, 1]))

connect()
os.environ["PORTS_OF_MPI"] = " ".join(str(c.laddr.port) for c in psutil.Process().net_connections())
lead(work)
"""


def test_our_cluster_is_private_and_the_ranks_return_to_mpi_after_it_fails(tmp_path):
    (tmp_path / "script.py").write_text(IN_RANKS)
    done = subprocess.run(
        [MPIEXEC, "-n", "2", sys.executable, "script.py"],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        timeout=200,
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout == "[(0, []), (1, [])]\n"
