"""The default method on raw data from our users' fields, against exact posteriors. Runs under mpiexec too.

    python benchmarks/field.py [PROBLEM ...] [--simulations N] [--tables N]

For each table and observation it prints the C2ST (0.5 is perfect), the intervals' width over the exact one,
and ! if the result had not settled.
"""

import argparse
import itertools
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from field_exact import DRAWS
from field_further import FURTHER
from field_problems import PROBLEMS

import hpcabc
from hpcabc.cluster.executor import lead
from hpcabc.errors import warning_log

BY_NAME = {problem.name: problem for problem in PROBLEMS + FURTHER}
OBSERVATIONS = (1, 2, 3, 4)


def attempt(arguments, case):
    problem, seed = BY_NAME[case[0]], case[1]
    with tempfile.TemporaryDirectory() as folder:
        known = [problem.case(number, arguments.cases or folder) for number in OBSERVATIONS]
        table = hpcabc.simulate(problem.job(arguments.simulations, seed), Path(folder) / "table.zarr")
        observed = np.array([values.ravel() for values, _ in known])
        result = hpcabc.infer(table, observed, method=arguments.method, draws=DRAWS)
    return [
        problem.compare(one.draws, exact) | {"settled": one.settled}
        for one, (_, exact) in zip(result, known, strict=True)
    ]


def show(arguments, executor):
    names, seeds = arguments.problems or list(BY_NAME), range(1, arguments.tables + 1)
    runs = iter(executor.map(partial(attempt, arguments), list(itertools.product(names, seeds))))
    for name in names:
        found = list(itertools.chain(*itertools.islice(runs, len(seeds))))
        each = (f"{one['c2st']:.2f} ({one['width']:.1f}){' ' if one['settled'] else '!'}" for one in found)
        print(f"{name:16}mean {np.mean([one['c2st'] for one in found]):.3f} ", *each)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("problems", nargs="*", help=f"of {', '.join(BY_NAME)}")
    parser.add_argument("--simulations", type=int, default=10_000)
    parser.add_argument("--tables", type=int, default=2)
    parser.add_argument("--method", default="auto")
    parser.add_argument("--cases", type=Path, help="a folder that keeps the observations and exact draws")
    warning_log.disabled = True
    lead(partial(show, parser.parse_args()))


if __name__ == "__main__":
    main()
