"""The rows of speed.py that time simulating, scheduling and importing."""

import logging
import time
from pathlib import Path

import numpy as np
from measuring import QUEUE_JOB, command, report, timed
from references import expansion_with_msprime

import hpcabc
from hpcabc.job.loading import load_job
from hpcabc.simulators.builtin import BUILTINS, queue
from hpcabc.table.ledger import Ledger, Record
from hpcabc.table.table import Table

ONE_PARAMETER = """[model]
simulator = "{file}:{function}"
statistics = [{names}]
[prior]
theta = {prior}
[table]
simulations = {rows}
"""


def segregating_sites(params, rng):
    return [rng.poisson(params["theta"] * (rng.standard_exponential(99) / np.arange(1, 100)).sum())]


def batched(folder):
    rows, prior, rng = 10_000_000, load_job(QUEUE_JOB).prior, np.random.default_rng(1)
    columns = prior.as_arguments(prior.draw(1000, rng))
    alone = timed(lambda: [queue(columns, rng).shape for _ in range(500)], 3)[0] * rows / 500_000
    one, two = (
        command("simulate", QUEUE_JOB, "--table", folder / str(n), "--simulations", rows, ranks=n, cores=n)
        for n in (1, 2)
    )
    report(
        "batched simulation into Zarr, one core",
        one,
        f"the simulator alone {alone:.2f} s",
        f"{alone / one.seconds:.0%} of its rate",
        "85%",
    )
    report(
        "the same on two ranks",
        two,
        f"one rank {one}",
        f"{one.seconds / two.seconds:.2f} times faster",
        "1.8; a rank under 150 MB",
    )


def row_overhead(folder):
    import pyabc

    rows, rng = 200_000, np.random.default_rng(1)
    job = {
        "model": {"simulator": segregating_sites, "statistics": ["sites"]},
        "prior": {"theta": {"distribution": "exponential", "mean": 50}},
    }
    alone = (
        timed(
            lambda: [segregating_sites({"theta": theta}, rng) for theta in rng.exponential(50, rows).tolist()]
        )[0]
        / rows
        * 1e6
    )
    hpcabc.simulate(job, folder / "warm", simulations=1)
    ours = timed(lambda: hpcabc.simulate(job, folder / "t", simulations=rows))[0] / rows * 1e6
    logging.getLogger("ABC").setLevel(logging.WARNING)
    peer = pyabc.ABCSMC(
        lambda params: {"sites": segregating_sites(params, rng)[0]},
        pyabc.Distribution(theta=pyabc.RV("expon", 0, 50)),
        population_size=500,
        sampler=pyabc.SingleCoreSampler(),
    )
    peer.new(f"sqlite:///{folder}/pyabc.db", {"sites": 10})
    seconds, history = timed(lambda: peer.run(max_nr_populations=4))
    beside = (
        f"the simulator alone {alone:.1f} µs, pyABC {seconds / history.total_nr_simulations * 1e6:.0f} µs"
    )
    report(
        "row-by-row Python simulator",
        f"{ours:.1f} µs a row",
        beside,
        f"{ours - alone:.1f} µs of overhead",
        "at most 30",
    )


def expansion(folder):
    rng, builtin, prior = (
        np.random.default_rng(1),
        BUILTINS["expansion"],
        load_job(QUEUE_JOB.parents[1] / "expansion/paper.toml").prior,
    )
    values = prior.draw(2000, rng)
    ours = (
        len(values)
        / timed(
            lambda: [
                builtin.function(prior.columns(part), rng)
                for part in np.split(values, len(values) // builtin.batch_size)
            ]
        )[0]
    )
    expansion_with_msprime(*values[0], rng)
    theirs = 40 / timed(lambda: [expansion_with_msprime(*row, rng) for row in values[:40]])[0]
    report(
        "the expansion model, over its prior",
        f"{ours:.0f} data sets/s",
        f"msprime {theirs:.1f}",
        f"{ours / theirs:.0f} times faster",
        50,
    )


def start_up(folder):
    best = min((command("--help") for _ in range(5)), key=lambda measured: measured.seconds)
    report("hpcabc --help", best, "nothing", f"{best.seconds:.2f} s", "0.3 s")


def uneven_work(folder):
    """Rows sleep from 0.02 s to 2 s, and report when they began and ended."""
    (folder / "sleepy.py").write_text(
        "import time\ndef simulate(params, rng):\n"
        "    began = time.time()\n    time.sleep(params['theta'])\n    return [began, time.time()]\n"
    )
    prior = '{ distribution = "loguniform", low = 0.02, high = 2 }'
    (folder / "job.toml").write_text(
        ONE_PARAMETER.format(
            file="sleepy.py", function="simulate", names='"began", "ended"', prior=prior, rows=8000
        )
    )
    whole = command("simulate", folder / "job.toml", "--table", folder / "t", ranks=32)
    rows = hpcabc.open_table(folder / "t").to_pandas()
    span, work = rows.ended.max() - rows.began.min(), rows.theta.sum() / 32
    with_start = f"With the start of 32 processes: {work / whole.seconds:.0%}."
    report(
        "uneven work on 32 ranks",
        f"{span:.1f} s from first row to last",
        f"{work:.1f} s of work a rank",
        f"{work / span:.1%} busy",
        "90%",
        with_start,
    )


def importing(folder):
    rng = np.random.default_rng(1)
    with (folder / "rows.csv").open("w") as file:
        file.write(",".join(f"c{column}" for column in range(13)) + "\n")
        block = "".join(
            ",".join(f"{value:.8g}" for value in row) + "\n" for row in rng.normal(size=(100_000, 13))
        )
        file.writelines([block] * 100)
    found = command("import", folder / "rows.csv", "--table", folder / "t", "--parameters", "1-3")
    report(
        "importing 10 million rows of 13 columns",
        found,
        f"{(folder / 'rows.csv').stat().st_size / 1e9:.1f} GB of CSV",
        f"{found.megabytes:.0f} MB",
        "1,000 MB",
    )


def bookkeeping(folder):
    """The unit costs behind the estimate for very large jobs in docs/cluster.md."""
    from hpcabc.cluster.progress import Progress
    from hpcabc.workflows.simulation_tasks import Simulated, TableQueue

    blocks, table = 200_000, hpcabc.simulate(QUEUE_JOB, folder / "t", simulations=50_000)
    rows, ledger = next(table.read_all()), Ledger(table.path, 50_000)
    write = timed(lambda: table.store.write_block(0, rows), 5)[0]
    table.store.grow(blocks * 50_000)
    queue = TableQueue(Table(table.path), [(50_000, 10**10)], 10_000, Progress("", 10**10))
    began = time.perf_counter()
    for _ in range(50_000):
        task = queue.next()
        queue.finish(task, Simulated(task.span[1], 60.0))
    dispatch = (time.perf_counter() - began) / 50_000
    for block in range(1, blocks):
        Path(ledger.record_path(Record(block, 50_000, ("0" * 16,) * 2))).touch()
    listing = timed(lambda: Table(table.path).segments())[0]
    print(
        f"bookkeeping\n    cutting a task {dispatch * 1e6:.0f} µs; "
        f"writing a block {write * 1e3:.0f} ms; listing {blocks:,} blocks {listing:.1f} s"
    )


ROWS = [batched, row_overhead, expansion, start_up, uneven_work, importing, bookkeeping]
