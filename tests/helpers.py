"""Running the real command, and building small jobs and tables."""

import json
import os
import shutil
import subprocess
import sys
import textwrap
import time
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
import zarr

from hpcabc.rows import Sample

ROOT = Path(__file__).parents[1]
FIXTURES = ROOT / "tests" / "fixtures"
BIN = Path(sys.executable).parent
HPCABC, MPIEXEC = str(BIN / "hpcabc"), str(BIN / "mpiexec")
UNIT = {"distribution": "uniform", "low": 0, "high": 1}
LEVELS = np.array([0.025, 0.25, 0.5, 0.75, 0.975])
# The fitted location adds an error about as large as the sampling error, so allow for both.
LIMIT = 4 * 2**0.5
needs_two_cores = pytest.mark.skipif(len(psutil.Process().cpu_affinity()) < 2, reason="needs two cores")


def command(*arguments, ranks=None):
    launcher = [MPIEXEC, "-n", str(ranks)] if ranks else []
    return [*launcher, HPCABC, *map(str, arguments)]


def cli(*arguments, ranks=None, expect=0, env=None, cwd=None):
    """Standard output and error together."""
    done = subprocess.run(
        command(*arguments, ranks=ranks),
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        stdin=subprocess.DEVNULL,
        text=True,
        timeout=300,
        env=os.environ | (env or {}),
        cwd=cwd,
    )
    assert done.returncode == expect, done.stdout
    return done.stdout


def start(*arguments, ranks=None):
    streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    return subprocess.Popen(command(*arguments, ranks=ranks), text=True, **streams)


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
    return found


def write_job(
    folder,
    body="return [params['x'] + rng.normal()]",
    *,
    model="",
    table="simulations = 200",
    rest="",
    top="",
):
    """A job with one parameter x and one statistic s, whose simulator has the given body."""
    folder.mkdir(exist_ok=True)
    code = textwrap.indent(textwrap.dedent(body).strip(), "    ")
    (folder / "model.py").write_text(
        f"import os, random, time\nimport numpy as np\n{top}\n\ndef simulate(params, rng):\n{code}\n"
    )
    (folder / "job.toml").write_text(
        f"seed = 1\nobserved = {{ s = 0.5 }}\n"
        f'[model]\nsimulator = "model.py:simulate"\nstatistics = ["s"]\n{model}\n'
        f'[prior]\nx = {{ distribution = "normal", mean = 0, sd = 1 }}\n[table]\n{table}\n{rest}\n'
    )
    return folder / "job.toml"


def noisy_copy(params, rng, sd=1.0):
    values = np.column_stack(list(params.values())).astype(float)
    return rng.normal(values, sd)


def batched_job(simulator=noisy_copy, prior=None, statistics=("s",), simulations=1000, seed=1, **table):
    """By default x ~ N(0, 1) and s ~ N(x, 1), whose posterior is N(s / 2, 1 / 2)."""
    return {
        "seed": seed,
        "model": {"simulator": simulator, "statistics": list(statistics), "batched": True},
        "prior": prior or {"x": {"distribution": "normal", "mean": 0, "sd": 1}},
        "table": {"simulations": simulations, **table},
    }


def arrays(table):
    """Parameters beside statistics, as plain Zarr reads them."""
    group = zarr.open_group(os.fspath(table), mode="r")
    return np.hstack([group["parameters"][:], group["statistics"][:]])


def assert_same_table(first, second):
    np.testing.assert_array_equal(arrays(first), arrays(second))


def snapshot(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def summary(folder):
    return json.loads((Path(folder) / "summary.json").read_text())["observations"]


def quantiles(posterior, name):
    return np.array(list(posterior.estimates()[name]["quantiles"].values()))


def signed_quantile_errors(posterior, cdf, name):
    """How far the estimated quantiles are from their levels, in Monte Carlo standard errors."""
    errors = np.sqrt(LEVELS * (1 - LEVELS) / posterior.effective_sample_size)
    return (cdf(quantiles(posterior, name)) - LEVELS) / errors


def quantile_error(posterior, cdf, name):
    return np.abs(signed_quantile_errors(posterior, cdf, name)).max()


def shared_data(name):
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"the outside data set {name} is not beside this checkout")
    return path


def system_tool(*names, why=None):
    """The path of a system program. CI installs them all, so there a missing one is a failure."""
    found = None if why else next(filter(None, map(shutil.which, names)), None)
    if found is None:
        (pytest.fail if os.environ.get("HPCABC_REQUIRE_SYSTEM_TESTS") else pytest.skip)(
            why or f"{names[0]} is not installed"
        )
    return found


def with_own_mounts(script):
    """The start of a command that runs a shell script where it may mount; what follows is its "$@"."""
    unshare = [system_tool("unshare"), "--mount", "--map-root-user"]
    if subprocess.run([*unshare, "true"], capture_output=True).returncode:
        system_tool(why="this user may not make mounts of their own")
    return [*unshare, "sh", "-c", script, "sh"]


def write_observations(path, count):
    values = np.random.default_rng(1).random((count, 2))
    pd.DataFrame(values, [f"site {n}" for n in range(count)], ["b", "a"]).to_csv(path)
    return path


def normal_model(rows=6000, seed=1):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=rows)
    return pd.DataFrame({"x": x}), pd.DataFrame({"s": rng.normal(x)})


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 4
    path.write_bytes(content)


def wait_until_gone(pids):
    """A process that has died but was not yet reaped counts as gone."""

    def is_gone(pid):
        try:
            return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    wait_for(lambda: all(map(is_gone, pids)), 20)


def open_mpi_environment():
    """Makes mpi4py load the system's Open MPI, which then listens on loopback alone."""
    system_tool("mpirun.openmpi")
    return {
        "MPI4PY_LIBMPI": str(next(Path("/usr/lib").glob("*/libmpi.so.40"))),
        "OMPI_ALLOW_RUN_AS_ROOT": "1",
        "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
        "OMPI_MCA_btl": "self,tcp",
        "OMPI_MCA_btl_tcp_if_include": "lo",
        "OMPI_MCA_oob_tcp_if_include": "lo",
    }


def points_at(parameters, observed):
    """Points that are no rows of a table, each with the observed statistics."""
    return Sample(-1 - np.arange(len(parameters)), parameters, np.tile(observed, (len(parameters), 1)))
