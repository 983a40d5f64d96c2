"""The rows of speed.py that time simulating, scheduling and importing."""

import logging
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from measuring import (
    BIN,
    JOBS,
    QUEUE_JOB,
    averaged,
    command,
    isolated,
    process,
    released_source,
    report,
    timed,
)
from queue_model import JOB

import hpcabc
from hpcabc.cluster.progress import Progress
from hpcabc.cluster.runtime import reuse_freed_memory
from hpcabc.files import remove
from hpcabc.job.loading import load_job
from hpcabc.simulation.tasks import Simulated, TableQueue
from hpcabc.simulators.builtin import BUILTINS, queue
from hpcabc.table.ledger import Ledger, Record
from hpcabc.table.table import Table

BATCHED_ROWS = 5_000_000
SINGLE_ROWS = 200_000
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


def _queue_alone(reusing):
    if reusing:
        reuse_freed_memory()
    rng = np.random.default_rng(1)
    columns = JOB.prior.as_arguments(JOB.prior.draw(1000, rng))
    return timed(lambda: sum(len(queue(columns, rng)) for _ in range(BATCHED_ROWS // 1000)))


def _two_queues_alone():
    """Like one process that makes the same rows at their joint rate."""
    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(partial(isolated, _queue_alone), [True] * 2)
    return replace(first, seconds=1 / (1 / first.seconds + 1 / second.seconds))


def _write_plainly(folder):
    """As many bytes as the rows' values take, with no format and no checksum."""
    block = np.random.default_rng(1).random((50_000, 23))
    remove(folder / "t")
    (folder / "t").mkdir()
    return timed(lambda: [block.tofile(folder / "t" / str(n)) for n in range(BATCHED_ROWS // len(block))])


def batched(folder):
    def simulate(rows, ranks, cores):
        remove(folder / "t")
        found = command("simulate", QUEUE_JOB, table=folder / "t", simulations=rows, ranks=ranks, cores=cores)
        return replace(found, result=Table(folder / "t").digest)

    shapes = {"one rank on one core": (1, 1), "one rank on two cores": (1, 2), "two ranks": (2, 2)}
    plain, reusing, both, writing, *runs = averaged(
        3,
        *(partial(isolated, _queue_alone, reusing, cores=1) for reusing in (False, True)),
        _two_queues_alone,
        partial(isolated, _write_plainly, folder, cores=1),
        *(partial(simulate, rows, *shape) for rows in (BATCHED_ROWS, 2000) for shape in shapes.values()),
    )
    whole = runs[:3]
    steady = [run.seconds - start.seconds for run, start in zip(whole, runs[3:], strict=True)]
    report(
        "batched simulation into Zarr",
        "60% of the loop's rate, or 80% with a second core; two ranks 1.8 times one; a rank under 150 MB",
        f"the simulator alone {plain}; with our allocator settings {reusing}",
        f"only writing that many bytes: {writing}",
        *(
            f"{label}: {run}, {plain.seconds / run.seconds:.0%} and {reusing.seconds / run.seconds:.0%} of "
            f"those rates; less start-up, {plain.seconds / seconds:.0%} and {reusing.seconds / seconds:.0%}"
            for label, run, seconds in zip(shapes, whole, steady, strict=True)
        ),
        f"two ranks over one on one core: {whole[0].seconds / whole[2].seconds:.2f}; less start-up, "
        f"{steady[0] / steady[2]:.2f}; the simulator alone in two processes, "
        f"{reusing.seconds / both.seconds:.2f}",
        f"equal tables: {len({run.result for run in whole}) == 1}",
    )


def transform(folder, rows=10_000_000):
    (folder / "stats.py").write_text(
        "def summarise(data, rng):\n"
        "    return {'range': data['max'] - data['min'], 'noisy': data['q10'] + rng.normal()}\n"
    )
    command("simulate", QUEUE_JOB, table=folder / "old", simulations=rows, ranks=2)
    summary = f"{folder}/stats.py:summarise"
    one, two = (
        command(
            "transform", folder / "old", summary=summary, table=folder / str(ranks), ranks=ranks, cores=ranks
        )
        for ranks in (1, 2)
    )
    report(
        f"transform of {rows:,} queue rows",
        "under 1 GB; two ranks 1.6 times as fast as one",
        f"one rank: {one}; two: {two}, {one.seconds / two.seconds:.2f} times as fast",
        f"equal tables: {Table(folder / '1').digest == Table(folder / '2').digest}",
    )


def _rows_alone(folder):
    rng = np.random.default_rng(1)
    thetas = rng.exponential(50, SINGLE_ROWS).tolist()
    seconds, sites = timed(lambda: [segregating_sites({"theta": theta}, rng)[0] for theta in thetas])
    return seconds / SINGLE_ROWS, np.mean(sites)


def _rows_into_table(folder):
    job = {
        "model": {"simulator": segregating_sites, "statistics": ["sites"]},
        "prior": {"theta": {"distribution": "exponential", "mean": 50}},
    }
    remove(folder / "t")
    hpcabc.simulate(job, folder / "t", simulations=1)
    seconds, table = timed(lambda: hpcabc.simulate(job, folder / "t", simulations=SINGLE_ROWS))
    return seconds / SINGLE_ROWS, np.mean([rows.statistics for rows in table.read_all()])


def _rows_in_pyabc(folder):
    import pyabc

    logging.getLogger("ABC").setLevel(logging.WARNING)
    rng = np.random.default_rng(1)
    peer = pyabc.ABCSMC(
        lambda params: {"sites": segregating_sites(params, rng)[0]},
        pyabc.Distribution(theta=pyabc.RV("expon", 0, 50)),
        population_size=500,
        sampler=pyabc.SingleCoreSampler(),
    )
    peer.new(f"sqlite:///{folder}/pyabc.db", {"sites": 10})
    seconds, history = timed(lambda: peer.run(max_nr_populations=4))
    return seconds / history.total_nr_simulations, None


def row_overhead(folder):
    sides = {"the simulator alone": _rows_alone, "ours": _rows_into_table, "pyABC": _rows_in_pyabc}
    found = averaged(2, *(partial(isolated, side, folder, cores=1) for side in sides.values()))
    report(
        "a row-by-row Python simulator",
        "at most 30 µs of overhead",
        *(
            f"{label}: {one.seconds * 1e6:.1f} µs a row, {one.megabytes:.0f} MB"
            for label, one in zip(sides, found, strict=True)
        ),
        f"overhead {(found[1].seconds - found[0].seconds) * 1e6:.1f} µs",
        f"mean sites: ours {found[1].result:.1f}, alone {found[0].result:.1f} (± 0.9)",
    )


_R_MODEL = "simulate <- function(params) c(s = rnorm(1, params$x))"
_R_LOOP = "cat(system.time(for (i in 1:2e5) simulate(list(x = 1)))[[3]] / 2e5)"
_R_ONCE = "given <- as.numeric(commandArgs(TRUE)); set.seed(given[1]); cat(simulate(list(x = given[2])))"
_PROGRAM = """
import json, random, sys, timeit
def simulate(request):
    random.seed(request["seed"])
    return {"s": random.gauss(request["params"]["x"], 1)}
if sys.argv[1:]:
    print(timeit.timeit(lambda: simulate({"seed": 1, "params": {"x": 1}}), number=100_000) / 100_000)
for line in sys.stdin:
    print(json.dumps(simulate(json.loads(line))), flush=True)
"""


def _rows_of_program(folder, model, rows):
    prior = {"x": {"distribution": "normal", "mean": 0, "sd": 1}}
    job = {"model": model | {"statistics": ["s"]}, "prior": prior}
    remove(folder / "t")
    hpcabc.simulate(job, folder / "t", simulations=1)
    seconds, table = timed(lambda: hpcabc.simulate(job, folder / "t", simulations=1 + rows))
    return seconds / rows, np.std(np.vstack([part.statistics for part in table.read_all()]))


def other_languages(folder):
    files = {
        "m.R": _R_MODEL,
        "loop.R": f"{_R_MODEL}\n{_R_LOOP}",
        "once.R": f"{_R_MODEL}\n{_R_ONCE}",
        "p.py": _PROGRAM,
    }
    for name, text in files.items():
        (folder / name).write_text(text)
    in_r = float(process("Rscript", folder / "loop.R", cores=1).result)
    in_python = float(process(sys.executable, folder / "p.py", "alone", cores=1).result)
    sides = {
        "R": ({"simulator": f"{folder}/m.R:simulate"}, 50_000, in_r),
        "a persistent program": (
            {"command": ["python", f"{folder}/p.py"], "persistent": True},
            50_000,
            in_python,
        ),
        "Rscript for each row": ({"command": ["Rscript", f"{folder}/once.R", "{seed}", "{x}"]}, 20, in_r),
    }
    lines = []
    for label, (model, rows, alone) in sides.items():
        found = isolated(_rows_of_program, folder, model, rows, cores=1)
        overhead = f"{(found.seconds - alone) * 1e6:,.0f} µs a row beyond its own {alone * 1e6:.0f}"
        lines.append(f"{label}: {overhead}; sd {found.result:.2f}, where 1.41 is exact")
    report("simulators in other processes, with their start", "at most 150 µs of overhead", *lines)


def _expansions(with_msprime):
    """Seconds a data set, and the statistics of the first hundred."""
    reuse_freed_memory()  # as in every hpcabc process; here for both sides
    prior, builtin = load_job(JOBS / "expansion" / "paper.toml").prior, BUILTINS["expansion"]
    rng = np.random.default_rng(1)
    values = prior.draw(2000, rng)
    if with_msprime:
        from references import expansion_with_msprime

        calls = [partial(expansion_with_msprime, *row, rng) for row in values[:100]]
    else:
        batches = np.split(values, len(values) // builtin.batch_size)
        calls = [partial(builtin.function, prior.columns(batch), rng) for batch in batches]
    seconds, statistics = timed(lambda: np.vstack([call() for call in calls]))
    return seconds / len(statistics), statistics[:100]


def expansion(folder):
    ours, theirs = averaged(3, *(partial(isolated, _expansions, side, cores=1) for side in (False, True)))
    gaps = ours.result - theirs.result
    report(
        "the expansion model, over its prior",
        "50 times faster",
        f"ours {1 / ours.seconds:.0f} data sets a second, {ours.megabytes:.0f} MB",
        f"msprime {1 / theirs.seconds:.1f}, {theirs.megabytes:.0f} MB",
        f"{theirs.seconds / ours.seconds:.0f} times faster",
        "gaps between the statistics' means, in standard errors: "
        f"{(10 * gaps.mean(0) / gaps.std(0)).round(1)}",
    )


def start_up(folder):
    report("hpcabc --help", "0.3 s", *averaged(5, partial(command, "--help")))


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
    report(
        "uneven work on 32 ranks",
        "90% busy",
        f"{work / span:.1%} from first row to last; "
        f"{work / whole.seconds:.1%} with the start of 32 processes",
    )


def importing(folder):
    rng = np.random.default_rng(1)
    with (folder / "rows.csv").open("w") as file:
        file.write(",".join(f"c{column}" for column in range(13)) + "\n")
        block = "".join(
            ",".join(f"{value:.8g}" for value in row) + "\n" for row in rng.normal(size=(100_000, 13))
        )
        file.writelines([block] * 100)

    def read(source):
        remove(folder / "t")
        options = ["--table", folder / "t", "--parameters", "1-3"]
        return process("env", f"PYTHONPATH={source}", BIN / "hpcabc", "import", folder / "rows.csv", *options)

    before, now = averaged(2, *(partial(read, source) for source in (released_source(folder), JOBS.parent)))
    size = (folder / "rows.csv").stat().st_size / 1e9
    report(
        f"importing 10 million rows of 13 columns, {size:.1f} GB of CSV",
        "1.3 times as long as the first release, which does not count repeated rows; 1,000 MB",
        f"the first release {before}; now {now}, {now.seconds / before.seconds:.2f} times as long",
    )


def small_files(folder):
    rng = np.random.default_rng(1)
    for job in range(10_000):
        np.savetxt(
            folder / f"out_{job}.txt", rng.normal(size=(50, 6)), "%.6g", header="a b c d e f", comments=""
        )
    found = command("import", folder / "out_*.txt", "--table", folder / "t", "--parameters", "a,b")
    report(
        "importing 10,000 files of 50 rows", "60 s", found, f"{len(hpcabc.open_table(folder / 't')):,} rows"
    )


def bookkeeping(folder):
    """The unit costs behind the estimate for very large jobs in docs/cluster.md."""
    blocks, table = 200_000, hpcabc.simulate(QUEUE_JOB, folder / "t", simulations=50_000)
    rows, ledger = next(table.read_all()), Ledger(table.path, 50_000)
    write = np.mean([timed(lambda: table.store.write_block(0, rows))[0] for _ in range(5)])
    table.store.grow(blocks * 50_000)
    queue = TableQueue(Table(table.path), [(50_000, 10**10)], 10_000, [Progress("", 10**10).advance])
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


ROWS = [
    batched,
    transform,
    row_overhead,
    other_languages,
    expansion,
    start_up,
    uneven_work,
    importing,
    small_files,
    bookkeeping,
]
