"""How often a true model with a sound fit gets any warning. Runs under mpiexec too.

    python benchmarks/false_alarms.py [--tables N] [--observations N]

A run is one observation that the model produced, with all checks on, the predictive one included. Each
table of 10,000 rows serves several, which get the results that they would get alone.
"""

import argparse
import collections
import itertools
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import hpcabc
from hpcabc.cluster.executor import lead
from hpcabc.errors import warning_log

# the method, the statistics that measure the parameter, and those that are noise
SETTINGS = [("auto", 2, 0), ("auto", 1, 202), ("auto", 200, 0), ("nch", 2, 0), ("loclinear", 2, 0)]


def simulate(params, rng, measured, noise):
    gains = np.r_[np.ones(measured), np.zeros(noise)]
    return rng.normal(params["a"][:, None] * gains, np.where(gains, 0.3 * measured**0.5, 1))


def warnings_of(method, measured, noise, observations, seed, rows=10_000):
    """A list of kinds for each observation."""
    job = {
        "seed": seed,
        "model": {
            "simulator": simulate,
            "statistics": [f"s{number}" for number in range(measured + noise)],
            "batched": True,
            "options": {"measured": measured, "noise": noise},
        },
        "prior": {"a": {"distribution": "uniform", "low": -5, "high": 5}},
        "table": {"simulations": rows},
    }
    rng = np.random.default_rng(seed)
    observed = simulate({"a": rng.uniform(-5, 5, observations)}, rng, measured, noise)
    with tempfile.TemporaryDirectory() as folder:
        table = hpcabc.simulate(job, Path(folder) / "table.zarr")
        return [
            one.warning_kinds for one in hpcabc.infer(table, observed, job=job, method=method, predictive=200)
        ]


def show(arguments, executor):
    for method, measured, noise in SETTINGS:
        work = partial(warnings_of, method, measured, noise, arguments.observations)
        runs = list(itertools.chain(*executor.map(work, list(range(1, arguments.tables + 1)))))
        warned = sum(map(bool, runs))
        print(f"{method}, {measured} statistics and {noise} of noise: {warned} of {len(runs)}", flush=True)
        kinds = collections.Counter(itertools.chain(*runs))
        print(*(f"    {count} × {kind}\n" for kind, count in kinds.most_common()), sep="", end="")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--tables", type=int, default=20)
    parser.add_argument("--observations", type=int, default=10, help="for each table")
    warning_log.disabled = True
    lead(partial(show, parser.parse_args()))


if __name__ == "__main__":
    main()
