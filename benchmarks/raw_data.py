"""Raw data, beyond the C2ST that field.py gives.

    coverage   how often intervals hold the truth, for 100 simulated sets and series
    queue      the paper's queue from its raw times, and from their quantiles
    together   independent outcomes, against conjugate answers
    size       time on one core for 10,000 rows, and memory for a million rows of 200 records
    sbi        NPE with sbi's embedding networks, on the same rows

The last two time their work, so use an idle machine. They need what speed.py does.
"""

import argparse
import contextlib
import io
import tempfile
import warnings
from pathlib import Path

import numpy as np
from field import BY_NAME, OBSERVATIONS
from field_exact import DRAWS
from measuring import JOBS, QUEUE_JOB, isolated, timed
from scipy import stats
from speed_fitting import energy_score

import hpcabc
from hpcabc.errors import warning_log
from hpcabc.job.loading import load_job

SETS_AND_SERIES = ["g_and_k", "loci", "moving_average", "outbreak"]
ROWS = 10_000


def _covered(result, truths):
    ranks = np.array([(one.draws < truth).mean(axis=0) for one, truth in zip(result, truths, strict=True)])
    each = (
        f"{level:.0%}: {(np.abs(ranks - 0.5) <= level / 2).mean(axis=0).round(2)}" for level in (0.5, 0.95)
    )
    return "  ".join(each)


def coverage(folder, names):
    for problem in map(BY_NAME.get, names or ["g_and_k", "outbreak"]):
        table, rng = hpcabc.simulate(problem.job(ROWS), folder / problem.name), np.random.default_rng(1)
        truths = problem.from_unit(rng.random((100, len(problem.prior))))
        result = hpcabc.infer(table, {"x": problem.simulate(truths, rng)})
        print(f"{problem.name:16}{_covered(result, truths)}  settled: {sum(one.settled for one in result)}")


def queue(folder, _):
    raw_job = JOBS / "queue_times" / "job.toml"
    cases = hpcabc.simulate(raw_job, folder / "cases", simulations=ROWS + 50).to_pandas().to_numpy()[ROWS:]
    truths, gaps = cases[:, :3], cases[:, 3:]
    unit, scores = load_job(raw_job).prior.draw(ROWS, np.random.default_rng(1)).std(axis=0), []
    quantiles = np.quantile(gaps, np.linspace(0, 1, 20), axis=1).T
    for name, job, observed in (("raw times", raw_job, gaps), ("20 quantiles", QUEUE_JOB, quantiles)):
        result = hpcabc.infer(hpcabc.simulate(job, folder / name), observed)
        scores.append(
            [energy_score(one.draws, truth, unit) for one, truth in zip(result, truths, strict=True)]
        )
        widths = np.exp(
            np.log([np.ptp(np.quantile(one.draws, [0.025, 0.975], axis=0), axis=0) for one in result]).mean(0)
        )
        print(
            f"{name:14}energy score {np.mean(scores[-1]):.3f}  95% widths {widths.round(2)} ",
            _covered(result, truths),
        )
    print(f"The standard error of the difference is {stats.sem(np.subtract(*scores)):.3f}.")


# Each has a prior, a draw of one outcome, a true value, and the exact posterior of some outcomes.
CONJUGATE = {
    "normal": (
        {"distribution": "normal", "mean": 0, "sd": 2},
        lambda m, rng: rng.normal(m),
        0.7,
        lambda s: stats.norm(s.sum() / (len(s) + 0.25), (len(s) + 0.25) ** -0.5),
    ),
    "Poisson": (
        {"distribution": "exponential", "mean": 5},
        lambda m, rng: rng.poisson(m),
        3.0,
        lambda s: stats.gamma(1 + s.sum(), scale=1 / (len(s) + 0.2)),
    ),
    "Bernoulli": (
        {"distribution": "uniform", "low": 0, "high": 1},
        lambda m, rng: rng.binomial(1, m),
        0.3,
        lambda s: stats.beta(1 + s.sum(), 1 + len(s) - s.sum()),
    ),
}


