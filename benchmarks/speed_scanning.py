"""The rows of speed.py that time work on large tables."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import zarr
from measuring import QUEUE_JOB, averaged, command, isolated, report, timed
from queue_model import JOB, OBSERVED, queue_rows
from threadpoolctl import threadpool_limits

import hpcabc
from hpcabc.cluster.runtime import reuse_freed_memory
from hpcabc.cluster.scheduling import local_scheduler
from hpcabc.selection.nearest import select_nearest
from hpcabc.selection.source import table_source
from hpcabc.selection.survey import survey
from hpcabc.summaries.distance import Metric
from hpcabc.table.table import Table


def _read_chunks(path, through_zarr):
    """On as many threads as a scan has."""
    reuse_freed_memory()
    table, group = Table(path), zarr.open_group(path, mode="r")
    arrays = [group["parameters"], group["statistics"]]

    def read(segment):
        if through_zarr:
            return sum(len(array[slice(*segment.span)]) for array in arrays)
        return len(table.store.read(segment.state, segment.span, reasons=False))

    with ThreadPoolExecutor(local_scheduler().threads) as pool:
        return timed(lambda: sum(pool.map(read, table.segments())))


def _scan(path, selecting):
    """The scales afresh; or with the scales that this leaves cached, the nearest rows."""
    import dask.threaded  # noqa: F401 (loaded before the clock starts)

    reuse_freed_memory()
    table = Table(path)
    source, scheduler = table_source(table), local_scheduler()
    with threadpool_limits(1):
        if not selecting:
            table.store.ledger.drop_cache()
            return timed(lambda: survey(source, scheduler).scale)
        metric = Metric(survey(source, scheduler).scale)
        return timed(
            lambda: select_nearest(source, scheduler, metric, OBSERVED, 1000, "uniform")[0].kept.rows
        )


def _scans(path):
    plain, own, scales, selection = averaged(
        3,
        *(partial(isolated, _read_chunks, path, through_zarr) for through_zarr in (True, False)),
        *(partial(isolated, _scan, path, selecting) for selecting in (False, True)),
    )
    statistics = zarr.open_array(path / "statistics", mode="r")[:]
    mads = [1.4826 * np.median(np.abs(column - np.median(column))) for column in statistics.T]
    distances = np.concatenate(
        [Metric(np.array(mads)).distances(part, OBSERVED[0]) for part in np.split(statistics, 100)]
    )
    nearest = np.sort(np.argpartition(distances, 1000)[:1000])
    for work, target, ours, exact in (
        ("selection, scales cached", "within 1.5 times the read", selection, nearest),
        ("exact MAD", "within 5 times the read", scales, mads),
    ):
        report(
            work,
            target,
            f"ours {ours}",
            f"reading the chunks with zarr: {plain}, {ours.seconds / plain.seconds:.2f} times",
            f"with our own reader: {own}, {ours.seconds / own.seconds:.2f} times",
            f"equal to NumPy's in memory: {np.array_equal(ours.result, exact)}",
        )


def _many_observations(folder, path):
    header = ",".join(Table(path).statistic_names)
    observations = np.vstack([OBSERVED, queue_rows(999, 3)[1]])
    np.savetxt(folder / "many.csv", observations, delimiter=",", header=header, comments="")
    infer = partial(command, "infer", path, "--overwrite", method="loclinear", keep=1000)
    (one,) = averaged(3, partial(infer, observed=JOB.observed, out=folder / "one"))
    many = infer(observed=folder / "many.csv", out=folder / "many")
    alone, among = (hpcabc.load_result(folder / name)[0].adjusted for name in ("one", "many"))
    report(
        "1,000 observations",
        "within 20 times one",
        f"one {one}; all {many}, {many.seconds / one.seconds:.1f} times",
        f"the same posterior alone as among them: {np.array_equal(alone, among)}",
    )


def ten_million_rows(folder):
    path = folder / "t"
    simulated = command("simulate", QUEUE_JOB, table=path, simulations=10**7, ranks=2)
    used = command("infer", path, observed=JOB.observed, out=folder / "nch", method="nch", tolerance=0.01)
    report("10 million rows of 20 statistics", "1,500 MB", f"simulate {simulated}; nch on 1% {used}")
    _scans(path)
    _many_observations(folder, path)


def hundred_million_rows(folder):
    job, observed = folder / "job.toml", QUEUE_JOB.with_name("observed-5.csv")
    narrow = QUEUE_JOB.read_text().replace("statistics = 20", "statistics = 5")
    job.write_text(narrow.replace("[table]", '[table]\ndtype = "float32"'))
    lines, totals = [], []
    for rows in (10**7, 10**8):
        table, out = folder / f"{rows}.zarr", folder / str(rows)
        simulated = command("simulate", job, table=table, simulations=rows, ranks=2)
        used = command("infer", table, observed=observed, out=out, method="nch", keep=10_000)
        medians = [
            round(one["quantiles"]["0.5"], 3) for one in hpcabc.load_result(out)[0].estimates().values()
        ]
        lines.append(f"{rows:,} rows: simulate {simulated}; infer {used}; medians {medians}")
        totals.append(simulated.seconds + used.seconds)
    target = "at most 11 times 10 million, and every process under 1,500 MB"
    report("100 million rows", target, *lines, f"{totals[1] / totals[0]:.1f} times")


ROWS = [ten_million_rows, hundred_million_rows]
