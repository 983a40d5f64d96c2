"""The rows of speed.py about clusters: a billion rows, ranks that are bound to cores, and `plan`."""

import json
import shutil
import sys
from functools import partial

from measuring import BIN, JOBS, averaged, command, process, released_source, report

import hpcabc
from hpcabc.job.loading import load_job

JOB = """seed = 1
observed = { a = 0.5, b = -1.0, c = -0.4 }
[model]
simulator = "model.py:simulate"
statistics = ["a", "b", "c"]
batched = true
batch_size = 50_000
[prior]
x = { distribution = "uniform", low = -5, high = 5 }
y = { distribution = "uniform", low = -5, high = 5 }
[table]
dtype = "float32"
"""
MODEL = """import numpy as np
def simulate(params, rng):
    means = np.column_stack([params["x"], params["y"], params["x"] + params["y"]])
    return means + 0.1 * rng.standard_normal(means.shape, dtype="f4")
"""


def _job(folder):
    (folder / "model.py").write_text(MODEL)
    (folder / "job.toml").write_text(JOB)
    (folder / "observed.csv").write_text("a,b,c\n0.5,-1.0,-0.4\n")
    return folder / "job.toml", folder / "observed.csv"


def billion_rows(folder):
    if shutil.disk_usage(folder).free < 25e9:
        sys.exit(f"{folder} needs 25 GB free. Set TMPDIR to a larger disk.")
    (job, observed), table, lines, times = _job(folder), folder / "t", [], []
    for rows in (10**8, 10**9):
        infer = partial(command, "infer", table, "--overwrite", observed=observed, out=folder / "out")
        steps = {"simulate": command("simulate", job, table=table, simulations=rows, ranks=2)}
        steps["verify"] = command("verify", table, ranks=2)
        steps["loclinear with the scales"] = infer(method="loclinear")
        steps["again"] = infer(method="loclinear", seed=2)
        steps["auto"] = infer()
        found = [
            (one["mean"], one["sd"]) for one in hpcabc.load_result(folder / "out")[0].estimates().values()
        ]
        size = sum(path.stat().st_size for path in table.rglob("*")) / 1e9
        lines += [f"{rows:,} rows, {size:.1f} GB", *(f"  {name}: {one}" for name, one in steps.items())]
        lines.append(f"  auto's means and sds {found}; exactly (0.533, 0.0816), (-0.967, 0.0816)")
        times.append({name: one.seconds for name, one in steps.items()})
        shutil.rmtree(table)
    ratios = (f"{name} {times[1][name] / times[0][name]:.1f}" for name in times[0])
    report("a billion rows", "11 times 100 million, and every process under 2 GB", *lines, ", ".join(ratios))


def bound_scan(folder):
    (job, observed), table = _job(folder), folder / "t"
    command("simulate", job, table=table, simulations=10**8, ranks=2)
    sources = released_source(folder), JOBS.parent

    def infer(source):
        shutil.rmtree(table / "ledger" / "cache", ignore_errors=True)
        shutil.rmtree(folder / "out", ignore_errors=True)
        launch = ["env", f"PYTHONPATH={source}", BIN / "mpiexec", "-bind-to", "core", "-n", 2, BIN / "hpcabc"]
        options = ["--observed", observed, "--out", folder / "out", "--method", "rejection", "--no-report"]
        return process(*launch, "infer", table, *options)

    before, now = averaged(3, *(partial(infer, source) for source in sources))
    ratio = f"{before.seconds / now.seconds:.2f} times as fast"
    report(
        "scanning 100 million rows on two bound ranks", "1.6", f"the first release {before}; now {now}", ratio
    )


def planning(folder):
    """Each job gets as many rows as take about 20 seconds, since `plan` leaves out the start of Python."""
    lines = []
    for path in sorted(JOBS.glob("*/*.toml")):
        costs = json.loads(command("plan", path, "--json", cores=1).result)
        rows = max(load_job(path).file.table.simulations, round(20 * costs["rows"] / costs["core_seconds"]))
        took = command("simulate", path, table=folder / "t", simulations=rows, cores=1).seconds
        command("simulate", path, table=folder / "own", cores=1)
        size = sum(one.stat().st_size for one in (folder / "own").rglob("*") if one.is_file())
        tables = costs["rows"] / load_job(path).file.table.simulations
        time, disk = costs["core_seconds"] / costs["rows"] * rows / took, costs["disk_bytes"] / tables / size
        lines.append(f"{path.relative_to(JOBS)}: time {time:.2f}, disk {disk:.2f}")
        for name in ("t", "own"):
            shutil.rmtree(folder / name)
    report("plan, over what the job then takes", "within a factor of 1.5", *lines)


ROWS = [bound_scan, planning, billion_rows]
