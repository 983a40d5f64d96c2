"""The rows of speed.py that time fitting, beside R's nnet and sbi."""

import contextlib
import importlib
import io
import logging
import shutil
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from measuring import (
    QUEUE_JOB,
    averaged,
    command,
    forget,
    isolated,
    memory_in_all,
    process,
    released_source,
    report,
    timed,
)
from queue_model import JOB, OBSERVED, SPACE, queue_rows
from threadpoolctl import threadpool_limits

import hpcabc
from hpcabc import weighted
from hpcabc.cluster.allotment import usable_cores
from hpcabc.cluster.runtime import reuse_freed_memory
from hpcabc.methods.nch import Nch
from hpcabc.regression.network_options import NetworkOptions
from hpcabc.summaries.distance import Metric
from hpcabc.threads import allowing_threads

LIBRARIES = "zarr, dask, pydantic.main, matplotlib.figure"


def store_for_r(folder, **matrices):
    for name, matrix in {**matrices, "observed": OBSERVED}.items():
        matrix.T.tofile(folder / name)


def run_r(folder, method, tolerance):
    return process("Rscript", Path(__file__).with_name("baseline.R"), folder, method, tolerance)


def _our_nch(line, statistics, weights, held_out):
    """With the size and the most iterations of R's networks."""
    importlib.import_module("torch")
    reuse_freed_memory()
    nch = Nch(NetworkOptions(hidden_units=5, linear_term=False, iterations=500))
    with threadpool_limits(1), allowing_threads(usable_cores()):
        seconds, fit = timed(lambda: nch.fit(line, statistics, weights, np.random.default_rng(1)))
    return seconds, (fit.location(held_out), 2 * fit.log_scale(held_out))


def _compare_nch(folder, seed):
    """R, then ours on two cores and on one; and each side's held-out losses."""
    (parameters, statistics), (truths, held_out) = queue_rows(10_000, seed), queue_rows(40_000, seed + 100)
    line, new_line = SPACE.to_line(parameters, None), SPACE.to_line(truths, None)
    metric = Metric(np.median(np.abs(statistics - np.median(statistics, axis=0)), axis=0))
    distances = [metric.distances(rows, OBSERVED[0]) for rows in (statistics, held_out)]
    kept = np.argsort(distances[0])[:5000]
    weights, new_weights = (np.maximum(0, 1 - (one / distances[0][kept[-1]]) ** 2) for one in distances)

    def losses(mean, log_variance):
        errors = new_line - mean
        squares = [errors**2 / line.var(axis=0), (np.log(errors**2) - log_variance) ** 2]
        return [np.average(one.mean(axis=1), weights=new_weights) for one in squares]

    store_for_r(folder, parameters=line, statistics=statistics, held_out=held_out)
    theirs = run_r(folder, "nch", 0.5)
    theirs.seconds = float(theirs.result)  # the fit alone
    predicted = np.fromfile(folder / "predicted").reshape(2, 3, -1).transpose(0, 2, 1)
    data = line[kept], statistics[kept], weights[kept], held_out
    two, one = (isolated(_our_nch, *data, cores=cores) for cores in (2, 1))
    return (theirs, two, one), (losses(*predicted), losses(*two.result))


def nch_fit(folder):
    runs, losses = zip(*(_compare_nch(folder, seed) for seed in range(1, 6)), strict=True)
    theirs, two, one = np.mean([[(side.seconds, side.megabytes) for side in run] for run in runs], axis=0)
    gaps = np.diff(losses, axis=1)[:, 0]
    report(
        "nch fit, mean of five tables",
        "15 times faster on two cores and 8 on one, at a held-out loss no worse",
        "R {:.1f} s, {:.0f} MB".format(*theirs),
        *(
            "{}: {:.2f} s, {:.0f} MB, {:.1f} times faster".format(label, *ours, theirs[0] / ours[0])
            for label, ours in (("two cores", two), ("one core", one))
        ),
        *(
            f"held-out loss of the {what}: ours {our:.4f}, R's {their:.4f} (± {error:.4f})"
            for what, their, our, error in zip(
                ("mean", "log variance"),
                *np.mean(losses, axis=0),
                gaps.std(axis=0, ddof=1) / 5**0.5,
                strict=True,
            )
        ),
    )


