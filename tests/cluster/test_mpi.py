"""Real ranks: equal tables, clean stops, kills and launchers."""

import os
import random
import signal
import subprocess
import sys
import time

import numpy as np
import psutil
import pytest
from faults import kill_ranks
from helpers import (
    HPCABC,
    MPIEXEC,
    ROOT,
    assert_same_table,
    cli,
    command,
    open_mpi_environment,
    start,
    summary,
    system_tool,
    wait_for,
    with_own_mounts,
    write_job,
)

import hpcabc

LOGS_ITS_RANK = """
    with open(__file__ + '.calls', 'a') as log: log.write(os.environ.get('PMI_RANK', '0'))
    time.sleep(float(os.environ.get('ROW_SECONDS', 0)))
    return [params['x'] + rng.normal()]"""


def logged(folder):
    path = folder / "model.py.calls"
    return path.read_text() if path.exists() else ""


@pytest.mark.slow
def test_tables_from_one_two_and_three_ranks_are_equal(tmp_path):
    for name, job, rows in [
        ("queue", ROOT / "jobs/queue/demo.toml", 123_456),
        ("own", write_job(tmp_path, LOGS_ITS_RANK), 2500),
    ]:
        for ranks in (1, 2, 3):
            (tmp_path / "model.py.calls").unlink(missing_ok=True)
            cli("simulate", job, "--table", tmp_path / f"{name}{ranks}", "--simulations", rows, ranks=ranks)
            assert_same_table(tmp_path / f"{name}1", tmp_path / f"{name}{ranks}")
    assert set(logged(tmp_path)) == {"0", "1", "2"}


def test_a_plain_process_needs_no_mpi_library(tmp_path):
    missing = {"MPI4PY_LIBMPI": str(tmp_path / "absent.so")}
    assert "200 of 200" in cli("simulate", write_job(tmp_path), "--table", tmp_path / "t", env=missing)
    assert "none could be loaded" in cli("doctor", env=missing, cwd=tmp_path)
    assert "No MPI library" in cli("doctor", env=missing, cwd=tmp_path, ranks=2, expect=2)


def test_a_rank_that_only_simulates_imports_nothing_heavy(tmp_path):
    top = (
        "import atexit, sys\nheavy = {'torch', 'sklearn', 'dask', 'matplotlib', 'zarr'}\n"
        "atexit.register(lambda: open(__file__ + os.environ['PMI_RANK'], "
        "'w').write(str(heavy & set(sys.modules))))"
    )
    job = write_job(tmp_path, top=top, table="simulations = 600")
    cli("run", job, "--out", tmp_path / "out", "--method", "anch", ranks=2)
    assert (tmp_path / "model.py1").read_text() == "set()"
    assert "torch" in (tmp_path / "model.py0").read_text()


def test_no_rank_waits_for_a_busy_rank_0(tmp_path):
    body = """
        if os.environ['PMI_RANK'] == '0':
            import ctypes  # holds the interpreter lock until rank 1 has done most of the table
            ctypes.PyDLL(None).system(f'until [ -e {__file__}.most ]; do sleep 0.1; done'.encode())
        else:
            calls.append(1)
            if len(calls) == 140: open(__file__ + '.most', 'w')
        return [rng.normal()]"""
    assert "200 of 200" in cli(
        "simulate", write_job(tmp_path, body, top="calls = []"), "--table", tmp_path / "t", ranks=2
    )


@pytest.mark.parametrize("failing", ["0", "1"])
def test_an_error_on_one_rank_ends_the_job_while_another_is_stuck(tmp_path, failing):
    body = f"if os.environ['PMI_RANK'] == '{failing}': raise RuntimeError('bad node')\ntime.sleep(3600)"
    printed = cli("simulate", write_job(tmp_path, body), "--table", tmp_path / "t", ranks=2, expect=1)
    assert all(part in printed for part in ("RuntimeError: bad node", "x = ", "seed 1"))


def test_an_exception_on_rank_0_while_the_others_wait(tmp_path):
    (tmp_path / "script.py").write_text(
        "import hpcabc, hpcabc.pipeline\n"
        "hpcabc.pipeline.stored_restriction = lambda *arguments: 1 / 0\n"
        "hpcabc.run('job.toml', 'out', method='loclinear', rounds=2)\n"
    )
    job = write_job(tmp_path)
    done = subprocess.run(
        [MPIEXEC, "-n", "3", sys.executable, "script.py"],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        timeout=200,
    )
    assert done.returncode == 1
    assert "ZeroDivisionError" in done.stderr
    resumed, unbroken = (
        hpcabc.run(job, tmp_path / out, method="loclinear", rounds=2, report=False)
        for out in ("out", "other")
    )
    np.testing.assert_array_equal(resumed[0].draws, unbroken[0].draws)


