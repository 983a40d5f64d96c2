import signal
import sys

import numpy as np
import pytest
from helpers import UNIT, arrays, assert_same_table, cli, start, wait_for, wait_until_gone, write_job

import hpcabc
from hpcabc import InputError

LOOP = """
import json, os, random, sys, time
with open(os.path.dirname(__file__) + "/pids", "a") as file:
    print(os.getpid(), file=file)
{top}
for line in sys.stdin:
    request = json.loads(line)
    random.seed(request["seed"])
    x = request["params"]["x"]
    {body}
"""
ANSWER = "print(json.dumps([random.gauss(x, 1)]), flush=True)"


def program_job(folder, body=ANSWER, top="", command='["python", "loop.py"]', model="", rows=200):
    path = write_job(folder, model=f"persistent = true\n{model}", table=f"simulations = {rows}")
    path.write_text(path.read_text().replace('simulator = "model.py:simulate"', f"command = {command}"))
    (folder / "loop.py").write_text(LOOP.format(top=top, body=body))
    return path


def pids(folder):
    return list(map(int, (folder / "pids").read_text().split())) if (folder / "pids").exists() else []


def test_it_starts_once_however_slowly_and_gives_the_same_rows_on_two_ranks(tmp_path):
    job = program_job(tmp_path, top="print('a banner'); time.sleep(1.5)", model="timeout = 1")
    assert not list(hpcabc.simulate(job, tmp_path / "1").failures())
    assert len(pids(tmp_path)) == 1
    cli("simulate", job, "--table", tmp_path / "2", ranks=2)
    assert_same_table(tmp_path / "1", tmp_path / "2")
    wait_until_gone(pids(tmp_path))


def test_failures_cost_only_their_own_rows(tmp_path):
    body = f"""if x > 1: print(json.dumps({{"error": "too large"}}), flush=True)
    elif x < -1.5: time.sleep(60)
    elif x < -1: sys.exit("crashed")
    else: {ANSWER}"""
    table = hpcabc.simulate(program_job(tmp_path, body, model="timeout = 1", rows=30), tmp_path / "t")
    reasons = dict(table.failures())
    assert sorted(reasons) == np.flatnonzero(np.abs(arrays(table)[:, 0]) > 1).tolist()
    assert set(reasons.values()) == {
        "too large",
        "time-out after 1 s",
        "the program exited with code 1: crashed",
    }


@pytest.mark.parametrize(
    ("body", "message"),
    [("print([x])", "does not flush"), (f"print('[1]'); {ANSWER}", "more lines of JSON")],
)
def test_a_program_that_breaks_the_protocol_is_told_how(tmp_path, monkeypatch, body, message):
    monkeypatch.delenv("PYTHONUNBUFFERED", raising=False)
    with pytest.raises(InputError, match=message):
        hpcabc.simulate(program_job(tmp_path, body), tmp_path / "t")


def test_a_line_that_is_no_json_is_shown(tmp_path):
    job = program_job(tmp_path, "print('s = 3', flush=True)", model="give_up_after = 1")
    with pytest.raises(hpcabc.HpcabcError, match="no line of JSON, only: s = 3"):
        hpcabc.simulate(job, tmp_path / "t")


@pytest.mark.parametrize("relay", ["", "cat | "])
def test_a_slow_program_is_not_taken_for_one_that_does_not_flush(tmp_path, relay):
    command = f'["sh", "-c", "{relay}{sys.executable} {tmp_path}/loop.py"]'
    body = f"time.sleep(2.2 * (random.random() < 0.05)); {ANSWER}"
    assert not list(
        hpcabc.simulate(program_job(tmp_path, body, command=command, rows=30), tmp_path / "t").failures()
    )


@pytest.mark.parametrize("persistent", ["true", "false"])
@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGTERM])
def test_no_program_outlives_the_job_even_behind_a_script(tmp_path, persistent, how):
    command = f'["sh", "-c", "{sys.executable} {tmp_path}/loop.py; true"]'
    job = program_job(tmp_path, top="time.sleep(100)", command=command)
    job.write_text(job.read_text().replace("persistent = true", f"persistent = {persistent}"))
    with start("simulate", job, "--table", tmp_path / "t") as process:
        wait_for(lambda: pids(tmp_path))
        process.send_signal(how)
        process.communicate()
    assert process.returncode == (75 if how == signal.SIGTERM else -9)
    wait_until_gone(pids(tmp_path))


def test_a_parameter_cannot_be_filled_into_its_command(tmp_path):
    model = {"command": ["echo", "{a}"], "persistent": True, "statistics": ["s"]}
    with pytest.raises(InputError, match="starts only once"):
        hpcabc.simulate({"model": model, "prior": {"a": UNIT}}, tmp_path / "t", simulations=1)
