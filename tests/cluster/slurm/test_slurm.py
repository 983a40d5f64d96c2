import json
import subprocess
import sys

import pytest
from helpers import BIN, HPCABC, MPIEXEC, ROOT, assert_same_table, cli, summary, wait_for, write_job
from slurm_cluster import logs

import hpcabc
from hpcabc.cluster.slurm.scripts import ready_scripts, script_options, time_limit_seconds
from hpcabc.commands.submit import write_scripts
from hpcabc.job.loading import load_job
from hpcabc.job.schema import SlurmSection

pytestmark = pytest.mark.xdist_group("slurm")
SCRIPTS = ROOT / "slurm"
INFERENCE = "[inference]\nmethod = 'loclinear'\nrounds = 2\nreport = false\n"
# Each start of the job stalls at its 50th row, until it is signalled.
STALLS = """
    calls.append(1)
    first_start = os.environ.get('SLURM_RESTART_COUNT', '0') == '0'
    if first_start and len(calls) >= int(os.environ.get('STALL_AT', 10**9)):
        open(__file__ + '.stalled' + os.environ['SLURM_PROCID'], 'w')
        time.sleep(600)
    return [params['x'] + rng.normal()]"""


def test_the_ready_scripts_come_from_the_template_and_pass_shellcheck():
    assert {path.name: path.read_text() for path in SCRIPTS.glob("*.sbatch")} == ready_scripts(
        SlurmSection().model_dump()
    )
    subprocess.run([BIN / "shellcheck", *SCRIPTS.glob("*.sbatch")], check=True)


def test_slurms_time_formats():
    assert list(map(time_limit_seconds, ["5", "5:30", "1:00:10", "2-3", "1-0:30"])) == [
        300,
        330,
        3610,
        183_600,
        88_200,
    ]


def test_dry_run_quotes_users_text_and_refuses_line_breaks(tmp_path):
    section = "[slurm]\ntime = '2-00:00:00'\naccount = 'my \"lab\"'\nmodules = ['mpi/4; echo $HOME']"
    job = write_job(tmp_path / "it's here", rest=section)
    script = cli("submit", job, "--dry-run")
    assert all(
        line in script
        for line in ("module load 'mpi/4; echo $HOME'", '--account="my \\"lab\\""', "--time=2-00:00:00")
    )
    subprocess.run([BIN / "shellcheck", "--severity=warning", "-"], input=script, text=True, check=True)
    assert not (job.parent / "job-results").exists()
    assert "one line" in cli(
        "submit", write_job(tmp_path, rest='[slurm]\npartition = "a\\necho b"'), "--dry-run", expect=2
    )


def test_launchers(slurm, tmp_path):
    plain = slurm(
        "srun", "-N2", HPCABC, "simulate", write_job(tmp_path), "--table", tmp_path / "t", check=False
    )
    assert plain.returncode == 2
    assert plain.stderr.count("srun --mpi=pmi2") == 1
    assert not (tmp_path / "t").exists()
    assert "Ranks: 2" in slurm("srun", "-N2", "--mpi=pmi2", HPCABC, "doctor", cwd=tmp_path)
    slurm.submit(
        "-N1",
        "-n2",
        "--wrap",
        f"{MPIEXEC} -launcher fork -hosts 127.0.0.1 -n 2 {HPCABC} doctor; {HPCABC} doctor",
        cwd=tmp_path,
    )
    slurm.drain()
    assert "Ranks: 2" in logs(tmp_path)
    assert "Ranks: 1" in logs(tmp_path)


def test_ranks_connect_across_nodes_whatever_their_heap_holds(slurm):
    program = """
import os
from hpcabc.cluster.connecting import connect
leftovers = [b"x" * 60_000 for _ in range(400)]
del leftovers[::2]
if found := connect().gather("MPIR_CVAR_CH4_NETMOD" in os.environ):
    print(found)"""
    printed = slurm("srun", "-N2", "--mpi=pmi2", "--kill-on-bad-exit=1", sys.executable, "-c", program)
    assert printed.strip() == "[False, False]"


