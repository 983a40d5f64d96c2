"""Whether the verdict of the linear methods holds on small tables. Runs under mpiexec too.

    python benchmarks/small_tables.py [--tables N]

The error of a posterior is the largest of its 95% intervals' ends, as a share of the exact width.
"""

import argparse
import itertools
from dataclasses import replace
from functools import partial

import numpy as np
from gallery_problems import STANDARD, WIDE, counts, decades, uniform
from known_answers import Problem
from scipy.stats import binom, gamma, lognorm, norm, poisson

from hpcabc.cluster.executor import lead
from hpcabc.errors import warning_log

PROBLEMS = [
    ({"a": uniform(0.001, 1)}, lambda a: [counts(2400 * a, 42)]),
    ({"a": uniform(0, 500)}, lambda a: [poisson(a)]),
    ({"a": decades(1, 1e4)}, lambda a: [poisson(a)]),
    ({"a": uniform(0, 1)}, lambda a: [binom(200, a)]),
    ({"a": uniform(0.1, 50)}, lambda a: [gamma(20, scale=a / 20)]),
    ({"a": uniform(0.1, 10)}, lambda a: [gamma(30, scale=1 / a / 30)]),
    ({"a": uniform(0, 5)}, lambda a: [lognorm(0.2, scale=np.exp(a))]),
    ({"a": STANDARD}, lambda a: [norm(a, 1)]),
    ({"a": WIDE}, lambda a: [norm(a, 1.5)] * 5),
    ({"a": uniform(-3, 3), "b": uniform(0.3, 4)}, lambda a, b: [norm(a, b / 5), gamma(12, scale=b * b / 12)]),
    ({"a": uniform(1, 100), "b": uniform(0, 1)}, lambda a, b: [poisson(5 * a * b), poisson(5 * a * (1 - b))]),
    ({"a": WIDE, "b": WIDE}, lambda a, b: [norm(a + b, 0.7), norm(a - b, 0.7), norm(a, 1)]),
]
ROWS, OBSERVATIONS = (300, 1000, 3000, 10_000), 8
WRONG, RIGHT = 0.25, 0.12


def attempt(case):
    """For each size of table and each observation, the error and whether it was called settled."""
    (prior, distributions), seed = case
    problem = Problem(prior, distributions, [], limit=1)
    observed = problem.draw(OBSERVATIONS, [seed, 0])[1]
    exact, method = list(map(problem.exact, observed)), ("ridge", "loclinear")[seed % 2]
    found = []
    for rows in ROWS:
        results = (
            replace(problem, observed=one).solve(rows, [seed, rows], method=method)[0] for one in observed
        )
        found.append(
            [
                (max(problem.errors(one.adjusted, one.weights, truth).values()), one.settled)
                for one, truth in zip(results, exact, strict=True)
            ]
        )
    return found


def show(arguments, executor):
    runs = np.array(executor.map(attempt, list(itertools.product(PROBLEMS, range(1, arguments.tables + 1)))))
    for place, rows in enumerate(ROWS):
        errors, settled = runs[:, place].reshape(-1, 2).T
        wrong, right = settled[errors > WRONG], settled[errors < RIGHT]
        print(
            f"{rows:,} rows: {wrong.sum():.0f} of {len(wrong)} wrong posteriors are settled, and "
            f"{len(right) - right.sum():.0f} of {len(right)} right ones are not."
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--tables", type=int, default=2, help="of each size, for each problem")
    warning_log.disabled = True
    lead(partial(show, parser.parse_args()))


if __name__ == "__main__":
    main()
