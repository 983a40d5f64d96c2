"""Tables on a file system whose nodes remember misses and listings, as those of NFS do."""

import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
from helpers import assert_same_table, cli, start, summary, system_tool, wait_for, write_job

import hpcabc
from hpcabc import patience

# Slow enough that every rank writes pieces of every block.
UNEVEN = "time.sleep(rng.random() / 100)\nreturn [params['x'] + rng.normal()]"
TABLE = "simulations = 600\nblock_size = 250"


@pytest.fixture
def shared(tmp_path, request):
    system_tool("fusermount3")
    if not os.access("/dev/fuse", os.R_OK | os.W_OK):
        pytest.skip("this machine has no FUSE device")
    for name in ("server", "mounted here"):
        (tmp_path / name).mkdir()
    point, script = tmp_path / "mounted here", Path(__file__).with_name("forgetful_mount.py")
    seconds = str(getattr(request, "param", 5))
    with subprocess.Popen([sys.executable, script, tmp_path / "server", point, seconds]) as server:
        try:
            wait_for(point.is_mount, 20)
            yield point
        finally:
            server.terminate()


@pytest.mark.slow
def test_rounds_on_three_nodes_end_as_on_a_local_disk(shared, tmp_path):
    job = write_job(tmp_path, UNEVEN, table=TABLE, rest="[inference]\nmethod = 'loclinear'\nrounds = 2")
    assert "damaged" not in cli("run", job, "--out", shared / "out", "--no-report", ranks=3)
    hpcabc.run(job, tmp_path / "local", report=False)
    assert summary(tmp_path / "server" / "out") == summary(tmp_path / "local")


def test_inference_follows_an_array_on_a_node_that_finished_first(shared, tmp_path):
    job, table = write_job(tmp_path, table=TABLE), shared / "t"
    for part in (1, 2):
        cli("simulate", job, "--table", table, "--part", f"{part}/2", env={"NODE": str(part)})
    (observed := tmp_path / "o.csv").write_text("s\n0.5\n")
    options = ["--observed", observed, "--out", tmp_path / "out", "--method", "rejection", "--no-report"]
    cli("infer", table, *options, env={"NODE": "1"})
    assert_same_table(tmp_path / "server" / "t", hpcabc.simulate(job, tmp_path / "local"))


def test_a_block_that_this_node_once_missed_is_not_called_damaged(shared, tmp_path):
    job = write_job(tmp_path, table=TABLE)
    table = hpcabc.simulate(job, tmp_path / "server/t")
    chunk = table.path / "statistics/c/1/0"
    chunk.rename(tmp_path / "aside")
    resumed = start("simulate", job, "--table", shared / "t")
    assert "Waiting up to a minute" in resumed.stdout.readline()
    (tmp_path / "aside").rename(chunk)
    assert "damaged" not in resumed.communicate(timeout=100)[0]
    assert resumed.returncode == 0


@pytest.mark.slow
@pytest.mark.parametrize("shared", [20], indirect=True)
def test_doctor_waits_for_a_node_that_once_missed_the_folder(shared, tmp_path):
    assert subprocess.call(["test", "-d", shared / "new"], env=os.environ | {"NODE": "1"}) == 1
    (tmp_path / "server" / "new").mkdir()
    assert "all ranks see it" in cli("doctor", shared / "new", ranks=2)


def test_a_miss_long_after_the_last_gets_a_wait_of_its_own(tmp_path, monkeypatch):
    clock = SimpleNamespace(now=0.0, monotonic=lambda: clock.now)
    clock.sleep = lambda seconds: setattr(clock, "now", clock.now + seconds)
    monkeypatch.setattr(patience, "time", clock)
    monkeypatch.setattr(patience, "is_on_network", lambda _: True)
    looking = patience.Patience(tmp_path)

    def seconds_waited(after):
        clock.now = began = clock.now + after
        with pytest.raises(FileNotFoundError):
            looking.retry((tmp_path / "absent").read_bytes)
        return round(clock.now - began, -1)

    assert [seconds_waited(after) for after in (3600, 1, 3600)] == [70, 0, 70]
