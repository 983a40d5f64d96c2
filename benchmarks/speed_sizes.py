"""The rows of speed.py on how a fit's cost follows its table, its observations and its ranks."""

import json
import shutil
import sys
from functools import partial
from statistics import median

import numpy as np
import pandas as pd
from field import BY_NAME
from linear_model import LinearModel
from measuring import BIN, QUEUE_JOB, command, forget, isolated, process, released_source, report, timed
from queue_model import JOB, queue_rows
from sbibm_tasks import job_for
from speed_fitting import trained_npe

import hpcabc
from hpcabc import weighted
from hpcabc.cluster.executor import Executor
from hpcabc.commands.fit_costs import FitCost, slowness
from hpcabc.errors import warning_log
from hpcabc.job.options import InferenceOptions

ENDS = [0.025, 0.975]


def _write(path, table, observed):
    pd.DataFrame(np.atleast_2d(observed), columns=table.statistic_names).to_csv(path, index=False)
    return path


def _against_plan(table, found):
    cost = FitCost.of(table.header, InferenceOptions(), len(table), 1)
    time, memory = cost.seconds() * slowness() / found.seconds, cost.memory_bytes / 1e6 / found.megabytes
    return f"plan foresees {time:.2f} of the time and {memory:.2f} of the memory"


def _end_error(folder, exact):
    """Of the worst parameter, over the exact width."""
    posterior, ends = hpcabc.load_result(folder)[0], np.quantile(exact, ENDS, axis=0)
    errors = np.abs(weighted.quantiles(posterior.adjusted, posterior.weights, ENDS) - ends) / np.ptp(
        ends, axis=0
    )
    return f"the worst end is off by {errors.max():.0%} of the exact width"


def _in_one_process(table, observations):
    forget(table)
    warning_log.disabled = True
    return 0, [timed(partial(hpcabc.infer, table, one))[0] for one in observations]


def sizes(folder):
    lines, first, out = [], None, folder / "out"
    for shape in ((3, 50), (30, 50), (3, 500), (3, 5000)):
        model, runs = LinearModel(*shape), []
        table = hpcabc.simulate(model.job(3000), folder / str(shape))
        for observed in model.observations(2)[1]:
            given = (
                "infer",
                table.path,
                "--overwrite",
                "--out",
                out,
                "--observed",
                _write(folder / "o.csv", table, observed),
            )
            runs.append(command(*given, cores=1))
            runs[-1].result = _end_error(out, model.exact(observed))
        if not first:
            first, source = runs[0], released_source(folder, "620fd93")
            shutil.rmtree(out)
            forget(table)
            before = process(
                "env", f"PYTHONPATH={source}", sys.executable, "-P", "-m", "hpcabc", *given, cores=1
            )
            shutil.rmtree(out)
            lines.append(f"620fd93 on the first: {before}")
        lines += [
            f"{model}: {runs[0]}, {runs[0].seconds / first.seconds:.1f} times the first",
            f"    {_against_plan(table, runs[0])}; {runs[0].result}",
            f"    a further observation: {runs[1].seconds / runs[0].seconds:.2f} of that; {runs[1].result}",
        ]
        if model.parameters == 30:
            one, further = isolated(_in_one_process, table, model.observations(2)[1], cores=1).result
            lines.append(f"    or {further / one:.2f} of {one:.1f} s, in one process and with no files")
    report("auto on 3,000 rows", "10, 3 and 15 times the first, under 1 GB; a further one 0.15", *lines)


def raw_sizes(folder):
    lines = []
    for name in ("g_and_k", "moving_average"):
        table = hpcabc.simulate(BY_NAME[name].job(3000, 1), folder / name)
        observed = _write(folder / "o.csv", table, BY_NAME[name].case(1, folder)[0].ravel())
        found = command("infer", table.path, out=folder / f"{name}-out", observed=observed, cores=1)
        lines.append(f"{name}: {found}; {_against_plan(table, found)}")
    report("auto on 3,000 rows of a set and of a series", "plan within a factor of 1.5", *lines)


def _slcp(folder, rows, observations=1):
    table, others = (
        hpcabc.simulate(job_for("slcp", size, seed=seed), folder / f"{size}-{seed}")
        for size, seed in ((rows, 1), (observations, 2))
    )
    return table, _write(folder / "o.csv", table, others.to_pandas()[table.statistic_names])


def _on_ranks(folder, table, observed, ranks, *binding):
    forget(table)
    shutil.rmtree(out := folder / "out", ignore_errors=True)
    launcher = BIN / "mpiexec", *binding, "-n", ranks, BIN / "hpcabc"
    found = process(*launcher, "infer", table.path, "--observed", observed, "--out", out, "--no-report")
    found.result = (out / "draws.csv").read_bytes()
    return found


