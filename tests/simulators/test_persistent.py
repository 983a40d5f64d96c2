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


OWN_X = 'print(json.dumps({"s": x}), flush=True)'
LATE_LINES = {
    "an error and then an answer": f"""if x > 1.5: print('{{"error": "large"}}', flush=True)
    time.sleep(0.02); {OWN_X}""",
    "a second answer": f"""time.sleep(0.01); {OWN_X}
    if x > 1.5: time.sleep(0.02); {OWN_X}""",
    "progress": f"""if x > 1.5: print([50], flush=True)
    time.sleep(0.02); {OWN_X}""",
    "before a crash": f"""if x > 1.5: print([50], flush=True)
    if x < -1.5: sys.exit(1)
    time.sleep(0.02); {OWN_X}""",
}
PIPELINES = ["{}", "cat | {}", "{} | cat"]


def piped(folder, pipeline):
    return f'["sh", "-c", "{pipeline.format(f"{sys.executable} {folder}/loop.py")}"]'


@pytest.mark.parametrize("pipeline", PIPELINES)
@pytest.mark.parametrize("body", LATE_LINES.values(), ids=LATE_LINES)
def test_no_row_holds_the_answer_to_another(tmp_path, body, pipeline):
    job = program_job(tmp_path, body, command=piped(tmp_path, pipeline), rows=60, model="timeout = 2")
    with pytest.raises(InputError, match="cannot be matched to rows"):
        hpcabc.simulate(job, tmp_path / "t")
    table = hpcabc.open_table(tmp_path / "t")
    stored = table.to_pandas(partial=True).dropna() if table.finished else {"x": [], "s": []}
    np.testing.assert_array_equal(stored["x"], stored["s"])


SOUND = {
    "a banner in JSON": {"top": "print('[1]', flush=True)"},
    "a log in JSON": {"body": f"""print('{{"step": 1}}', flush=True); {OWN_X}"""},
    "a summary at its end": {"top": """import atexit; atexit.register(print, '{"rows": 1}')"""},
    "its own key named seed": {"body": 'print(json.dumps({"s": x, "seed": 1}), flush=True)'},
    "work after the answer": {"body": f"{OWN_X}; time.sleep(0.005)"},
    "an exit after some rows": {"body": f"{OWN_X}\n    if x > 1.5: break"},
    "a line for each read": {"top": "sys.stdin = iter(lambda: os.read(0, 9999), b'')"},
}


@pytest.mark.parametrize("program", SOUND.values(), ids=SOUND)
def test_a_sound_program_is_not_refused(tmp_path, program):
    rows = arrays(hpcabc.simulate(program_job(tmp_path, **{"body": OWN_X, **program}), tmp_path / "t"))
    np.testing.assert_array_equal(rows[:, 0], rows[:, 1])


@pytest.mark.parametrize(
    ("answer", "starts_once"),
    [("[x]", True), ('{"s": round(x), "seed": request["seed"]}', True), ("[round(x)]", False)],
)
def test_one_that_reads_ahead_starts_again_only_if_its_answers_do_not_tell(tmp_path, answer, starts_once):
    body, command = f"print(json.dumps({answer}), flush=True)", piped(tmp_path, "cat | {}")
    rows = arrays(hpcabc.simulate(program_job(tmp_path, body, "time.sleep(0.2)", command), tmp_path / "t"))
    np.testing.assert_array_equal(np.round(rows[:, 0]), np.round(rows[:, 1]))
    assert (len(pids(tmp_path)) == 1) == starts_once


def test_its_input_ends_after_a_whole_line(tmp_path):
    job = program_job(tmp_path, f"{ANSWER}\nopen(__file__ + '.ended', 'w')")
    hpcabc.simulate(job, tmp_path / "t")
    assert (tmp_path / "loop.py.ended").exists()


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
