"""A job across a network, and the loss of a host in each of its phases."""

from contextlib import suppress

import psutil
import pytest
from helpers import summary, wait_for, write_job
from hosts import NAMES, running_hosts

import hpcabc

pytestmark = pytest.mark.xdist_group("hosts")
NOTES_ITS_HOST = """
    if 'ROW_SECONDS' in os.environ:
        open(f"{__file__}.on {os.uname().nodename}", "w")
        time.sleep(float(os.environ['ROW_SECONDS']))
    return [params['x'] + rng.normal()]"""
INFERENCE = "[inference]\nreport = false\nscheduler = 'ranks'\nmethod = 'likelihood'\nbudget = 0.3"


def a_job(folder):
    return write_job(folder, NOTES_ITS_HOST, table="simulations = 3000", rest=INFERENCE)


@pytest.fixture
def hosts(tmp_path):
    with running_hosts(tmp_path) as made:
        yield made


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    hpcabc.run(a_job(folder), folder / "out", scheduler="threads")
    return summary(folder / "out")


def has_loaded(hosts, library):
    with suppress(psutil.NoSuchProcess):
        maps = (one for pid in hosts.processes("bee") for one in psutil.Process(pid).memory_maps())
        return any(library in one.path for one in maps)
    return False


def test_doctor_sees_three_hosts(hosts, tmp_path):
    printed = hosts.run("doctor", tmp_path, ranks=4)
    assert "Ranks: 4 on 3 hosts" in printed
    assert all(f"{name}: ranks" in printed for name in NAMES)
    assert "Warning" not in printed


@pytest.mark.slow
def test_a_job_that_loses_a_host_in_each_phase_ends_as_an_unbroken_one(hosts, unbroken, tmp_path):
    work = ("run", a_job(tmp_path), "--out", tmp_path / "out")
    phases = [
        ("simulation", "0.2", lambda: len(list(tmp_path.glob("*.on *"))) == len(NAMES)),
        ("Dask", "0", lambda: has_loaded(hosts, "tornado")),
        ("fit", "0", lambda: has_loaded(hosts, "libtorch")),
    ]
    for phase, seconds, has_begun in phases:
        running = hosts.start(*work, ranks=5, env={"HPCABC_HOST_TIMEOUT": "5", "ROW_SECONDS": seconds})
        wait_for(lambda: has_begun() or running.poll() is not None)  # noqa: B023 (called at once)
        assert running.poll() is None, (phase, running.stdout.read())
        with hosts.without("bee"):
            wait_for(lambda: not any(map(hosts.processes, NAMES)), 100)
        printed = running.communicate()[0]
        assert running.returncode
        assert printed.count("host bee has not answered") == 1, (phase, printed)
        assert not (tmp_path / "out" / "summary.json").exists()
    hosts.run(*work)
    assert summary(tmp_path / "out") == unbroken
