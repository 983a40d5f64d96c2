"""A table, a result or an estimator may come from anyone, so the code that it names is never run."""

import pytest
from helpers import cli

import hpcabc

CODE = """
import os
with open(os.path.join(os.path.dirname(__file__), "ran"), "a"):
    pass

def simulate(params, rng):
    return rng.normal(params["x"], 1, 3)

def summarise(data, rng):
    return {"s": sum(data) / 3}

def load():
    return [0.1, 0.5, 0.9]

def doubled(data, rng):
    return {"s": 2 * data["s"]}
"""
JOB = """
observed = "{code}:load"
model = {{ simulator = "{code}:simulate", summary = "{code}:summarise" }}
prior.x = {{ distribution = "normal", mean = 0, sd = 1 }}
table.simulations = 600
inference = {{ method = "ridge", report = false, predictive = 0 }}
choice.method = "rejection"
models = {{ a = {{}}, b = {{}} }}
"""


@pytest.mark.slow
def test_only_a_job_or_a_flag_runs_code(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (code := tmp_path / "named.py").write_text(CODE)
    (tmp_path / "job.toml").write_text(JOB.format(code=code))
    cli("run", "job.toml", "--out", "out")
    table, other = "out/scenarios/a/round-1.zarr", "out/scenarios/b/round-1.zarr"
    cli("transform", table, "--summary", f"{code}:doubled", "--table", "doubled")
    (ran := tmp_path / "ran").unlink()

    # This process has never loaded the file, so any use of it would leave the mark.
    for source in (table, "doubled"):
        hpcabc.infer(source, [0.5], f"{len(source)}", method="ridge", derive="y=2 * x", report=False)
        hpcabc.validate(source, method="ridge", count=10)
    hpcabc.choose({"a": table, "b": other}, [0.5], method="rejection")
    hpcabc.transform("doubled", lambda data, rng: data, "again")
    hpcabc.train(table, "estimator", budget=0.02)
    hpcabc.load_estimator("estimator").sample([0.5], 10)
    hpcabc.infer("estimator", [0.5], "estimated", report=False)
    hpcabc.report("out", derive="y=2 * x")
    for arguments in (
        ("info", "doubled"),
        ("verify", table),
        ("status", "out"),
        ("export", table, "--out", "t.csv"),
    ):
        cli(*arguments)
    assert not ran.exists()
    hpcabc.predict("out", "job.toml", draws=5)
    assert ran.exists()
