"""The simulator's process is the user's, and so is the caller's."""

import subprocess
import sys
from dataclasses import dataclass, replace
from types import ModuleType

import numpy as np
import pandas as pd
import pytest
from helpers import UNIT, arrays, assert_same_table, cli, write_job

import hpcabc
from hpcabc import InputError
from hpcabc.table.table import Table
from hpcabc.table.writing import merge

POOL = """
with multiprocessing.get_context({method!r}).Pool(2) as pool:
    return [sum(pool.map(square, rng.normal(params['x'], 1, 4).tolist()))]
"""


@pytest.mark.parametrize(("method", "rows"), [("fork", 100), ("spawn", 1)])
def test_a_simulator_may_use_a_pool(tmp_path, method, rows):
    top = "import multiprocessing\ndef square(x):\n    return x * x"
    job = write_job(tmp_path, POOL.format(method=method), top=top, table=f"simulations = {rows}")
    assert "Traceback" not in cli("simulate", job, "--table", tmp_path / "t")
    assert (arrays(tmp_path / "t")[:, 1] > 0).all()


CALLER = """
import ctypes, random, signal, sys
import numpy as np, torch
from numcodecs import blosc
import hpcabc

def state():
    return [
        [signal.getsignal(number) for number in range(1, 32)], list(sys.path), blosc.use_threads,
        torch.get_num_threads(), torch.get_default_dtype(), torch.is_grad_enabled(),
        torch.get_rng_state().tolist(),
        random.getstate(), np.random.get_state()[1].tolist(), {"model", "helper"} & set(sys.modules),
    ]

blosc.use_threads = True
before = state()
result = hpcabc.run("job.toml", "out", budget=0.1, report=False)
assert state() == before, [place for place, (a, b) in enumerate(zip(state(), before)) if a != b]
assert not result[0].warnings, result[0].warnings
assert abs(result[0].estimates()["x"]["mean"] - 0.25) < 0.12  # four standard errors
"""


def test_a_simulator_may_set_torch_up_its_own_way_and_the_caller_is_left_as_it_was(tmp_path):
    top = "import torch, helper\ntorch.set_default_dtype(torch.float64)\n"
    top += "torch.set_grad_enabled(False)\nrandom.seed(1)"
    write_job(
        tmp_path / "job", "return [params['x'] + torch.randn(1).item()]", top=top, table="simulations = 1000"
    )
    (tmp_path / "job" / "helper.py").touch()
    subprocess.run([sys.executable, "-P", "-c", CALLER], cwd=tmp_path / "job", check=True)


def test_two_jobs_each_get_their_own_helper_and_the_caller_keeps_its_own(tmp_path, monkeypatch):
    (mine := ModuleType("helper")).__file__ = str(tmp_path / "helper.py")
    monkeypatch.setitem(sys.modules, "helper", mine)
    for offset in (0, 1000):
        job = write_job(
            tmp_path / str(offset), "import helper\nreturn [helper.OFFSET]", table="simulations = 3"
        )
        (job.parent / "helper.py").write_text(f"OFFSET = {offset}")
        assert (arrays(hpcabc.simulate(job, job.parent / "t"))[:, 1] == offset).all()
    assert sys.modules["helper"] is mine


def job_of(simulator, seed=0):
    return {"seed": seed, "model": {"simulator": simulator, "statistics": ["s"]}, "prior": {"a": UNIT}}


@dataclass
class Settings:
    offset: float

    def __call__(self, params, rng):
        return [rng.normal(self.offset)]


@pytest.mark.parametrize(
    "hold",
    [
        lambda value: {"deep": {"offset": value}},
        lambda value: [1, [value]],
        lambda value: {value},
        lambda value: np.float32(value),
        lambda value: pd.DataFrame({"a": [*range(99), value, *range(99)]}),
        lambda value: dict.fromkeys(range(500), value),
        Settings,
    ],
)
def test_plain_data_that_a_function_reads_are_in_its_fingerprint(tmp_path, hold):
    def simulate(params, rng):
        return [rng.normal(len(str(data))) for _ in range(1)]

    data = hold(0)
    hpcabc.simulate(job_of(simulate), tmp_path / "t", simulations=3)
    data = hold(0)
    hpcabc.simulate(job_of(simulate), tmp_path / "t", simulations=4)
    data = hold(1000)
    with pytest.raises(InputError, match=r"simulator changed since \(simulator.data"):
        hpcabc.simulate(job_of(simulate), tmp_path / "t", simulations=5)


def test_a_callable_objects_data_are_too(tmp_path):
    hpcabc.simulate(job_of(Settings(0)), tmp_path / "t", simulations=3)
    with pytest.raises(InputError, match=r"simulator\.offset"):
        hpcabc.simulate(job_of(Settings(1)), tmp_path / "t", simulations=5)


def test_state_that_the_simulator_changes_causes_no_refusal_but_a_setting_beside_it_does(tmp_path):
    calls, seen, cache, state = 0, [], {}, {"offset": 0, "calls": 0}

    def simulate(params, rng):
        nonlocal calls
        calls, state["calls"] = calls + 1, calls
        seen.append(cache.setdefault(params["a"], 1))
        return [rng.normal(state["offset"])]

    for rows in (3, 6):
        hpcabc.simulate(job_of(simulate), tmp_path / "t", simulations=rows)
    hpcabc.simulate(job_of(simulate, seed=1), tmp_path / "u", simulations=3)
    merge([tmp_path / "t", tmp_path / "u"], tmp_path / "both")
    assert len(hpcabc.simulate(job_of(simulate), tmp_path / "both", simulations=12)) == 12
    state["offset"] = 1
    with pytest.raises(InputError, match=r"state\['offset'\]"):
        hpcabc.simulate(job_of(simulate), tmp_path / "t", simulations=9)


def test_a_table_that_has_only_the_whole_fingerprint_is_still_extended(tmp_path):
    job = job_of(lambda params, rng: [rng.normal()])
    table = Table(hpcabc.simulate(job, tmp_path / "t", simulations=3))
    table.store.replace_header(replace(table.header, simulator_parts=None))
    assert_same_table(*(hpcabc.simulate(job, tmp_path / name, simulations=6) for name in "tu"))
