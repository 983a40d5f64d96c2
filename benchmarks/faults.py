"""A soak run: SIGKILL one rank or all of them at random moments, resume, and compare with an unbroken table.

python benchmarks/faults.py [--kills 50]
"""

import argparse
import random
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

import hpcabc

BIN = Path(sys.executable).parent
JOB = """seed = {seed}
[model]
simulator = "model.py:simulate"
statistics = ["a", "b"]
[prior]
x = {{ distribution = "uniform", low = 0, high = 1 }}
[table]
simulations = {rows}
block_size = {block_size}
"""
MODEL = (
    "def simulate(params, rng):\n    return rng.normal(params['x'], 1, 2) if rng.random() < 0.99 else None\n"
)


def kill_ranks(launcher, rng, everyone):
    """Kill one or all of a launcher's ranks, and return its exit code."""
    # Once a launcher's end has been collected, its id may belong to another process.
    if launcher.returncode is not None:
        return launcher.returncode
    with suppress(psutil.NoSuchProcess):
        ranks = [rank for proxy in psutil.Process(launcher.pid).children() for rank in proxy.children()]
        for rank in ranks if everyone else rng.sample(ranks, min(1, len(ranks))):
            with suppress(psutil.NoSuchProcess):
                rank.kill()
    launcher.communicate(timeout=60)
    return launcher.returncode


def newest_write(table):
    return max((folder.stat().st_mtime_ns for folder in table.glob("ledger/[bp]*")), default=0)


def soak_one_table(folder, seed, most_kills, rng):
    """Returns how many kills hit a running job."""
    block_size, rows = rng.choice([(50, 10_000), (1000, 60_000), (20_000, 100_000)])
    (folder / "model.py").write_text(MODEL)
    (job := folder / "job.toml").write_text(JOB.format(seed=seed, rows=rows, block_size=block_size))
    kills, table = 0, folder / "killed.zarr"
    while kills < most_kills:
        launch = [
            BIN / "mpiexec",
            "-n",
            str(rng.choice([2, 3])),
            BIN / "hpcabc",
            "simulate",
            job,
            "--table",
            table,
        ]
        before = newest_write(table)
        running = subprocess.Popen(
            launch, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=subprocess.STDOUT
        )
        # Most kills should fall among the writes, not in the start-up before them.
        while kills % 5 and running.poll() is None and newest_write(table) == before:
            time.sleep(0.02)
        time.sleep(rng.uniform(0, 0.3 if kills % 5 else 2))
        if kill_ranks(running, rng, everyone=kills % 2) == 0:
            break
        kills += 1
    resumed, unbroken = hpcabc.simulate(job, table), hpcabc.simulate(job, folder / "unbroken.zarr")
    np.testing.assert_array_equal(resumed.to_pandas(), unbroken.to_pandas())
    assert list(resumed.failures()) == list(unbroken.failures())
    print(f"blocks of {block_size}: equal to the unbroken table after {kills} kills", flush=True)
    return kills


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--kills", type=int, default=50)
    left, rng = parser.parse_args().kills, random.Random(1)
    while left:
        with tempfile.TemporaryDirectory() as folder:
            left -= soak_one_table(Path(folder), left, min(left, 10), rng)


if __name__ == "__main__":
    main()
