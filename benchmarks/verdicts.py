"""Whether a parameter is called settled when its interval is right, and only then. Runs under mpiexec too.

    python benchmarks/verdicts.py DATA [WORD ...] [--simulations N ...] [--seed N] [--method NAME]

DATA is as for accuracy.py. An interval's error is that of its worse end, over the exact width. Every other
problem served to choose the verdict's thresholds, and the rest are counted apart.
"""

import argparse
import itertools
import json
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from field import BY_NAME, OBSERVATIONS
from gallery_problems import GALLERY
from known_answers import Problem
from sbibm_tasks import TASKS, job_for

import hpcabc
from hpcabc import weighted
from hpcabc.cluster.executor import lead
from hpcabc.errors import warning_log

ENDS, GOOD, BAD = [0.025, 0.975], 0.15, 0.4
UNDECLARED = ", undeclared"


def of_gallery(arguments, name, rows, folder):
    """Like the next two, pairs of a posterior and its exact intervals."""
    problem = GALLERY[name]
    posterior = problem.solve(rows, arguments.seed, method=arguments.method)[0]
    return [(posterior, weighted.quantiles(*problem.exact(), ENDS))]


def of_benchmark(arguments, name, rows, folder):
    cases = sorted((arguments.data / name).iterdir())
    table = hpcabc.simulate(job_for(name, rows, seed=arguments.seed), folder / "table.zarr")
    observed = np.vstack([pd.read_csv(case / "observation.csv") for case in cases])
    exact = [pd.read_csv(case / "reference_posterior_samples.csv.bz2").quantile(ENDS) for case in cases]
    return zip(hpcabc.infer(table, observed, method=arguments.method), np.array(exact), strict=True)


def of_field(arguments, name, rows, folder):
    problem = BY_NAME[name.removesuffix(UNDECLARED)]
    job, known = (
        problem.job(rows, arguments.seed),
        [problem.case(number, arguments.cases or folder) for number in OBSERVATIONS],
    )
    job["model"] |= {"structure": {}} if name.endswith(UNDECLARED) else {}
    table = hpcabc.simulate(job, folder / "table.zarr")
    result = hpcabc.infer(table, np.array([values.ravel() for values, _ in known]), method=arguments.method)
    return zip(result, [np.quantile(draws, ENDS, axis=0) for _, draws in known], strict=True)


def problems():
    """Each with its source, and whether the thresholds were chosen on it."""
    exact = [name for name, problem in GALLERY.items() if type(problem) is Problem]
    for source, names in ((of_gallery, exact), (of_benchmark, TASKS), (of_field, BY_NAME)):
        for place, name in enumerate(names):
            yield source, name, place % 2 == 0
            if source is of_field and BY_NAME[name].kind != "vector":
                yield source, name + UNDECLARED, place % 2 == 0


def judged(arguments, case):
    """A record for each parameter."""
    (source, name, is_chosen_on), rows = case
    with tempfile.TemporaryDirectory() as folder:
        kept = (arguments.tables or Path(folder)) / f"{name}-{rows}-{arguments.seed}"
        kept.mkdir(parents=True, exist_ok=True)
        pairs = list(source(arguments, name, rows, kept))
    found = []
    for posterior, exact in pairs:
        ours = weighted.quantiles(posterior.adjusted, posterior.weights, ENDS)
        errors = np.abs(ours - exact).max(axis=0) / np.maximum(np.ptp(exact, axis=0), 1e-300)
        for (parameter, estimate), error in zip(posterior.estimates().items(), errors.tolist(), strict=True):
            own = {"parameter": parameter, "error": error, "settled": estimate["settled"]}
            if "probabilities" not in estimate and error < 1e100:  # or it has no interval
                found.append({"run": f"{name}, {rows}, {posterior.name}", "chosen_on": is_chosen_on} | own)
    if arguments.record:
        with arguments.record.open("a") as file:
            print(*map(json.dumps, found), sep="\n", file=file)
    return found


def report(records):
    records = pd.DataFrame(records)
    for is_chosen_on, half in records.groupby("chosen_on"):
        print("The problems that the thresholds were", "chosen on:" if is_chosen_on else "not chosen on:")
        for label, own, wanted in (
            (f"within {GOOD:.0%} are settled", half[half.error <= GOOD], True),
            (f"off by over {BAD:.0%} are not", half[half.error > BAD], False),
        ):
            share, runs = (own.settled == wanted).mean(), own.run.nunique()
            print(f"    {share:.1%} of {len(own)} parameters {label} ({runs} runs)")


def parsed():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("words", nargs="*", help="only the problems with one of these in their name")
    parser.add_argument("--simulations", type=int, nargs="+", default=[1000, 10_000])
    parser.add_argument("--seed", type=int, default=1, help="of the tables")
    parser.add_argument("--method", default="auto")
    parser.add_argument("--cases", type=Path, help="a folder that keeps the observations and exact draws")
    parser.add_argument("--tables", type=Path, help="a folder that keeps the tables, and what was learned")
    parser.add_argument("--record", type=Path, help="a file to add each parameter's error and verdict to")
    return parser.parse_args()


def show(arguments, executor):
    chosen = [one for one in problems() if any(word in one[1] for word in arguments.words or [""])]
    cases = list(itertools.product(chosen, arguments.simulations))
    report(itertools.chain(*executor.map(partial(judged, arguments), cases)))


if __name__ == "__main__":
    warning_log.disabled = True
    lead(partial(show, parsed()))