@pytest.mark.parametrize("during_start", [False, True])
@pytest.mark.slow
def test_a_job_killed_outright_starts_again_on_the_same_node(slurm, tmp_path, during_start):
    (tmp_path / "ranks.py").write_text(f"""
import os
from hpcabc.cluster.connecting import connect
if {during_start} and "SLURM_RESTART_COUNT" not in os.environ:
    import hpcabc.cluster.connecting
    hpcabc.cluster.connecting.unlink_mpich_memory = lambda: None  # as if the kill came just before it
world = connect()
if world.is_root:
    print("connected", world.size, os.environ["PMI_JOBID"], flush=True)
world.meet()
if "SLURM_RESTART_COUNT" not in os.environ:
    os.kill(os.getpid(), 9)""")
    step = f"timeout 60 srun --mpi=pmi2 --kill-on-bad-exit=1 {sys.executable} ranks.py"
    script = f'{step} || [ -n "$SLURM_RESTART_COUNT" ] || scontrol requeue "$SLURM_JOB_ID"'
    job = slurm.submit(
        "-n2", "--nodelist=n1", "--requeue", "--open-mode=append", "--wrap", script, cwd=tmp_path
    )
    slurm.drain()
    assert logs(tmp_path).count(f"connected 2 {job}.0") == 2


def test_the_array_script_and_a_dependent_inference(slurm, tmp_path):
    job = write_job(tmp_path, table="simulations = 1000")
    (tmp_path / "o.csv").write_text("s\n0.5\n1\n")
    array = slurm.submit("--array=0-2", SCRIPTS / "array.sbatch", job, "t", cwd=tmp_path)
    slurm.submit(
        f"--dependency=afterok:{array}",
        SCRIPTS / "infer.sbatch",
        "t",
        "o.csv",
        "out",
        "--method",
        "ridge",
        cwd=tmp_path,
    )
    slurm.drain()
    assert (tmp_path / "out" / "summary.json").exists(), logs(tmp_path)
    assert_same_table(tmp_path / "t", hpcabc.simulate(job, tmp_path / "u"))
    assert len(summary(tmp_path / "out")) == 2


@pytest.mark.slow
def test_submit_with_an_array_in_an_awkward_folder(slurm, tmp_path):
    folder = tmp_path / "a b'c $(x) 100%j #1"
    job = write_job(
        folder,
        rest=f"{INFERENCE}[slurm]\narray = 2\nnodes = 2\ntime = 10\npartition = 'main'\nname = 'my \"job\"'",
    )
    assert cli("submit", job, env=slurm.env).count("Submitted batch job") == 2
    slurm.drain()
    assert "Results are in" in logs(folder / "job-results")
    assert summary(folder / "job-results") == hpcabc.run(job, tmp_path / "plain").summary()["observations"]


def signal_when_stalled(slurm, folder, exported):
    job = write_job(folder, STALLS, top="calls = []", table="simulations = 600", rest=INFERENCE)
    number = slurm.submit(f"--export=ALL,{exported}", SCRIPTS / "pipeline.sbatch", job, "out", cwd=folder)
    wait_for(lambda: len(list(folder.glob("*.stalled*"))) == 2)
    slurm("scancel", "--signal=USR1", number)
    return job, number


@pytest.mark.slow
def test_a_signalled_job_requeues_itself_and_finishes(slurm, tmp_path):
    job, number = signal_when_stalled(slurm, tmp_path, "STALL_AT=50")
    slurm.drain()
    assert [slurm.field(number, name) for name in ("JobState", "Restarts")] == ["COMPLETED", "1"], logs(
        tmp_path
    )
    assert "stopped by signal SIGUSR1" in logs(tmp_path)
    assert summary(tmp_path / "out") == hpcabc.run(job, tmp_path / "plain").summary()["observations"]


