"""SIGKILL a whole run with rounds at random moments, resume it, and compare with an unbroken run.

python benchmarks/run_faults.py [--kills 200] [--seed 1]
"""

import argparse
import json
import random
import subprocess
import tempfile
import time
from collections import Counter
from pathlib import Path

from faults import BIN, kill_ranks

PHASES = ["start-up", "simulation", "scans", "fits", "publishing"]
JOB = """seed = {seed}
observed = {{ a = 0.4, b = -1.0 }}
[model]
simulator = "model.py:simulate"
statistics = ["a", "b"]
[prior]
x = {{ distribution = "uniform", low = -10, high = 10 }}
y = {{ distribution = "uniform", low = -10, high = 10 }}
[table]
simulations = 6000
block_size = 500
[inference]
{inference}
"""
INFERENCES = ['method = "nch"\nrounds = 3', 'rounds = "auto"\nbudget = 0.2', 'method = "anch"']
MODEL = """import time
def simulate(params, rng):
    time.sleep(0.0003)
    return rng.normal([params["x"], params["y"]], 0.3) if rng.random() < 0.99 else None
"""
# The most seconds between the sign that a phase has begun and the kill.
DELAYS = {"start-up": 1.5, "simulation": 0.6, "scans": 0.1, "fits": 2.0, "publishing": 0.8}


def launch(folder, out, ranks):
    with (folder / "log").open("w") as log:
        command = [
            BIN / "mpiexec",
            "-n",
            str(ranks),
            BIN / "hpcabc",
            "run",
            folder / "job.toml",
            "--out",
            out,
        ]
        return subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log)


def has_begun(phase, folder, out, since):
    """Simulation and publishing show in the files, and the scans in the log. The fits follow the scans."""
    if phase in ("scans", "fits"):
        return "Scanning" in (folder / "log").read_text()
    pattern = "round-*.zarr/ledger/[bp]*" if phase == "simulation" else "*posterior.zarr*"
    try:
        return phase == "start-up" or any(path.stat().st_mtime > since for path in out.glob(pattern))
    except FileNotFoundError:
        return True


def outcome(out):
    summary = json.loads((out / "summary.json").read_text())
    files = [(out / name).read_bytes() for name in ("draws.csv", "for-paper/estimates.csv")]
    return summary["observations"], summary["importance"], files, (out / "report.html").exists()


def soak_one_run(folder, seed, most_kills, rng):
    """Returns the phases in which kills hit a running job."""
    (folder / "model.py").write_text(MODEL)
    (folder / "job.toml").write_text(JOB.format(seed=seed, inference=INFERENCES[seed % len(INFERENCES)]))
    out, hits = folder / "killed", Counter()
    # Publishing is last, since a kill that waits for it lets all the rounds finish.
    plan = [*rng.choices(PHASES[:-1], [2, 4, 2, 3], k=17), *["publishing"] * 3]
    for phase in plan[:most_kills]:
        since, running = time.time(), launch(folder, out, rng.choice([1, 2, 3]))
        while running.poll() is None and not has_begun(phase, folder, out, since):
            if phase == "simulation" and has_begun("publishing", folder, out, since):
                phase = "publishing"
            time.sleep(0.01)
        time.sleep(rng.uniform(0.15 * (phase == "fits"), DELAYS[phase]))
        code = kill_ranks(running, rng, everyone=rng.random() < 0.5)
        assert "error:" not in (log := (folder / "log").read_text()), log
        if code == 0:
            break
        hits[phase] += 1
    for place in (out, folder / "unbroken"):
        assert launch(folder, place, 2).wait() == 0, (folder / "log").read_text()
    assert outcome(out) == outcome(folder / "unbroken"), f"Seed {seed} differs."
    print(f"seed {seed}: equal to the unbroken result after {dict(hits)}", flush=True)
    return hits


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--kills", type=int, default=200)
    parser.add_argument("--seed", type=int, default=1)
    arguments, hits = parser.parse_args(), Counter()
    seed, rng = arguments.seed, random.Random(arguments.seed)
    while left := arguments.kills - hits.total():
        with tempfile.TemporaryDirectory() as folder:
            hits += soak_one_run(Path(folder), seed := seed + 1, left, rng)
    print(f"All results were equal, after {hits.total()} kills: {dict(hits)}")


if __name__ == "__main__":
    main()
