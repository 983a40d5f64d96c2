"""Launchers other than the usual ones, limits on cores, and terminals that go away."""

import os
import signal
import socket
import subprocess
import sys

import pytest
from helpers import (
    BIN,
    HPCABC,
    MPIEXEC,
    arrays,
    cli,
    needs_two_cores,
    open_mpi_environment,
    wait_for,
    with_own_mounts,
    write_job,
)

import hpcabc
from hpcabc.cluster.allotment import usable_cores
from hpcabc.cluster.launch import environment_without_mpi, under_launcher
from hpcabc.cluster.network import _probe


def test_hydra_with_a_port_makes_one_job(tmp_path):
    printed = subprocess.check_output(
        [MPIEXEC, "-pmi-port", "-n", "2", HPCABC, "doctor", tmp_path], text=True
    )
    assert (printed.count("Ranks:"), printed.count("Ranks: 2")) == (1, 1)


LAUNCHED = [
    {"PALS_RANKID": "1"},
    {"PALS_RANKID": "0", "PALS_LOCAL_SIZE": "2"},
    {"ALPS_APP_PE": "3"},
    {"FLUX_TASK_RANK": "0", "FLUX_JOB_SIZE": "2"},
    {"NEW_RANK": "1", "NEW_NPROCS": "4"},
    {"RANK": "1", "WORLD_SIZE": "2"},
]


@pytest.mark.parametrize("variables", LAUNCHED, ids=str)
def test_a_process_that_cannot_find_its_fellows_says_so_and_does_nothing(tmp_path, monkeypatch, variables):
    printed = cli("simulate", write_job(tmp_path), "--table", tmp_path / "t", env=variables, expect=2)
    assert "do the same work" in printed
    assert not (tmp_path / "t").exists()
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(os, "environ", environment_without_mpi())
    assert not under_launcher()


@pytest.mark.parametrize(
    "variables", [{"RANK": "0", "WORLD_SIZE": "1"}, {"LORA_RANK": "8", "HISTSIZE": "99"}]
)
def test_other_variables_are_no_launcher(monkeypatch, variables):
    monkeypatch.setattr(os, "environ", os.environ | variables)
    assert not under_launcher()


@pytest.mark.parametrize("variable", ["PBS_NODEFILE", "PE_HOSTFILE", "LSB_MCPU_HOSTS"])
def test_ranks_start_here_and_not_on_the_hosts_of_an_allocation(tmp_path, variable):
    """Hydra would stop at a list that it cannot read, so no other host need be named."""
    job = write_job(tmp_path, f"return [rng.random() + ('{variable}' in os.environ)]")
    cli("simulate", job, "--table", tmp_path / "t", "--ranks", 2, env={variable: str(tmp_path / "absent")})
    assert (arrays(tmp_path / "t")[:, 1] < 1).all()


@needs_two_cores
@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ("echo 100000 100000 > cpu.max", 1),
        ("echo 150000 100000 > cpu.max", 2),
        ("echo max 100000 > cpu.max", len(os.sched_getaffinity(0))),
        ("echo 50000 > cpu.cfs_quota_us; echo 100000 > cpu.cfs_period_us", 1),
    ],
)
def test_a_cgroups_limit_is_respected(tmp_path, files, cores):
    mounted = with_own_mounts(f'mount -t tmpfs none /sys/fs/cgroup && cd /sys/fs/cgroup && {files} && "$@"')
    assert f"; {cores} cores" in subprocess.check_output([*mounted, HPCABC, "doctor", tmp_path], text=True)


@needs_two_cores
def test_grid_engines_slots_are_respected(tmp_path, monkeypatch):
    monkeypatch.setenv("NSLOTS", "1")
    assert usable_cores() == 1
    assert "2 ranks on" in cli("doctor", tmp_path, ranks=2)


@needs_two_cores
def test_cores_holds_for_us_and_for_the_simulators_libraries_until_the_call_returns(tmp_path):
    import threadpoolctl  # noqa: F401 (its first import sets a variable of its own)

    top = "from threadpoolctl import threadpool_info\nfrom hpcabc.cluster.allotment import usable_cores"
    body = "return [max(usable_cores(), *(one['num_threads'] for one in threadpool_info()))]"
    job, before = write_job(tmp_path, body, top=top, table="simulations = 2"), dict(os.environ)
    assert (arrays(hpcabc.simulate(job, tmp_path / "t", cores=1))[:, 1] == 1).all()
    assert os.environ == before
    assert "raise --cores" in cli(
        "simulate", job, "--table", tmp_path / "u", "--cores", 1, "--ranks", 2, expect=2
    )


def test_hydra_is_known_as_mpirun_too_when_it_must_be_ended():
    program = "from hpcabc.cluster.network import _end_hydra; _end_hydra()"
    done = subprocess.run(
        [BIN / "mpirun", "-n", "1", sys.executable, "-c", program], stdin=subprocess.DEVNULL
    )
    assert done.returncode == -signal.SIGKILL


def test_a_host_may_be_silent_for_days():
    with socket.socket() as link:
        _probe(link, 2 * 86400)
        idle, pause, probes = (
            link.getsockopt(socket.IPPROTO_TCP, one)
            for one in (socket.TCP_KEEPIDLE, socket.TCP_KEEPINTVL, socket.TCP_KEEPCNT)
        )
    assert 2 * 86400 <= idle + pause * probes < 3 * 86400


def test_a_closed_pipe_is_no_error(table):
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run([HPCABC, "info", table], stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (0, b"")


def test_seconds_must_be_a_number(tmp_path):
    assert "not a number" in cli("plan", write_job(tmp_path), "--seconds", "nan", expect=2)


@pytest.mark.parametrize(("before", "code"), [(["env", "--default-signal=HUP"], 75), (["nohup"], 0)])
def test_a_hang_up_is_a_clean_stop_unless_it_is_ignored(tmp_path, before, code):
    (scratch := tmp_path / "scratch").mkdir()
    job = write_job(tmp_path, table="simulations = 3")
    job.write_text(
        job.read_text().replace(
            'simulator = "model.py:simulate"', "command = ['sh', '-c', 'sleep 0.5; echo 1']"
        )
    )
    command = [*before, HPCABC, "simulate", job, "--table", tmp_path / "t"]
    with subprocess.Popen(
        command, env=os.environ | {"TMPDIR": str(scratch)}, stdout=subprocess.PIPE
    ) as process:
        wait_for(lambda: any(scratch.glob("hpcabc-*/stdout")))
        process.send_signal(signal.SIGHUP)
        process.communicate()
    assert (process.returncode, list(scratch.iterdir())) == (code, [])


@pytest.mark.long
def test_a_result_of_over_2_gb_reaches_all_ranks_of_open_mpi():
    program = "from hpcabc.cluster.executor import lead; print(len(lead(lambda _: bytes(2**31 + 9))) - 2**31)"
    command = ["mpirun.openmpi", "--oversubscribe", "-n", "2", sys.executable, "-c", program]
    assert (
        subprocess.check_output(command, env=os.environ | open_mpi_environment(), text=True).count("9") == 2
    )
