"""Whether a result knows how good it is. Runs under mpiexec too.

python benchmarks/settling.py errors [--tables 30]    quantile_errors over the real spread between tables
python benchmarks/settling.py coverage [--count 100]  of --rounds auto on the queue
"""

import argparse
import itertools
import tempfile
from functools import partial

import numpy as np
from gallery_problems import GALLERY, QUEUE

import hpcabc
from hpcabc.cluster.executor import lead
from hpcabc.errors import warning_log
from hpcabc.simulators.builtin import BUILTINS

SMOOTH = ["against a bound", "mean and variance", "dependent bounds", "a skewed prior's tail"]


def quantiles_and_errors(name, method, rows, seed):
    estimates = GALLERY[name].solve(rows, seed, method=method, draws=1)[0].estimates().values()
    return [[list(one[key].values()) for one in estimates] for key in ("quantiles", "quantile_errors")]


def errors(arguments, executor):
    for method, name in itertools.product(arguments.methods, SMOOTH):
        run = partial(quantiles_and_errors, name, method, arguments.simulations)
        values, claimed = np.swapaxes(executor.map(run, range(1, (arguments.tables or 30) + 1)), 0, 1)
        ratios = (np.sqrt(np.mean(claimed**2, axis=0)) / values.std(axis=0, ddof=1)).ravel()
        print(f"{method:10} {name:24} median {np.median(ratios):.2f}:", *ratios.round(2), flush=True)


def rank_of_truth(rows, seed):
    rng, queue, options = np.random.default_rng(seed), BUILTINS["queue"], QUEUE.file.model.options
    truth = QUEUE.prior.draw(1, rng)
    observed = queue.function(QUEUE.prior.columns(truth), rng, **options)[0]
    job = {
        "seed": seed,
        "model": {"simulator": "queue", "options": options},
        "prior": QUEUE.prior.section,
        "table": {"simulations": rows},
        "observed": dict(zip(queue.statistic_names(options), observed.tolist(), strict=True)),
    }
    with tempfile.TemporaryDirectory() as folder:
        posterior = hpcabc.run(job, folder, rounds="auto", predictive=0, report=False)[0]
    ranks = posterior.weights @ (posterior.adjusted < truth)
    print(seed, ranks.round(3), posterior.settled, *posterior.details["simulations"]["rows"], flush=True)
    return ranks


def coverage(arguments, executor):
    ranks = np.array(
        executor.map(partial(rank_of_truth, arguments.simulations), range(1, arguments.count + 1))
    )
    for level in (0.5, 0.95):
        print(f"{level:.0%} intervals cover", (np.abs(ranks - 0.5) < level / 2).mean(axis=0))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parts = {"errors": errors, "coverage": coverage}
    parser.add_argument("part", choices=parts)
    parser.add_argument("--simulations", type=int, default=10_000)
    parser.add_argument("--tables", type=int)
    parser.add_argument("--count", type=int, default=100, help="simulated observations")
    parser.add_argument("--methods", nargs="+", default=["loclinear", "nch", "auto"])
    arguments, warning_log.disabled = parser.parse_args(), True
    lead(partial(parts[arguments.part], arguments))


if __name__ == "__main__":
    main()