def _compare_commands(folder, table, method, target, libraries):
    def infer(*flags, first=False):
        if first:
            forget(table)
        options = {"observed": JOB.observed, "out": folder / "out", "method": method, "tolerance": 0.01}
        return command("infer", table.path, "--overwrite", *flags, **options)

    def released():
        forget(table)
        shutil.rmtree(out := folder / "earlier", ignore_errors=True)
        options = "--observed", JOB.observed, "--out", out, "--method", method, "--tolerance", 0.01
        return process(
            "env", f"PYTHONPATH={source}", sys.executable, "-P", "-m", "hpcabc", "infer", table.path, *options
        )

    source = released_source(folder)
    theirs, before, *ours, floor = averaged(
        2 if method == "nch" else 5,
        partial(run_r, folder, method, 0.01),
        released,
        partial(infer, first=True),
        infer,
        partial(infer, "--no-report"),
        *[partial(infer, "--hidden-units", 5, "--no-linear-term", first=True)] * (method == "nch"),
        partial(
            process, sys.executable, "-c", f"import gc, os; gc.disable(); import {libraries}; os._exit(0)"
        ),
    )
    *line, weights = np.fromfile(folder / "adjusted").reshape(4, -1)
    in_all = memory_in_all(partial(infer, first=True))
    posterior = hpcabc.load_result(folder / "out")[0]
    samples = (posterior.adjusted, posterior.weights), (SPACE.from_line(*[np.transpose(line)] * 2), weights)
    report(
        f"infer --method {method}, whole process",
        target,
        f"R {theirs}",
        f"a599ba7: {before}; we take {ours[0].seconds / before.seconds:.2f} times as long",
        *(
            f"{label}: {one}, {theirs.seconds / one.seconds:.1f} times faster, "
            f"in {one.megabytes / theirs.megabytes:.2f} of the memory"
            for label, one in zip(
                ("first use", "scales cached", "and no report", "first use, R's size"), ours, strict=False
            )
        ),
        f"with the process that draws the report: {in_all:.0f} MB",
        f"only importing {libraries}: {floor}, {theirs.seconds / floor.seconds:.1f} times faster",
        *(
            f"{whose} 2.5, 50, 97.5%: {weighted.quantiles(*sample, [0.025, 0.5, 0.975]).T.round(3).tolist()}"
            for whose, sample in zip(("our", "R's"), samples, strict=True)
        ),
    )


def whole_process(folder):
    table = hpcabc.simulate(QUEUE_JOB, folder / "t", simulations=1_000_000)
    rows = table.to_pandas().to_numpy()
    store_for_r(folder, parameters=SPACE.to_line(rows[:, :3], None), statistics=rows[:, 3:])
    _compare_commands(
        folder, table, "nch", "14 times faster, and quicker than a599ba7", f"{LIBRARIES}, torch"
    )
    _compare_commands(folder, table, "loclinear", "as quick as a599ba7", LIBRARIES)


def energy_score(draws, truth, unit):
    """A proper score that needs only draws; lower is better."""
    return (
        np.linalg.norm((draws - truth) / unit, axis=1).mean()
        - np.linalg.norm((draws - draws[::-1]) / unit, axis=1).mean() / 2
    )


TO_BOX = np.array([[1, -1, 0], [0, 1, 0], [0, 0, 1]])  # sbi's prior is a box, in theta2 - theta1


def trained_npe(folder, parameters, statistics):
    import torch
    from sbi.inference import NPE
    from sbi.utils import BoxUniform

    warnings.simplefilter("ignore")
    torch.manual_seed(1)
    torch.set_num_threads(1)
    with contextlib.chdir(folder), contextlib.redirect_stdout(io.StringIO()):  # it writes logs where it runs
        peer = NPE(BoxUniform(torch.zeros(3), torch.full((3,), 10.0)), show_progress_bars=False)
        peer.append_simulations(torch.tensor(parameters @ TO_BOX).float(), torch.tensor(statistics).float())
        return *timed(peer.train), peer


def _npe(folder, parameters, statistics, observations):
    import torch

    seconds, density, _ = trained_npe(folder, parameters, statistics)

    def within_prior(observed):
        with torch.no_grad():
            draws = density.sample((2000,), torch.tensor(observed[None]).float())[:, 0].numpy()
        inside = draws[((draws > 0) & (draws < 10)).all(axis=1)]
        return (inside if len(inside) > 10 else draws.clip(0, 10)) @ np.linalg.inv(TO_BOX)

    return seconds, [within_prior(observed) for observed in observations]


def _auto(parameters, statistics, observations):
    importlib.import_module("torch")
    logging.getLogger("hpcabc").setLevel(logging.ERROR)  # one or two of 300 fit badly by chance
    data = JOB.prior.columns(parameters), statistics
    return timed(lambda: [one.draws for one in hpcabc.infer(data, observations, prior=QUEUE_JOB)])


def auto_fit(folder):
    table, (truths, observations) = queue_rows(10_000, 1), queue_rows(300, 2)
    theirs = isolated(_npe, folder, *table, observations, cores=1)
    ours = {cores: isolated(_auto, *table, OBSERVED, cores=cores) for cores in (1, 2)}
    scores = np.array(
        [
            [energy_score(*pair, table[0].std(axis=0)) for pair in zip(side.result, truths, strict=True)]
            for side in (isolated(_auto, *table, observations), theirs)
        ]
    )
    report(
        "auto on the queue",
        "10 times faster, with a better held-out score",
        f"sbi's NPE on one core: {theirs}",
        *(
            f"{cores} core(s): {one}, {theirs.seconds / one.seconds:.1f} times faster"
            for cores, one in ours.items()
        ),
        "energy score of 300 observations: ours {:.4f}, sbi's {:.4f} (± {:.4f})".format(
            *scores.mean(axis=1), np.std(scores[0] - scores[1]) / len(truths) ** 0.5
        ),
    )


def many_observations(folder):
    table, observations = queue_rows(10_000, 1), queue_rows(1000, 2)[1]
    one, many = (isolated(_auto, *table, some, cores=1) for some in (observations[:1], observations))
    ratio = f"{many.seconds / one.seconds:.1f} times as long"
    report("auto on 1,000 observations", "30 times as long as one", f"one: {one}", f"1,000: {many}, {ratio}")


ROWS = [nch_fit, whole_process, auto_fit, many_observations]