@pytest.mark.parametrize(
    ("ranks", "stop"),
    [
        (None, signal.SIGINT),
        (None, signal.SIGTERM),
        (2, signal.SIGUSR1),
        (3, signal.SIGTERM),
        (2, signal.SIGINT),
    ],
)
def test_a_signal_stops_cleanly_and_loses_no_finished_row(tmp_path, monkeypatch, ranks, stop):
    job = write_job(tmp_path, LOGS_ITS_RANK, table="simulations = 2000")
    monkeypatch.setenv("ROW_SECONDS", "0.2")
    running = start("simulate", job, "--table", tmp_path / "t", ranks=ranks)
    wait_for(lambda: len(logged(tmp_path)) > 10 and len(set(logged(tmp_path))) == (ranks or 1))
    running.send_signal(stop)
    printed = running.communicate(timeout=60)[0]
    assert running.returncode == 75, printed
    assert printed.count("the same command resumes") == 1
    assert hpcabc.open_table(tmp_path / "t").finished >= len(logged(tmp_path)) - (ranks or 1) - 2
    monkeypatch.delenv("ROW_SECONDS")
    assert_same_table(hpcabc.simulate(job, tmp_path / "t"), hpcabc.simulate(job, tmp_path / "u"))


def test_a_stop_interrupts_rows_that_take_an_hour(tmp_path):
    job = write_job(tmp_path, LOGS_ITS_RANK)
    printed = cli(
        "simulate",
        job,
        "--table",
        tmp_path / "t",
        "--walltime",
        "5s",
        ranks=2,
        env={"ROW_SECONDS": "3600"},
        expect=75,
    )
    assert "stopped by" in printed


def test_slow_rows_are_saved_long_before_their_block_is_full(tmp_path, monkeypatch):
    monkeypatch.setenv("ROW_SECONDS", "0.5")
    running = start(
        "simulate",
        write_job(tmp_path, LOGS_ITS_RANK, table="simulations = 1_000_000"),
        "--table",
        tmp_path / "t",
    )
    wait_for(lambda: len(logged(tmp_path)) > 20)
    running.kill()
    assert "rows/s" in running.communicate()[0]
    assert hpcabc.open_table(tmp_path / "t").finished > 0


@pytest.mark.slow
def test_a_run_stopped_in_each_stage_ends_as_an_unbroken_one(tmp_path, monkeypatch):
    job = write_job(
        tmp_path,
        LOGS_ITS_RANK,
        table="simulations = 600",
        rest="[inference]\nmethod = 'anch'\nreport = false",
    )
    hpcabc.run(job, tmp_path / "unbroken")
    monkeypatch.setenv("ROW_SECONDS", "0.005")
    out = tmp_path / "out"

    def finished(number):
        path = out / f"round-{number}.zarr"
        return hpcabc.open_table(path).finished if path.exists() else -1

    for ranks, moment in [
        (2, lambda: finished(1) >= 0),
        (None, lambda: finished(1) == 600),
        (3, lambda: finished(2) >= 0),
    ]:
        running = start("run", job, "--out", out, ranks=ranks)
        wait_for(moment)
        running.send_signal(signal.SIGUSR1)
        printed = running.communicate(timeout=100)[0]
        assert running.returncode == 75, printed
    cli("run", job, "--out", out, ranks=2)
    assert_same_table(out / "round-2.zarr", tmp_path / "unbroken" / "round-2.zarr")
    assert summary(out) == summary(tmp_path / "unbroken")
    calls = logged(tmp_path)
    cli("run", job, "--out", out, ranks=2)
    assert logged(tmp_path) == calls


@pytest.mark.slow
def test_kills_of_one_rank_and_of_all(tmp_path, monkeypatch):
    job, rng = (
        write_job(tmp_path, LOGS_ITS_RANK, table="simulations = 6000\nblock_size = 40"),
        random.Random(1),
    )
    monkeypatch.setenv("ROW_SECONDS", "0.001")
    for everyone in (False, True, False, True):
        before = len(logged(tmp_path))
        running = start("simulate", job, "--table", tmp_path / "t", ranks=3)
        wait_for(lambda before=before: len(logged(tmp_path)) > before + 200)
        time.sleep(rng.random() * 0.2)
        assert kill_ranks(running, rng, everyone) not in (0, 75)
    monkeypatch.delenv("ROW_SECONDS")
    assert 0 < hpcabc.open_table(tmp_path / "t").finished < 6000
    assert_same_table(hpcabc.simulate(job, tmp_path / "t"), hpcabc.simulate(job, tmp_path / "u"))


