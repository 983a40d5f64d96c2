"""What real sites do: bind ranks, open shells in allocations, export nothing, and bring their own MPI."""

import json
import os
import pty
import re
import shlex
import subprocess
import sys
from contextlib import nullcontext

import pytest
from helpers import (
    HPCABC,
    ROOT,
    cli,
    needs_two_cores,
    open_mpi_environment,
    system_tool,
    wait_for,
    write_job,
)
from slurm_cluster import logs

import hpcabc
from hpcabc.cluster.slurm.site import choose_plugin, job_states, largest_array
from hpcabc.commands.submit import write_scripts
from hpcabc.job.loading import load_job

pytestmark = [pytest.mark.xdist_group("slurm"), needs_two_cores]
TWO_TASKS = "[inference]\nmethod = 'rejection'\nreport = false\n[slurm]\ntasks = 2\n"
NOTES_ITS_CORES = """
    time.sleep(0.02)
    if os.environ["SLURM_JOB_NAME"] != "hpcabc submit":  # which times a few rows
        open(f"{__file__}.on {sorted(os.sched_getaffinity(0))}", "w")
    return [params['x'] + rng.normal()]"""


def finished(slurm, folder):
    slurm.drain()
    assert (folder / "job-results" / "summary.json").exists(), logs(folder / "job-results")
    return logs(folder / "job-results")


def in_terminal(slurm, script, cwd):
    """What a user sees who types this in the shell of `srun -n 2 --pty bash`."""
    ours, theirs = pty.openpty()
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), theirs)
    typed = f"exec >seen.txt 2>&1; {script}; echo ended $?"
    try:
        command = ["srun", "-n2", "--nodelist=n2", "--pty", "bash", "-c", typed]
        subprocess.run(command, **streams, env=os.environ | slurm.env, cwd=cwd, timeout=200, check=True)
    finally:
        os.close(ours)
        os.close(theirs)
    return (cwd / "seen.txt").read_text()


def test_a_job_submitted_from_a_bound_step_gets_cores_of_its_own(slurm, tmp_path):
    job = write_job(tmp_path, NOTES_ITS_CORES, rest=TWO_TASKS)
    slurm("srun", "-n1", "--cpu-bind=cores", "--job-name=hpcabc submit", HPCABC, "submit", job)
    assert "share" not in finished(slurm, tmp_path)
    assert {path.name for path in tmp_path.glob("*.on *")} == {"model.py.on [0]", "model.py.on [1]"}


def test_ranks_that_share_a_core_are_told_so(slurm, tmp_path):
    job = write_job(tmp_path)
    step = ["srun", "-N1", "-n2", "--mpi=pmi2"]
    for work in (["doctor"], ["simulate", job, "--table", "t"]):
        crowded = slurm(*step, "--cpu-bind=map_cpu:0,0", HPCABC, *work, cwd=tmp_path, check=False)
        assert (crowded.returncode, crowded.stderr.count("share 1 core")) == (0, 1)
    assert "share" not in slurm(*step, HPCABC, "doctor", cwd=tmp_path, check=False).stderr


@pytest.mark.slow
def test_commands_work_in_an_interactive_shell_of_two_tasks(slurm, tmp_path):
    write_job(tmp_path, rest=TWO_TASKS)
    commands = [
        "hpcabc simulate job.toml --table t",
        "hpcabc info t",
        "hpcabc submit job.toml",
        "srun --overlap --mpi=pmi2 --cpu-bind=none hpcabc doctor",
    ]
    seen = in_terminal(slurm, " && ".join(commands), tmp_path)
    assert all(text in seen for text in ("Submitted batch job", "Ranks: 2", "ended 0")), seen
    assert hpcabc.open_table(tmp_path / "t").complete
    assert "to 2 MPI ranks" in finished(slurm, tmp_path)


def test_a_command_that_needs_no_mpi_speaks_once_under_plain_srun(slurm, tmp_path):
    table = hpcabc.simulate(write_job(tmp_path), tmp_path / "t")
    assert slurm("srun", "-n2", HPCABC, "progress", table.path) == "200"


