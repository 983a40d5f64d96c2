"""Rank 0 runs ordinary code, and the other ranks serve it."""

import ast
import json
import subprocess
import sys

import pytest
from helpers import MPIEXEC, ROOT

PROGRAM = """
import json, os, sys
import numpy as np
import hpcabc
from hpcabc.cluster.executor import lead

def rank(_):
    return int(os.environ.get("PMI_RANK", 0))

def refuse_one(item):
    if item == 37:
        raise hpcabc.InputError("not 37")

def nested(_):
    return lead(lambda executor: (executor.size, executor.map(rank, range(2))))

def work(executor):
    found = {"ranks": executor.map(rank, range(5)), "nested": executor.map(nested, range(2)), "steps": []}
    try:
        executor.map(refuse_one, range(1000), found["steps"].append)
    except hpcabc.InputError as error:
        found["refusal"] = str(error)
    tasks = [lambda item=item: item**2 for item in range(100)]
    return found | {"squares": executor.map(lambda task: task(), tasks, found["steps"].append)}

found = lead(work)
try:
    hpcabc.infer("absent", [0])
except hpcabc.InputError as error:
    found["error"] = str(error)
x = np.linspace(0, 1, 500)
found["draws"] = hpcabc.infer((x, x), [[0.2], [0.7]], method="rejection")[1].draws.tolist()
with open(f"{rank(None)}.json", "w") as file:
    json.dump(found, file)
"""


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_tasks_are_dealt_in_turn_and_every_rank_gets_the_result_or_the_error(tmp_path, ranks):
    (tmp_path / "program.py").write_text(PROGRAM)
    subprocess.run([MPIEXEC, "-n", str(ranks), sys.executable, "program.py"], cwd=tmp_path, check=True)
    first, *others = (json.loads((tmp_path / f"{rank}.json").read_text()) for rank in range(ranks))
    assert others == [first] * (ranks - 1)
    assert first["ranks"] == [item % ranks for item in range(5)]
    assert first["nested"] == [[1, [item % ranks] * 2] for item in range(2)]
    assert first["refusal"] == "not 37"
    assert first["squares"] == [item**2 for item in range(100)]
    assert 100 <= sum(first["steps"]) <= 137  # the work ended at the refusal
    assert "no reference table at absent" in first["error"]


def test_a_rank_0_that_exits_does_not_leave_the_others_waiting():
    program = "import sys; from hpcabc.cluster.executor import lead; lead(lambda _: sys.exit('gone'))"
    done = subprocess.run(
        [MPIEXEC, "-n", "2", sys.executable, "-c", program], capture_output=True, timeout=100
    )
    assert done.returncode == 1


def test_nothing_outside_cluster_asks_which_rank_it_is_on():
    """The import rules keep out MPI and `World`. This finds the ways around them."""
    telling = {"is_root", "_world", "ordering", "Get_rank", "rank_environment", "PMI_RANK", "SLURM_PROCID"}

    def asks(path):
        nodes = list(ast.walk(ast.parse(path.read_text())))
        words = {getattr(node, key, None) for node in nodes for key in ("attr", "id", "name", "value")}
        return bool(words & telling) or any(getattr(node, "attr", None) == "rank" for node in nodes)

    asking = {
        path.relative_to(ROOT / "hpcabc").parts[0] for path in (ROOT / "hpcabc").rglob("*.py") if asks(path)
    }
    assert asking == {"cluster"}