def test_a_full_disk_is_a_clear_failure_and_the_job_resumes(tmp_path):
    (tmp_path / "disk").mkdir()
    job = write_job(
        tmp_path,
        "return rng.normal(params['x'])",
        model="batched = true",
        table="simulations = 200_000\nblock_size = 5000",
    )
    script = 'mount -t tmpfs -o size=1m none disk && "$@"; status=$?; cp -r disk/t t; exit $status'
    work = [MPIEXEC, "-n", "2", HPCABC, "simulate", job, "--table", "disk/t"]
    done = subprocess.run(
        [*with_own_mounts(script), *work], cwd=tmp_path, capture_output=True, text=True, timeout=200
    )
    assert done.returncode == 1, done.stderr
    assert "No space left on device. Finished rows are kept" in done.stderr
    assert "Traceback" not in done.stderr
    assert 0 < hpcabc.open_table(tmp_path / "t").finished < 200_000
    assert_same_table(hpcabc.simulate(job, tmp_path / "t"), hpcabc.simulate(job, tmp_path / "u"))


def test_open_mpi(tmp_path):
    mpirun = system_tool("mpirun.openmpi")
    launch = [
        mpirun,
        "--oversubscribe",
        "--mca",
        "btl",
        "self,vader",
        "-n",
        "2",
        HPCABC,
    ]
    env = os.environ | open_mpi_environment()
    assert "Open MPI" in subprocess.check_output(
        [*launch, "doctor", tmp_path], env=env, text=True, timeout=100
    )
    job = write_job(tmp_path, table="simulations = 800", rest="[inference]\nmethod = 'anch'\nreport = false")
    subprocess.run([*launch, "run", job, "--out", tmp_path / "out"], env=env, check=True, timeout=200)
    hpcabc.run(job, tmp_path / "plain")
    assert summary(tmp_path / "out") == summary(tmp_path / "plain")


def test_open_mpis_launcher_passes_on_the_exit_code_of_a_stop(tmp_path):
    launch = [system_tool("mpirun.openmpi"), "--oversubscribe", "-n", "2"]
    work = command("simulate", write_job(tmp_path, LOGS_ITS_RANK), "--table", tmp_path / "t")
    with subprocess.Popen(
        launch + work, env=os.environ | open_mpi_environment() | {"ROW_SECONDS": "1"}
    ) as running:
        wait_for(lambda: len(logged(tmp_path)) > 3)
        running.send_signal(signal.SIGUSR1)
    assert running.returncode == 75


def test_a_start_that_hangs_ends_with_a_message():
    never_joins = [":", "-n", "1", "sleep", "300"]
    done = subprocess.run(
        [*command("doctor", ranks=1), *never_joins],
        env=os.environ | {"HPCABC_START_TIMEOUT": "2s"},
        capture_output=True,
        text=True,
        timeout=100,
    )
    assert done.returncode
    assert "MPI has not started after 2 s" in done.stderr


def test_doctor_shows_the_library_the_ranks_and_the_folder(tmp_path):
    printed = cli("doctor", tmp_path, ranks=2)
    assert all(
        part in printed for part in ("MPICH", "libmpi", "Ranks: 2 on 1 host", "cores", "all ranks see it")
    )


@pytest.mark.parametrize(
    ("first", "second", "code", "message"),
    [
        (".", "elsewhere", 1, "do not see rank 0's folder"),
        (".", "absent", 1, "do not see rank 0's folder"),
        (".", "file", 1, "do not see rank 0's folder"),
        ("absent", ".", 2, "absent is not a folder on"),
    ],
)
def test_doctor_finds_ranks_that_see_different_folders(tmp_path, first, second, code, message):
    (tmp_path / "elsewhere").mkdir()
    (tmp_path / "file").touch()
    done = subprocess.run(
        [*command("doctor", first, ranks=1), ":", "-n", "1", HPCABC, "doctor", second],
        env=os.environ | {"HPCABC_START_TIMEOUT": "60s"},
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert (done.returncode, done.stderr.count(message)) == (code, 1), done.stderr


def test_waiting_ranks_sleep(tmp_path):
    """Judged by process states, which do not depend on the machine's speed."""
    top = "open(__file__ + '.loading', 'w')\nwhile not os.path.exists(__file__ + '.go'): time.sleep(0.05)"
    running = start("simulate", write_job(tmp_path, top=top), "--table", tmp_path / "t", ranks=2)
    wait_for((tmp_path / "model.py.loading").exists)
    waiting = next(
        p for p in psutil.Process(running.pid).children(recursive=True) if p.environ().get("PMI_RANK") == "1"
    )
    asleep = wait_for(
        lambda: all(time.sleep(0.01) or waiting.status() == psutil.STATUS_SLEEPING for _ in range(10)), 60
    )
    (tmp_path / "model.py.go").touch()
    running.communicate()
    assert asleep
    assert running.returncode == 0