def together(folder, names):
    print("The error of the mean in exact sds, and the width over the exact one; ! if not settled.")
    for name in names or CONJUGATE:
        prior, draw, truth, exact = CONJUGATE[name]
        model = {
            "simulator": lambda params, rng, draw=draw: draw(params["m"], rng),
            "statistics": ["s"],
            "batched": True,
        }
        for seed in (1, 2):
            job = {"seed": seed, "model": model, "prior": {"m": prior}, "table": {"simulations": ROWS}}
            table, found = hpcabc.simulate(job, folder / f"{name}-{seed}"), []
            for count in (2, 40, 1000):
                s = draw(np.full(count, truth), np.random.default_rng([seed, count]))
                (one,), right = hpcabc.infer(table, {"s": s}, together=True, draws=DRAWS), exact(s)
                error, width = (one.draws.mean() - right.mean()) / right.std(), one.draws.std() / right.std()
                found.append(f"{count}: {error:5.2f} ({width:.2f}){' ' if one.settled else '!'}")
            print(f"{name:10}", *found, flush=True)


def _ours(table, observed):
    warning_log.disabled = True
    return timed(lambda: [one.draws for one in hpcabc.infer(table, {"x": observed}, draws=DRAWS, cores=1)])


def size(folder, names):
    for name, rows in [*((name, ROWS) for name in names or SETS_AND_SERIES), ("g_and_k", 1_000_000)]:
        problem = BY_NAME[name]
        table = hpcabc.simulate(problem.job(rows), folder / f"{name}-{rows}")
        observed, exact = problem.case(1, folder)
        found = isolated(_ours, table.path, observed, cores=1)
        print(
            f"{name:16}{rows:>10,} rows: {found}, C2ST {problem.compare(found.result[0], exact)['c2st']}",
            flush=True,
        )


def _npe(folder, name, table, observed):
    import torch
    from sbi.inference import NPE
    from sbi.neural_nets import embedding_nets, posterior_nn
    from sbi.utils import BoxUniform

    warnings.simplefilter("ignore")
    torch.manual_seed(1)
    problem, rows = BY_NAME[name], hpcabc.open_table(table).to_pandas().to_numpy()
    count, shape = len(problem.prior), (len(observed[0]), -1) if problem.kind == "set" else (-1,)

    def as_input(x):  # its own scaling is linear, which heavy tails and counts over decades would defeat
        return torch.tensor(np.arcsinh(x).reshape(len(x), *shape)).float()

    if (x := as_input(rows[:, count:])).ndim == 3:
        record = embedding_nets.FCEmbedding(x.shape[2], output_dim=20)
        summary = embedding_nets.PermutationInvariantEmbedding(record, 20, aggregation_fn="mean")
    else:
        summary = embedding_nets.CNNEmbedding(x.shape[1:])
    with contextlib.chdir(folder), contextlib.redirect_stdout(io.StringIO()):  # it writes logs where it runs
        network = posterior_nn("nsf", embedding_net=summary, z_score_x="structured")
        peer = NPE(BoxUniform(torch.zeros(count), torch.ones(count)), network, show_progress_bars=False)
        peer.append_simulations(torch.tensor(problem.to_unit(rows[:, :count])).float(), x)

        def fit():
            posterior = peer.build_posterior(peer.train())
            return [
                posterior.sample((DRAWS,), one[None], show_progress_bars=False)
                for one in as_input(np.array(observed))
            ]

        seconds, draws = timed(fit)
    return seconds, [problem.from_unit(one.numpy()) for one in draws]


def sbi(folder, names):
    for problem in map(BY_NAME.get, names or SETS_AND_SERIES):
        table = hpcabc.simulate(problem.job(ROWS), folder / problem.name).path
        observed, exact = zip(*(problem.case(number, folder) for number in OBSERVATIONS), strict=True)
        sides = {"ours": (_ours, table), "NPE": (_npe, folder, problem.name, table)}
        for side, call in sides.items():
            found = isolated(*call, list(observed), cores=1)
            score = np.mean(
                [problem.compare(*pair)["c2st"] for pair in zip(found.result, exact, strict=True)]
            )
            print(f"{problem.name:16}{side:5}C2ST {score:.3f}, {found}", flush=True)


def main():
    parts = {part.__name__: part for part in (coverage, queue, together, size, sbi)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("part", choices=parts)
    parser.add_argument("problems", nargs="*")
    arguments, warning_log.disabled = parser.parse_args(), True
    with tempfile.TemporaryDirectory() as folder:
        parts[arguments.part](Path(folder), arguments.problems)


if __name__ == "__main__":
    main()