def test_the_guides_first_recipe_runs_with_open_mpi(slurm, tmp_path):
    recipe = re.search(r"```sh\n(.*?)```", (ROOT / "docs/cluster.md").read_text(), re.DOTALL)[1]
    # The lines before these load the site's modules, and install.
    script = recipe[recipe.index("srun") :].replace("/scratch/you", shlex.quote(str(tmp_path)))
    printed = slurm("bash", "-ec", script, env=open_mpi_environment())
    assert "Open MPI" in printed
    assert "Ranks: 2" in printed


def test_a_job_whose_module_brings_open_mpi_starts_at_a_site_that_exports_nothing(slurm, tmp_path):
    system_tool("modulecmd")
    variables = open_mpi_environment() | {"SLURM_CONF": slurm.env["SLURM_CONF"], "FROM_MODULE": "1"}
    (tmp_path / "openmpi").write_text(
        "#%Module\n" + "".join(f"setenv {k} {v}\n" for k, v in variables.items())
    )
    body = "return [params['x'] + float(os.environ['FROM_MODULE']) * rng.normal()]"
    job = write_job(tmp_path, body, rest=f"{TWO_TASKS}modules = ['{tmp_path}/openmpi']")
    cli("submit", job, env=slurm.env | {"SBATCH_EXPORT": "NONE"})
    assert "to 2 MPI ranks" in finished(slurm, tmp_path)


@pytest.mark.slow
def test_a_job_without_modules_keeps_its_environment_at_such_a_site(slurm, tmp_path):
    body = "return [params['x'] + float(os.environ['FROM_SHELL']) * rng.normal()]"
    job = write_job(tmp_path, body, rest=TWO_TASKS)
    cli("submit", job, env=slurm.env | {"SBATCH_EXPORT": "NONE", "FROM_SHELL": "1"})
    assert "to 2 MPI ranks" in finished(slurm, tmp_path)


def test_the_plugin_follows_from_the_library_unless_the_job_names_one(slurm, tmp_path):
    def plugin(key="", **env):
        script = cli("submit", write_job(tmp_path, rest=TWO_TASKS + key), "--dry-run", env=slurm.env | env)
        return re.search(r"srun --mpi=(\w+)", script)[1]

    assert (plugin(), plugin(**open_mpi_environment()), plugin("mpi = 'site'")) == ("pmi2", "pmix", "site")
    older = "srun: MPI types are...\nsrun: none\nsrun: pmi2\nsrun: pmix_v3\n"
    assert choose_plugin("Open MPI v4.1.4, package: x", older) == "pmix_v3"
    with pytest.raises(
        hpcabc.InputError, match="needs srun's plugin pmix, and this site has only none, pmi2"
    ):
        choose_plugin("Open MPI v5.0.1, package: x", "MPI plugin types are...\n\tnone\n\tpmi2\n")


@pytest.mark.parametrize("through_python", [False, True])
def test_a_simulator_linked_to_open_mpi_runs_under_srun(slurm, tmp_path, through_python):
    settings = open_mpi_environment()
    library = settings.pop("MPI4PY_LIBMPI")
    code = "import os; from mpi4py import MPI; print(MPI.COMM_WORLD.size * len(os.environ['OMPI_MCA_btl']))"
    program = json.dumps(["env", f"MPI4PY_LIBMPI={library}", sys.executable, "-c", code])
    body = f"return [float(subprocess.check_output({program}))]"
    job = write_job(tmp_path, body, top="import subprocess", table="simulations = 4")
    if not through_python:
        job.write_text(job.read_text().replace('simulator = "model.py:simulate"', f"command = {program}"))
    slurm("srun", "-n2", "--mpi=pmi2", HPCABC, "simulate", job, "--table", tmp_path / "t", env=settings)
    assert list(hpcabc.open_table(tmp_path / "t").to_pandas()["s"]) == [len(settings["OMPI_MCA_btl"])] * 4


def test_an_array_may_be_as_large_as_the_site_allows(slurm, tmp_path):
    def submit(tasks, **more):
        return cli("submit", write_job(tmp_path, rest=f"[slurm]\narray = {tasks}"), "--dry-run", **more)

    assert "--array=1-50" in submit(50, env=slurm.env)
    assert "at most 50 tasks" in submit(51, env=slurm.env, expect=2)
    assert largest_array("MaxArraySize = 40001\nSchedulerParameters = max_array_tasks=5000") == 5000


