import os
import shutil
import signal
import tempfile
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from helpers import batched_job, cli, normal_model
from sbibm_tasks import job_for

import hpcabc
from hpcabc import HpcabcError, Stopped
from hpcabc.cluster import executor
from hpcabc.cluster.cores import Cores
from hpcabc.cluster.local import on_local_ranks
from hpcabc.densities.training import Training
from hpcabc.fitting import dealing
from hpcabc.results.output import Checkpoints

QUICK = {"method": "likelihood", "budget": 0.05, "report": False}


@pytest.fixture
def table(tmp_path):
    return hpcabc.simulate(batched_job(simulations=3000), tmp_path / "t").path


@pytest.fixture
def ran(monkeypatch):
    """The tasks that this process ran."""
    tasks = []
    run = Training.__call__
    monkeypatch.setattr(Training, "__call__", lambda task: tasks.append(task) or run(task))
    return tasks


def forget(table):
    for path in table.rglob("*.learned"):
        path.unlink()


@pytest.mark.slow
def test_the_draws_are_the_same_on_one_core_on_two_and_on_three_ranks(table, tmp_path, monkeypatch, ran):
    alone = hpcabc.infer(table, [1], **QUICK)[0].draws
    assert len(ran) == 4
    forget(table)
    monkeypatch.setattr(dealing, "_WORTH_A_PROCESS", 0)
    monkeypatch.setattr(executor, "usable_cores", lambda: 2)
    np.testing.assert_array_equal(hpcabc.infer(table, [1], **QUICK)[0].draws, alone)
    assert len(ran) == 4 + 2
    forget(table)
    (tmp_path / "o.csv").write_text("s\n1\n")
    arguments = "--method", "likelihood", "--budget", 0.05, "--no-report"
    cli("infer", table, "--observed", tmp_path / "o.csv", "--out", tmp_path / "out", *arguments, ranks=3)
    np.testing.assert_array_equal(hpcabc.load_result(tmp_path / "out")[0].draws, alone)


@pytest.mark.parametrize("method", ["likelihood", "auto"])
@pytest.mark.slow
def test_the_next_observation_starts_from_what_was_learned_with_the_same_result(table, tmp_path, ran, method):
    fresh, options = shutil.copytree(table, tmp_path / "copy"), QUICK | {"method": method}
    hpcabc.infer(table, [0], **options)
    ran.clear()
    cached = hpcabc.infer(table, [1], **options)[0].draws
    assert all(len(task.examples.weights) < 3000 for task in ran)  # only fits near this observation
    np.testing.assert_array_equal(cached, hpcabc.infer(fresh, [1], **options)[0].draws)
    for path in table.rglob("*.learned"):
        path.write_bytes(path.read_bytes()[:-40])
    np.testing.assert_array_equal(cached, hpcabc.infer(table, [1], **options)[0].draws)


def test_a_stopped_fit_resumes_from_its_finished_tasks(tmp_path, monkeypatch):
    rows, runs, run = normal_model(3000), [], Training.__call__

    def stopped_in_the_third(task):
        runs.append(task)
        if len(runs) == 3:
            raise Stopped("a test")
        return run(task)

    unbroken = hpcabc.infer(rows, [1], **QUICK)[0].draws
    monkeypatch.setattr(Training, "__call__", stopped_in_the_third)
    with pytest.raises(Stopped):
        hpcabc.infer(rows, [1], out=tmp_path, **QUICK)
    np.testing.assert_array_equal(hpcabc.infer(rows, [1], out=tmp_path, **QUICK)[0].draws, unbroken)
    assert len(runs) == 5


def test_a_helper_that_is_killed_gives_a_message():
    def die_in_a_child(parent):
        if os.getpid() != parent:
            os.kill(os.getpid(), signal.SIGKILL)

    with pytest.raises(HpcabcError, match=r"ended by signal 9.*Finished work is kept"):
        Cores().map(die_in_a_child, [os.getpid()] * 2, 2)


@dataclass(frozen=True)
class Noted:
    """A task that leaves a file each time it is run."""

    folder: str
    name: str
    steps = 1

    def __call__(self):
        tempfile.mkstemp(prefix=f"{self.name} ", dir=self.folder)
        return [self.name, os.getpid()]


def work_with_expectations(folder, _executor):
    run = dealing.TaskRunner(Checkpoints())
    works = {
        name: lambda run, name=name, size=size: run([Noted(folder, name * at) for at in range(1, size + 1)])
        for name, size in {"a": 2, "b": 4, "c": 2, "d": 1}.items()
    }
    run.expect(works["b"], works["c"], works["d"])
    first = works["a"](run)
    begun = sorted(path.name.split()[0] for path in Path(folder).iterdir())
    return begun, first + works["c"](run) + works["b"](run)


@pytest.mark.parametrize(("ranks", "early"), [(1, []), (5, ["c", "cc", "d"])])
def test_idle_ranks_start_on_expected_work_that_they_can_take_whole(tmp_path, ranks, early):
    work = partial(work_with_expectations, str(tmp_path))
    begun, results = on_local_ranks(work, ranks) if ranks > 1 else executor.lead(work)
    assert begun == ["a", "aa", *early]
    assert [name for name, _ in results] == ["a", "aa", "c", "cc", "b", "bb", "bbb", "bbbb"]
    assert len({process for _, process in results[:4]}) == min(ranks, 4)
    assert len([*tmp_path.iterdir()]) == 8 + early.count("d")


@pytest.mark.long
def test_auto_draws_the_same_with_ranks_to_spare(tmp_path):
    table = hpcabc.simulate(job_for("two_moons", 3000), tmp_path / "t").path
    options = {"budget": 0.1, "report": False}
    alone = hpcabc.infer(shutil.copytree(table, tmp_path / "copy"), [0, 0], **options)[0]
    np.testing.assert_array_equal(hpcabc.infer(table, [0, 0], ranks=3, **options)[0].draws, alone.draws)