def fit_on_two_ranks(folder, sizes=(20_000, 50_000, 100_000), repeats=5):
    for rows in sizes:
        table, observed = _slcp(folder, rows)
        pairs = [
            [_on_ranks(folder, table, observed, ranks, "-bind-to", "core") for ranks in (1, 2)]
            for _ in range(repeats)
        ]
        (one, two), ratios = pairs[-1], [one.seconds / two.seconds for one, two in pairs]
        report(
            f"auto on {rows:,} SLCP rows, each rank bound to a core",
            "1.6 times as fast on two, and 1.8 on 100,000 rows",
            f"one rank: {one}; {_against_plan(table, one)}",
            f"two: {two}; the same draws: {one.result == two.result}",
            f"{median(ratios):.2f} times as fast, as the median of {np.round(ratios, 2).tolist()}",
        )


def _dealt_in_thought(path, observed):
    """One process does the tasks of 64 ranks in turn. Gives the seconds of those dealt together."""
    dealt, own_map = [], Executor.map

    def each_timed(executor, function, items, *_, **__):
        Executor.running, Executor.map, Executor.spread = (
            1,
            own_map,
            lambda self, f, items, long: own_map(self, f, items),
        )
        found = [timed(partial(function, item)) for item in items]
        pretend()
        dealt.append([seconds for seconds, _ in found])
        return [result for _, result in found]

    def in_turn_unless_alone(executor, function, items, *more):
        return (
            each_timed(executor, function, items)
            if len(items) > 1
            else own_map(executor, function, items, *more)
        )

    def pretend():
        Executor.running, Executor.map, Executor.spread = 64, in_turn_unless_alone, each_timed

    pretend()
    Executor.workers, Executor.begin = lambda self, long: self.running, lambda *_, **__: None
    warning_log.disabled = True
    return timed(partial(hpcabc.infer, path, observed))[0], dealt


def more_ranks(folder, rows=20_000):
    lines = []
    for count in (1, 64):
        table, observed = _slcp(folder, rows, count)
        forget(table)
        found = isolated(_dealt_in_thought, table.path, observed, cores=1)
        alone = found.seconds - sum(map(sum, found.result))
        for ranks in (4, 16, 64):
            shared = sum(max(sum(own[rank::ranks]) for rank in range(ranks)) for own in found.result)
            lines.append(
                f"{count} observation(s), {ranks} ranks: {found.seconds / (alone + shared):.1f} times as fast"
            )
        lines.append(f"    of {found.seconds:.0f} s, rank 0 works alone for {alone:.0f}")
    report(f"an estimate from task times, on {rows:,} SLCP rows", "none", *lines)


def dealing_on_32(folder):
    table, observed = _slcp(folder, 3000)
    one, many = (_on_ranks(folder, table, observed, ranks) for ranks in (1, 32))
    report(
        "auto on 32 ranks that share two cores",
        "the same draws",
        f"{many}; the same: {one.result == many.result}",
    )


def scan(folder, count=100_000):
    model = LinearModel(3, 50)
    table = hpcabc.simulate(model.job(10_000), folder / "t")
    training = command("train", table.path, out=folder / "e", cores=1)
    truths, observed = model.observations(count)
    path, size = (
        _write(folder / "o.csv", table, observed.round(4)),
        sum(one.stat().st_size for one in folder.glob("e/*")),
    )
    found = command("infer", folder / "e", observed=path, out=folder / "out", draws=100, cores=1)
    rows = pd.read_csv(folder / "out" / "observations.csv")
    covered = (rows.filter(like="q2.5").to_numpy() < truths) & (truths < rows.filter(like="q97.5").to_numpy())
    listed = len(json.loads((folder / "out" / "summary.json").read_bytes())["observations"])
    report(
        f"{count:,} observations from an estimator, 100 draws each",
        "10 minutes, under 1 GB",
        f"training: {training}, for {size / 1e6:.1f} MB",
        f"the scan: {found}; summary.json lists {listed:,}",
        f"95% intervals hold {covered.mean():.1%} of the truths, and {rows.settled.mean():.1%} are settled",
    )


def _sampling(folder):
    import torch

    (parameters, statistics), observations = queue_rows(3000, 1), queue_rows(20, 2)[1]
    _, density, peer = trained_npe(folder, parameters, statistics)
    theirs, warning_log.disabled = peer.build_posterior(density), True
    ours = hpcabc.train((JOB.prior.columns(parameters), statistics), prior=QUEUE_JOB)
    sides = (
        lambda one, count: theirs.sample((count,), torch.tensor(one).float(), show_progress_bars=False),
        ours.sample,
    )
    seconds = {}
    for count in (1, 100, 1000, 10_000, 100_000):
        some = observations[: 20 if count < 100_000 else 3]
        times = [[timed(partial(side, one, count))[0] for side in sides] for one in some]
        seconds[count] = np.median(times, axis=0)
    return 0, seconds


def sampling(folder):
    seconds = isolated(_sampling, folder, cores=1).result
    lines = (
        f"{count:,} draws: {1000 * ours:.1f} ms against {1000 * theirs:.1f}, {theirs / ours:.1f} times faster"
        for count, (theirs, ours) in seconds.items()
        if count > 1
    )
    report("sampling at a new observation of the queue, against sbi's NPE", "5 times as fast", *lines)


ROWS = [sizes, raw_sizes, fit_on_two_ranks, more_ranks, dealing_on_32, scan, sampling]