@pytest.mark.parametrize(
    ("section", "asked"),
    [
        ("memory = '64G'", ["2048M", "64G"]),
        ("memory = '64G'\narray_memory = '5G'", ["5G", "64G"]),
        ("memory = '0'", ["0"]),
    ],
)
def test_an_array_task_asks_for_a_ranks_share_of_the_memory(tmp_path, section, asked):
    job = write_job(tmp_path, rest=f"[slurm]\nnodes = 2\ntasks = 64\narray = 9\nmpi = 'pmi2'\n{section}")
    assert re.findall(r"--mem=(\w+)", cli("submit", job, "--dry-run")) == asked


@pytest.mark.slow
def test_status_follows_a_job_through_the_queue(slurm, tmp_path):
    body = "time.sleep(0.1)\nreturn [rng.normal()]"
    job, out = (
        write_job(tmp_path, body, table="simulations = 10_000", rest=TWO_TASKS),
        tmp_path / "job-results",
    )

    def asked():
        return json.loads(slurm(HPCABC, "status", out, "--json"))

    number = slurm(HPCABC, "submit", job).split()[3]
    found = wait_for(lambda: (now := asked())["rows_per_second"] and now)
    assert (found["stage"], found["slurm"]) == ("simulating", {number: "RUNNING"})
    slurm("scancel", "--signal=KILL", number)
    slurm.drain()
    found = asked()
    assert (found["running"], found["rows_per_second"]) == (False, None)
    assert found["slurm"][number] != "RUNNING"


@pytest.mark.parametrize(
    ("section", "refusal"),
    [
        ("partition = 'short'", "at most 00:30:00"),
        ("partition = 'short'\ntime = '0'", "at most 00:30:00"),
        ("partition = 'short'\ntime = '31'\narray = 2", "at most 00:30:00"),
        ("partition = 'short'\ntime = '30'\nnodes = 2", "at most 1 nodes"),
        ("partition = 'short'\ntime = '30'\nmemory = '1500'", "at most 1,000M"),
        ("partition = 'single'\nnodes = 2", "at most 1 nodes"),
        ("memory = '9G'", "at most 2,000M"),
        ("tasks = 3", "at most 2 such tasks"),
        ("nodes = 2\ntasks = 3\ncpus_per_task = 2", "at most 2 such tasks"),
        ("partition = 'short'\ntime = '30'\ntasks = 2\nmemory = '1000'", None),
        ("partition = 'short,main'", None),
        ("nodes = 2\ntasks = 4\ntime = '9-0'", None),
    ],
)
def test_a_job_that_its_partition_could_never_run_is_refused(slurm, tmp_path, monkeypatch, section, refusal):
    for name, value in (slurm.env | {"SINFO_PARTITION": "single"}).items():
        monkeypatch.setenv(name, value)
    job = write_job(tmp_path, rest=f"[slurm]\nmpi = 'pmi2'\n{section}")
    with pytest.raises(hpcabc.InputError, match=refusal) if refusal else nullcontext():
        assert "pipeline.sbatch" in write_scripts(load_job(job), job, tmp_path / "out", None)


def test_the_job_file_outranks_the_shell_which_cannot_hide_the_job_either(slurm, tmp_path):
    directives = """['--hold', '--comment=$(touch ran) "x" #y', "-J 'a b'"]"""
    job = write_job(tmp_path, rest=f"[slurm]\npartition = 'main'\ntime = '45'\ndirectives = {directives}")
    shell = {"SBATCH_PARTITION": "short", "SBATCH_TIMELIMIT": "1", "SBATCH_ARRAY_INX": "1-3"}
    shell |= {"SQUEUE_PARTITION": "short", "SQUEUE_USERS": "nobody"}
    number = slurm(HPCABC, "submit", job, env=shell, cwd=tmp_path).split()[3]
    by_hand = slurm.submit(tmp_path / "job-results/pipeline.sbatch", cwd=tmp_path)
    try:
        for one in (number, by_hand):
            shown = slurm("squeue", "--noheader", f"--jobs={one}", "--format=%i|%P|%l|%j|%k")
            assert shown == f'{one}|main|45:00|a b|$(touch ran) "x" #y'
        found = json.loads(slurm(HPCABC, "status", tmp_path / "job-results", "--json", env=shell))
        assert (found["running"], found["slurm"]) == (True, {number: "PENDING (JobHeldUser)"})
    finally:
        slurm("scancel", number, by_hand)
    assert not (tmp_path / "ran").exists()
    job.write_text(job.read_text().replace("partition = 'main'", ""))
    assert "partition short allows" in cli("submit", job, env=slurm.env | shell, expect=2)


