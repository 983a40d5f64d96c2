import os
import subprocess

import pytest
from helpers import BIN, HPCABC, MPIEXEC, ROOT, arrays, summary, write_job

COUNTS_ITS_ROWS = """
with open(os.path.join(os.path.dirname(__file__), "calls"), "a") as calls:
    calls.write(".")
if os.path.exists(os.path.join(os.path.dirname(__file__), "stop")) and random.random() < 0.01:
    os.kill(os.getpid(), 9)
return [params["x"] + rng.normal()]
"""


@pytest.mark.long
def test_snakemake_loses_no_row_when_its_rules_fail_or_run_again(tmp_path):
    folder = tmp_path / "my study"
    environment = os.environ | {
        "PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}",
        "XDG_CACHE_HOME": str(tmp_path),
    }

    def snakemake(rows, *options):
        """Returns whether it succeeded, and how many rows were simulated."""
        rest = "[inference]\nmethod = 'ridge'\nreport = false\npredictive = 0"
        write_job(folder, COUNTS_ITS_ROWS, table=f"simulations = {rows}", rest=rest)
        (folder / "calls").write_text("")
        command = BIN / "snakemake", "--snakefile", ROOT / "workflow/Snakefile", "--cores", "1", *options
        done = subprocess.run(command, cwd=folder, env=environment, stdin=subprocess.DEVNULL)
        return done.returncode == 0, len((folder / "calls").read_text())

    assert snakemake(1000) == (True, pytest.approx(1000, abs=10))
    first = arrays(folder / "table.zarr")
    (folder / "stop").touch()
    assert not snakemake(2000)[0]
    (folder / "stop").unlink()
    assert snakemake(2000, "--forceall") == (True, pytest.approx(1000, abs=10))
    assert (arrays(folder / "table.zarr")[:1000] == first).all()
    (entry,) = summary(folder / "results")
    error = (0.5 / entry["effective_sample_size"]) ** 0.5
    assert entry["parameters"]["x"]["mean"] == pytest.approx(0.25, abs=4 * error)


@pytest.mark.parametrize(
    ("variables", "hosts"),
    [
        ({"PBS_NODEFILE": "hosts"}, "localhost\nlocalhost\nlocalhost\n"),
        ({"PE_HOSTFILE": "hosts", "SGE_ROOT": ".", "ARC": "any"}, "localhost 3 all.q UNDEFINED\n"),
        (
            {
                "LSB_HOSTS": "localhost localhost localhost",
                "LSB_MCPU_HOSTS": "localhost 3",
                "LSF_BINDIR": ".",
            },
            "",
        ),
    ],
    ids=["PBS", "Grid Engine", "LSF"],
)
def test_mpiexec_starts_a_rank_for_each_slot_that_another_scheduler_lists(tmp_path, variables, hosts):
    (tmp_path / "hosts").write_text(hosts)
    command = MPIEXEC, "-launcher", "fork", HPCABC, "doctor"
    assert "Ranks: 3" in subprocess.check_output(command, cwd=tmp_path, env=os.environ | variables, text=True)
