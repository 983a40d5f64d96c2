"""`--ranks N`."""

import linecache
import signal
import sys

import numpy as np
import psutil
import pytest
from helpers import UNIT, arrays, assert_same_table, cli, start, wait_for, wait_until_gone, write_job

import hpcabc
from hpcabc import InputError

CELL = """
import os, time
def simulate(params, rng):
    time.sleep(0.005)
    return [rng.normal(params["a"]), int(os.environ.get("PMI_RANK", -1))]
"""


def test_a_function_from_a_notebook_runs_on_the_ranks_and_keeps_its_fingerprint(tmp_path, monkeypatch):
    name, notebook = "/tmp/ipykernel_1/1.py", {"__name__": "__main__"}
    monkeypatch.setitem(linecache.cache, name, (len(CELL), None, CELL.splitlines(keepends=True), name))
    exec(compile(CELL, name, "exec"), notebook)
    job = {"model": {"simulator": notebook["simulate"], "statistics": ["s", "rank"]}, "prior": {"a": UNIT}}
    assert set(arrays(hpcabc.simulate(job, tmp_path / "t", simulations=600, ranks=2))[:, 2]) == {0, 1}
    assert len(hpcabc.simulate(job, tmp_path / "t", simulations=601)) == 601


def test_results_errors_and_the_log_come_back(tmp_path):
    job, options = write_job(tmp_path, table="simulations = 2000"), ("--method", "ridge", "--no-report")
    printed = cli("run", job, "--out", tmp_path / "2", "--ranks", 2, *options)
    assert printed.count("to 2 MPI ranks") == printed.count("Settled") == 1
    alone = hpcabc.run(job, tmp_path / "1", method="ridge", report=False)
    np.testing.assert_array_equal(hpcabc.load_result(tmp_path / "2")[0].draws, alone[0].draws)
    with pytest.raises(InputError, match="no reference table"):
        hpcabc.infer(tmp_path / "absent", [0], ranks=2)


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL])
def test_the_ranks_end_with_the_command_which_then_resumes(tmp_path, how):
    body = """
    if os.path.exists(__file__ + '.slow'):
        open(__file__ + '.began', 'w')
        time.sleep(100)
    return [rng.normal()]"""
    job = write_job(tmp_path, body, rest="[inference]\nranks = 2")
    (tmp_path / "model.py.slow").touch()
    with start("simulate", job, "--table", tmp_path / "t") as process:
        wait_for((tmp_path / "model.py.began").exists)
        started = [child.pid for child in psutil.Process(process.pid).children(recursive=True)]
        process.send_signal(how)
        process.communicate()
    assert process.returncode == (75 if how == signal.SIGINT else -9)
    assert len(started) > 3
    wait_until_gone(started)
    (tmp_path / "model.py.slow").unlink()
    assert_same_table(*(hpcabc.simulate(job, tmp_path / name, ranks=1) for name in "tu"))


def test_it_is_refused_under_a_launcher_and_without_mpi(tmp_path, monkeypatch):
    job = write_job(tmp_path)
    assert "Drop one" in cli("simulate", job, "--table", tmp_path / "t", "--ranks", 2, ranks=2, expect=2)
    with pytest.raises(InputError, match="'ranks' is 0"):
        hpcabc.simulate(job, tmp_path / "t", ranks=0)
    monkeypatch.setenv("PATH", "")
    monkeypatch.setattr(sys, "executable", str(tmp_path / "python"))
    with pytest.raises(InputError, match=r"pip install 'hpcabc\[mpich\]'"):
        hpcabc.simulate(job, tmp_path / "t", ranks=2)