def test_a_stopped_job_is_alive_and_a_reason_is_given_whole(slurm, tmp_path, monkeypatch):
    monkeypatch.setenv("SLURM_CONF", slurm.env["SLURM_CONF"])
    stopped, requeued = jobs = [
        slurm.submit("--wrap=touch $SLURM_JOB_ID; sleep 100", cwd=tmp_path) for _ in "ab"
    ]
    try:
        wait_for(lambda: all((tmp_path / job).exists() for job in jobs))
        slurm("scancel", "--signal=STOP", stopped, check=False)  # it has no step to signal
        slurm("scontrol", "requeuehold", requeued)
        expected = {stopped: "STOPPED", requeued: "PENDING (job requeued in held state)"}
        wait_for(lambda: {job: state.words for job, state in job_states(jobs).items()} == expected, 20)
        assert all(state.is_alive for state in job_states(jobs).values())
    finally:
        slurm("scancel", "--signal=KILL", *jobs)
    slurm.drain()
    assert [state.is_alive for state in job_states(jobs).values()] == [False, False]


def test_a_job_that_went_to_another_cluster_is_followed_there(slurm, tmp_path):
    """Naming clusters needs an accounting database, so these wrappers stand in for that part."""
    for name, tail in (("sbatch", " | sed 's/$/;far/'"), ("squeue", "")):
        (tmp_path / name).write_text(
            f'#!/bin/bash\necho "$@" >> {tmp_path}/{name}.log\n'
            'for word; do [[ $word == --clusters=far ]] || kept+=("$word"); done\n'
            f'{system_tool(name)} "${{kept[@]}}"{tail}\n'
        )
        (tmp_path / name).chmod(0o755)
    path = {"PATH": f"{tmp_path}{os.pathsep}{slurm.env['PATH']}"}
    job = write_job(tmp_path, rest="[slurm]\narray = 2\ndirectives = ['--hold']")
    numbers = re.findall(r"job (\d+) on cluster far", slurm(HPCABC, "submit", job, env=path))
    found = json.loads(slurm(HPCABC, "status", tmp_path / "job-results", "--json", env=path))
    slurm("scancel", *numbers)
    assert list(found["slurm"]) == numbers and len(numbers) == 2
    assert (
        f"afterok:{numbers[0]} --kill-on-invalid-dep=yes --clusters=far"
        in (tmp_path / "sbatch.log").read_text()
    )
    assert (tmp_path / "squeue.log").read_text().count("--clusters=far") == 2


@pytest.mark.slow
def test_a_job_gets_a_gpu_that_the_login_node_lacks(slurm, tmp_path):
    job = write_job(tmp_path, top="os.environ['SLURM_JOB_GPUS']", rest=f"{TWO_TASKS}gpus = 1")
    assert "may need the GPU" in cli("submit", job, env=slurm.env)
    finished(slurm, tmp_path)
    job = write_job(tmp_path, rest="[inference]\ndevice = 'cuda:7'\n[slurm]\ngpus = 1\narray = 2")
    assert cli("submit", job, "--dry-run", env=slurm.env).count("#SBATCH --gpus=1") == 1


@pytest.mark.parametrize("option", ["--time=5", "-N 2", "exclusive", "--wrap=ls", "--mail-type=END\\nls"])
def test_directives_that_would_break_the_script_are_refused(tmp_path, option):
    with pytest.raises(hpcabc.InputError, match="directives"):
        load_job(write_job(tmp_path, rest=f'[slurm]\ndirectives = ["{option}"]'))


def test_gpus_are_a_number_with_or_without_a_kind(tmp_path):
    def read(text):
        return load_job(write_job(tmp_path, rest=f"[slurm]\ngpus = {text}")).file.slurm.gpus

    assert [read(text) for text in ("2", "'0'", "'a100:2'", "'a100:0'")] == [2, 0, "a100:2", 0]
    for text in ("''", "-1", "true", "1.5"):
        with pytest.raises(hpcabc.InputError, match="number of GPUs"):
            read(text)
