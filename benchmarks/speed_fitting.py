"""The rows of speed.py that time selection and fitting."""

import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import zarr
from measuring import QUEUE_JOB, command, process, report, timed
from threadpoolctl import threadpool_limits

import hpcabc
from hpcabc import weighted
from hpcabc.cluster.scheduling import local_scheduler
from hpcabc.inference.location_scale import fit_nch
from hpcabc.inference.threads import allowing_threads
from hpcabc.job.loading import load_job
from hpcabc.job.options import InferenceOptions
from hpcabc.priors.transforms import ParameterSpace
from hpcabc.selection.nearest import Metric, select_nearest
from hpcabc.selection.source import table_source
from hpcabc.selection.survey import _measure
from hpcabc.simulators.builtin import queue

JOB = load_job(QUEUE_JOB)
SPACE = ParameterSpace(JOB.prior.names, JOB.prior)
OBSERVED = pd.read_csv(JOB.observed).to_numpy()


def queue_rows(rows, seed):
    rng = np.random.default_rng(seed)
    parameters = JOB.prior.draw(rows, rng)
    return parameters, queue(JOB.prior.columns(parameters), rng)


def run_r(folder, method, tolerance, **matrices):
    for name, matrix in {**matrices, "observed": OBSERVED}.items():
        matrix.T.tofile(folder / name)
    measured = process("Rscript", Path(__file__).with_name("baseline.R"), folder, method, tolerance)
    *adjusted, weights = np.fromfile(folder / "adjusted").reshape(4, -1)
    return measured, SPACE.from_line(np.transpose(adjusted), np.transpose(adjusted)), weights


def nch_fit(folder):
    (parameters, statistics), (new_parameters, new_statistics) = queue_rows(10_000, 1), queue_rows(10_000, 2)
    line, new_line = SPACE.to_line(parameters, None), SPACE.to_line(new_parameters, None)
    metric = Metric(np.median(np.abs(statistics - np.median(statistics, axis=0)), axis=0))
    distances, new_distances = (metric.distances(rows, OBSERVED[0]) for rows in (statistics, new_statistics))
    radius, kept = np.sort(distances)[4999], np.argsort(distances)[:5000]
    weights, new_weights = (
        1 - (distances[kept] / radius) ** 2,
        np.maximum(0, 1 - (new_distances / radius) ** 2),
    )
    theirs = float(
        run_r(folder, "nch", 0.5, parameters=line, statistics=statistics, held_out=new_statistics)[0].output
    )
    their_mean, their_log_variance = np.fromfile(folder / "predicted").reshape(2, 3, -1).transpose(0, 2, 1)

    def losses(mean, log_variance):
        errors = new_line - mean
        squares = [errors**2 / line.var(axis=0), (np.log(errors**2) - log_variance) ** 2]
        return "{:.4f} and {:.2f}".format(
            *(np.average(one.mean(axis=1), weights=new_weights) for one in squares)
        )

    options, cores = InferenceOptions(hidden_units=5, linear_term=False), os.sched_getaffinity(0)
    for count, target in ((2, 15), (1, 8)):
        os.sched_setaffinity(0, sorted(cores)[:count])
        with threadpool_limits(1), allowing_threads(count):
            seconds, fit = timed(
                lambda: fit_nch(line[kept], statistics[kept], weights, options, np.random.default_rng(1)), 3
            )
        os.sched_setaffinity(0, cores)
        ours = losses(fit.location(new_statistics), 2 * fit.log_scale(new_statistics))
        accuracy = (
            f"Held-out losses of mean and log variance: ours {ours}, "
            f"R's {losses(their_mean, their_log_variance)}."
        )
        report(
            f"nch fit, {count} core(s)",
            f"{seconds:.2f} s",
            f"R {theirs:.1f} s",
            f"{theirs / seconds:.1f} times faster",
            target,
            accuracy,
        )


def whole_process(folder):
    table = hpcabc.simulate(QUEUE_JOB, folder / "t", simulations=1_000_000)
    rows = table.to_pandas().to_numpy()
    for method, target in (("nch", "10, in half the memory"), ("loclinear", 5)):
        theirs, *their_sample = run_r(
            folder, method, 0.01, parameters=SPACE.to_line(rows[:, :3], None), statistics=rows[:, 3:]
        )
        for label, flags in (
            ("first use of the table", []),
            ("scales cached", []),
            ("scales cached, no report", ["--no-report"]),
        ):
            if label.startswith("first"):
                table.store.ledger.drop_cache()
            out = folder / f"{method} {label}"
            ours = command(
                "infer",
                table.path,
                "--observed",
                JOB.observed,
                "--out",
                out,
                "--method",
                method,
                "--tolerance",
                0.01,
                *flags,
            )
            posterior = hpcabc.load_result(out)[0]
            medians = [
                weighted.quantiles(*sample, [0.5])[0].round(3)
                for sample in ((posterior.adjusted, posterior.weights), their_sample)
            ]
            ratio = (
                f"{theirs.seconds / ours.seconds:.1f} times faster, "
                f"in {ours.megabytes / theirs.megabytes:.2f} of the memory"
            )
            report(
                f"infer --method {method}, {label}",
                ours,
                f"R {theirs}",
                ratio,
                target,
                "Medians: ours {}, R's {}.".format(*medians),
            )


def energy_score(draws, truth, unit):
    """A proper score that needs only draws; lower is better."""
    return (
        np.linalg.norm((draws - truth) / unit, axis=1).mean()
        - np.linalg.norm((draws - draws[::-1]) / unit, axis=1).mean() / 2
    )


