"""`hpcabc status`, at each stage of a run."""

import json
import shutil
import signal

import numpy as np
from helpers import arrays, cli, start, wait_for, write_job

import hpcabc
from hpcabc.commands.status import status

FAILS_AT_TIMES = """
    time.sleep(float(os.environ.get("ROW_SECONDS", 0)))
    if params['x'] > 1.5:
        raise ValueError("too large")
    return [params['x'] + rng.normal()]"""


def asked(folder):
    return json.loads(cli("status", folder, "--json"))


def test_a_table_is_followed_from_its_first_rows_to_its_last(tmp_path, monkeypatch):
    job, table = write_job(tmp_path, FAILS_AT_TIMES, table="simulations = 5000"), tmp_path / "t"
    monkeypatch.setenv("ROW_SECONDS", "0.02")
    running = start("simulate", job, "--table", table)
    wait_for(lambda: (table / "zarr.json").exists() and status(table).rows_failed)
    found = asked(table)
    running.send_signal(signal.SIGUSR1)
    running.communicate()
    assert (found["stage"], found["rows_wanted"], found["running"]) == ("simulating", 5000, True)
    assert 0 < found["rows_per_second"] <= 50
    assert found["seconds_left"] == (5000 - found["rows_done"]) / found["rows_per_second"]

    assert "No job is at work on it" in cli("status", table)
    stopped = asked(table)
    assert (stopped["rows_done"], stopped["seconds_left"]) == (hpcabc.open_table(table).finished, None)

    monkeypatch.delenv("ROW_SECONDS")
    failed = np.isnan(arrays(hpcabc.simulate(job, table).path)[:, 1])
    assert stopped["rows_failed"] == failed[: stopped["rows_done"]].sum()
    for name in ("parameters", "statistics"):
        shutil.rmtree(table / name / "c")  # so that no block can be read
    found = asked(table)
    assert (found["stage"], found["rows_done"], found["rows_failed"]) == ("done", 5000, failed.sum())


def test_a_run_is_in_its_latest_round(tmp_path):
    job, out = write_job(tmp_path, table="simulations = 1000"), tmp_path / "out"
    first = hpcabc.simulate(job, tmp_path / "elsewhere").path
    hpcabc.run(job, out, table=first, method="loclinear", rounds=2, report=False)
    found = asked(out)
    assert (found["stage"], found["round"], found["rows_done"]) == ("done", 2, 1000)
    (out / "summary.json").unlink()
    assert "Round 2: fitting" in cli("status", out)
    shutil.rmtree(out / "round-2.zarr")
    assert "Round 1: fitting" in cli("status", out)


def test_another_folder_is_refused(tmp_path):
    assert "neither a table nor" in cli("status", tmp_path, expect=2)
