"""`hpcabc plan`, against what the job then takes."""

import json
import tomllib
from dataclasses import replace

import numpy as np
import pytest
from helpers import cli, snapshot, wait_until_gone, write_job

import hpcabc
from hpcabc.commands.fit_costs import FitCost
from hpcabc.commands.plan import overrun_warning
from hpcabc.job.loading import load_job
from hpcabc.job.options import InferenceOptions

SLEEPS = "time.sleep(0.05)\nreturn [rng.normal()]"


def planned(job, seconds=0.3):
    return json.loads(cli("plan", job, "--seconds", seconds, "--json"))


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("statistic", ["rng.normal(params['x'])", "np.sign(params['x'])"])
def test_disk_and_files_are_those_of_the_table(tmp_path, statistic, dtype):
    table = f"simulations = 400_000\ndtype = '{dtype}'"
    job = write_job(tmp_path, f"return {statistic}[:, None]", model="batched = true", table=table)
    costs = planned(job)
    made = list(hpcabc.simulate(job, tmp_path / "t").path.rglob("*"))
    size = sum(path.stat().st_size for path in made if path.is_file())
    assert costs["disk_bytes"] == pytest.approx(size, rel=0.1)
    assert costs["files"] == pytest.approx(len(made), rel=0.1)


def test_core_time_counts_every_round_and_thread(tmp_path):
    rest = "[inference]\nrounds = 3\n[slurm]\ntasks = 10\ncpus_per_task = 4"
    costs = planned(write_job(tmp_path, SLEEPS, table="simulations = 1000", rest=rest))
    assert (costs["rows"], costs["ranks"]) == (3000, 10)
    assert costs["core_seconds"] >= 3000 * 0.05 * 4
    assert costs["wall_seconds"] == pytest.approx(costs["core_seconds"] / 40 + costs["fit_seconds"])


def test_a_job_of_one_batch_is_timed_on_later_batches_that_are_warm(tmp_path):
    body = "return rng.normal(params['x'])[:, None]"
    costs = planned(write_job(tmp_path, body, model="batched = true", table="simulations = 100"), seconds=5)
    assert costs["timed_rows"] > costs["rows"]


def test_memory_includes_the_simulators(tmp_path):
    assert planned(write_job(tmp_path, top="held = np.ones(40_000_000)"))["rank_memory_bytes"] > 320e6


def test_the_suggested_section_is_enough_for_the_job(tmp_path):
    job = write_job(tmp_path, SLEEPS, table="simulations = 30_000_000")
    before = snapshot(tmp_path)
    section = "[slurm]" + cli("plan", job, "--seconds", 0.3).split("[slurm]")[1]
    assert {path: kept for path, kept in snapshot(tmp_path).items() if path.suffix != ".pyc"} == before
    slurm = tomllib.loads(section)["slurm"]
    assert slurm["tasks"] * np.dot([*map(int, slurm["time"].split(":"))], [3600, 60, 1]) > 30e6 * 0.05
    job.write_text(job.read_text() + section + "mpi = 'pmi2'\n")
    assert "Warning" not in cli("submit", job, "--dry-run")


def test_submit_warns_of_a_job_that_cannot_finish(tmp_path):
    slurm = "[slurm]\ntasks = 2\ntime = '10:00'\nmax_requeues = 2\nmpi = 'pmi2'"
    printed = cli(
        "submit", write_job(tmp_path, SLEEPS, table="simulations = 100_000", rest=slurm), "--dry-run"
    )
    assert "has 30 minutes with all its requeues" in printed
    assert "#SBATCH" in printed


def test_rows_that_are_there_count_once(tmp_path):
    body = "time.sleep(0.5 * os.path.exists(__file__ + '.slow'))\nreturn [rng.normal()]"
    slurm = "[slurm]\ntime = '1:00'\nmax_requeues = 0"
    job, table = write_job(tmp_path, body, table="simulations = 1000", rest=slurm), tmp_path / "round-1.zarr"
    hpcabc.simulate(job, table, simulations=500)
    (tmp_path / "model.py.slow").touch()
    assert overrun_warning(load_job(job), tmp_path, tmp_path / "." / table.name).kind == "too_little_time"


def test_a_row_that_never_ends_gives_lower_bounds(tmp_path):
    body = "open(__file__ + '.pid', 'w').write(str(os.getpid()))\ntime.sleep(1000)"
    assert "lower bounds" in cli("plan", write_job(tmp_path, body), "--seconds", 0.05)
    wait_until_gone([int((tmp_path / "model.py.pid").read_text())])


def test_a_job_without_a_size_is_refused(tmp_path):
    assert "add simulations to [table]" in cli("plan", write_job(tmp_path, table=""), expect=2)


def test_a_fit_is_foreseen_to_cost_more_in_each_direction_in_which_it_grows():
    small = FitCost(3000, 3, 50, 0, 1, InferenceOptions())
    for more in ({"rows": 1e5}, {"parameters": 30}, {"statistics": 5000}, {"record_values": 200}):
        large = replace(small, **more)
        assert small.seconds() < large.seconds() <= large.seconds(longest=True)
        assert small.memory_bytes < large.memory_bytes
    plain = replace(small, options=InferenceOptions(method="loclinear"))
    assert (plain.useful_ranks, replace(plain, observations=300).useful_ranks) == (1, 300)