def auto_fit(folder):
    import torch
    from sbi.inference import NPE
    from sbi.utils import BoxUniform

    os.chdir(folder)  # sbi writes its logs where it runs
    (parameters, statistics), (truths, observations) = queue_rows(10_000, 1), queue_rows(300, 2)
    to_box = np.array([[1, -1, 0], [0, 1, 0], [0, 0, 1]])  # sbi's prior is a box, in theta2 - theta1
    torch.manual_seed(1)
    torch.set_num_threads(1)
    peer = NPE(BoxUniform(torch.zeros(3), torch.full((3,), 10.0)), show_progress_bars=False)
    peer.append_simulations(torch.tensor(parameters @ to_box).float(), torch.tensor(statistics).float())
    their_seconds, density = timed(peer.train)
    with torch.no_grad():
        theirs = density.sample((2000,), torch.tensor(observations).float()).swapaxes(0, 1).numpy()
    inside = [draws[((draws > 0) & (draws < 10)).all(axis=1)] for draws in theirs]
    theirs = [
        (kept if len(kept) > 10 else draws.clip(0, 10)) @ np.linalg.inv(to_box)
        for kept, draws in zip(inside, theirs, strict=True)
    ]
    data = (JOB.prior.columns(parameters), statistics)
    seconds, _ = timed(lambda: hpcabc.infer(data, OBSERVED, prior=QUEUE_JOB))
    ours = [one.draws for one in hpcabc.infer(data, observations, prior=QUEUE_JOB)]
    scores = np.array(
        [
            [energy_score(d, t, parameters.std(axis=0)) for d, t in zip(side, truths, strict=True)]
            for side in (ours, theirs)
        ]
    )
    accuracy = "Held-out energy score: ours {:.4f}, sbi's {:.4f}".format(*scores.mean(axis=1))
    accuracy += (
        f" (standard error of the difference {np.std(scores[0] - scores[1]) / len(truths) ** 0.5:.4f})."
    )
    os.chdir(folder.parent)
    report(
        "auto on the queue",
        f"{seconds:.1f} s",
        f"sbi's NPE {their_seconds:.1f} s",
        f"{their_seconds / seconds:.1f} times faster",
        3,
        accuracy,
    )


def ten_million_rows(folder):
    simulated = command("simulate", QUEUE_JOB, "--table", folder / "t", "--simulations", 10**7, ranks=2)
    arguments = [
        "infer",
        folder / "t",
        "--observed",
        JOB.observed,
        "--out",
        folder / "nch",
        "--method",
        "nch",
        "--tolerance",
        0.01,
    ]
    used = command(*arguments)
    report(
        "10 million rows of 20 statistics",
        f"simulate {simulated}",
        f"nch on 1% {used}",
        f"{max(simulated.megabytes, used.megabytes):.0f} MB",
        "1,500 MB",
    )

    table, scheduler = hpcabc.open_table(folder / "t"), local_scheduler()
    group, size, source = zarr.open_group(table.path, mode="r"), table.store.block_size, table_source(table)
    both = [group["parameters"], group["statistics"]]

    def read_all():
        with ThreadPoolExecutor(scheduler.threads) as pool:
            return sum(
                pool.map(
                    lambda at: sum(len(array[at : at + size]) for array in both), range(0, len(table), size)
                )
            )

    with threadpool_limits(1):
        read, _ = timed(read_all, 3)
        scales, found = timed(lambda: _measure(source, scheduler), 2)
        selection, _ = timed(
            lambda: select_nearest(source, scheduler, Metric(found.scale), OBSERVED, 1000, "epanechnikov"), 3
        )
    last = both[1][:, -1]
    exact = found.scale[-1] == 1.4826 * np.median(np.abs(last - np.median(last)))
    report(
        "selection, scales cached",
        f"{selection:.2f} s",
        f"reading the chunks {read:.2f} s",
        f"{selection / read:.2f} times",
        "at most 1.5",
    )
    report(
        "exact MAD",
        f"{scales:.2f} s",
        f"reading the chunks {read:.2f} s",
        f"{scales / read:.2f} times",
        "at most 5",
        f"Equal to NumPy's: {exact}.",
    )

    pd.DataFrame(queue_rows(1000, 3)[1], columns=table.statistic_names).to_csv(
        folder / "many.csv", index=False
    )
    one, many = (
        command(
            "infer",
            table.path,
            "--observed",
            file,
            "--out",
            folder / file.stem,
            "--method",
            "loclinear",
            "--keep",
            1000,
        )
        for file in (JOB.observed, folder / "many.csv")
    )
    report("1,000 observations", many, f"one {one}", f"{many.seconds / one.seconds:.1f} times", "at most 20")


def hundred_million_rows(folder):
    job = folder / "job.toml"
    job.write_text(
        QUEUE_JOB.read_text()
        .replace("statistics = 20", "statistics = 5")
        .replace("[table]", '[table]\ndtype = "float32"')
    )

    def simulate_and_infer(rows):
        table, observed = folder / f"{rows}.zarr", QUEUE_JOB.with_name("observed-5.csv")
        steps = [
            command("simulate", job, "--table", table, "--simulations", rows, ranks=2),
            command(
                "infer",
                table,
                "--observed",
                observed,
                "--out",
                folder / str(rows),
                "--method",
                "nch",
                "--keep",
                10_000,
            ),
        ]
        return sum(step.seconds for step in steps), max(step.megabytes for step in steps)

    small, large = simulate_and_infer(10**7), simulate_and_infer(10**8)
    shown = ["{:.1f} s, {:.0f} MB".format(*one) for one in (large, small)]
    report(
        "100 million rows",
        shown[0],
        f"10 million {shown[1]}",
        f"{large[0] / small[0]:.1f} times",
        "at most 11, under 1,500 MB",
    )


ROWS = [nch_fit, whole_process, auto_fit, ten_million_rows, hundred_million_rows]