@pytest.mark.parametrize(
    ("exported", "message"),
    [("STALL_AT=1", "finished nothing"), ("STALL_AT=50,HPCABC_MAX_REQUEUES=0", "limit on requeues")],
)
def test_requeueing_is_bounded(slurm, tmp_path, exported, message):
    _, number = signal_when_stalled(slurm, tmp_path, exported)
    slurm.drain()
    assert [slurm.field(number, name) for name in ("ExitCode", "Restarts")] == ["75:0", "0"], logs(tmp_path)
    assert message in logs(tmp_path)


@pytest.mark.parametrize(
    ("section", "rounds", "expected"),
    [
        ("tasks = 16", 1, {"pipeline": (1, 16)}),
        ("nodes = 32\ntasks = 1024\nfit_tasks = 1024", 1, {"pipeline": (32, 1024)}),
        ("nodes = 32\ntasks = 1024", '"auto"', {"pipeline": (32, 1024)}),
        ("nodes = 32\ntasks = 1024\narray = 5", 1, {"array": (0, 1), "fit-1": (1, 12), "pipeline": (2, 50)}),
        (
            "nodes = 32\ntasks = 1024",
            "2\npredictive = 0",
            {"simulate-1": (32, 1024), "fit-1": (1, 12), "simulate-2": (32, 1024), "pipeline": (1, 12)},
        ),
    ],
)
def test_a_fit_gets_only_the_ranks_that_shorten_it(tmp_path, section, rounds, expected):
    rest = f"[inference]\nrounds = {rounds}\n[slurm]\nmpi = 'pmi2'\n{section}"
    path = write_job(tmp_path, table="simulations = 100_000", rest=rest)
    scripts = write_scripts(load_job(path), path, tmp_path / "out", None)
    asked = {name.removesuffix(".sbatch"): script_options(text) for name, text in scripts.items()}
    sizes = [(name, (int(own.get("nodes", 0)), int(own["ntasks"]))) for name, own in asked.items()]
    assert sizes == list(expected.items())


@pytest.mark.slow
def test_a_run_in_stages_of_different_sizes_ends_as_an_unbroken_one(slurm, tmp_path):
    rest = f"{INFERENCE}[slurm]\nnodes = 2\nfit_tasks = 1"
    job = write_job(tmp_path, table="simulations = 1000", rest=rest)
    assert cli("submit", job, env=slurm.env).count("Submitted") == 4
    slurm.drain()
    printed = logs(tmp_path / "job-results")
    assert (printed.count("Fitting round 1"), printed.count("Fitting round 2")) == (3, 1), printed
    unbroken = hpcabc.run(job, tmp_path / "unbroken")[0]
    assert summary(tmp_path / "job-results")[0]["parameters"] == json.loads(json.dumps(unbroken.estimates()))


@pytest.mark.slow
def test_scenarios_through_an_array_and_stages_end_as_an_unbroken_run(slurm, tmp_path):
    scenarios = "[models.narrow]\n[models.wide]\nprior.x = { distribution = 'normal', mean = 0, sd = 3 }\n"
    rest = (
        f"{INFERENCE}{scenarios}[choice]\nmethod = 'mnlogistic'\n[slurm]\nnodes = 2\nfit_tasks = 1\narray = 2"
    )
    job = write_job(tmp_path, table="simulations = 1000", rest=rest)
    assert cli("submit", job, env=slurm.env).count("Submitted") == 4
    slurm.drain()
    assert "Results are in" in logs(tmp_path / "job-results"), logs(tmp_path / "job-results")
    unbroken = hpcabc.run(job, tmp_path / "unbroken")[0]
    (entry,) = summary(tmp_path / "job-results")
    assert entry["parameters"] == json.loads(json.dumps(unbroken.estimates()))
    assert entry["models"] == unbroken.details["models"]
