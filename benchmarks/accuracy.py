"""C2ST on five tasks of the simulation-based inference benchmark; 0.5 is perfect.

    python benchmarks/accuracy.py DATA [--simulations N] [--rounds R] [--observations 1 2 3]

DATA holds TASK/NUMBER/observation.csv and reference_posterior_samples.csv.bz2, from the files of
github.com/sbi-benchmark/sbibm.
"""

import argparse
import itertools
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from sbibm_tasks import TASKS, job_for
from sklearn.model_selection import KFold
from sklearn.neural_network import MLPClassifier
from threadpoolctl import threadpool_limits

import hpcabc


def c2st(reference, draws, folds):
    """Mean held-out accuracy over the first `folds` of five shuffled folds."""
    points = ((np.vstack([reference, draws]) - reference.mean(axis=0)) / reference.std(axis=0)).astype("f4")
    labels = np.repeat([0, 1], [len(reference), len(draws)])
    classifier = MLPClassifier((10 * reference.shape[1],) * 2, max_iter=10_000, random_state=1)
    splits = itertools.islice(KFold(5, shuffle=True, random_state=1).split(points), folds)
    with threadpool_limits(1):
        scores = [classifier.fit(points[a], labels[a]).score(points[b], labels[b]) for a, b in splits]
    return float(np.mean(scores))


def score(arguments, task, number):
    folder = arguments.data / task / str(number)
    observed = np.r_[
        pd.read_csv(folder / "observation.csv").to_numpy()[0],
        np.random.default_rng(number).standard_normal(arguments.noise),
    ]
    job = job_for(task, arguments.simulations // arguments.rounds, arguments.noise)
    job["observed"] = dict(zip(job["model"]["statistics"], observed, strict=True))
    options = {"method": arguments.method, "rounds": arguments.rounds, "predictive": 0, "report": False}
    began = time.perf_counter()
    with tempfile.TemporaryDirectory() as out:
        posterior = hpcabc.run(job, out, draws=10_000, **options)[0]
    seconds = time.perf_counter() - began
    reference = pd.read_csv(folder / "reference_posterior_samples.csv.bz2").to_numpy()
    accuracy = c2st(reference, posterior.draws, arguments.folds)
    choice = posterior.details.get("auto", {})
    chosen = [choice[key] for key in ("method", "distance", "kept") if key in choice]
    print(f"{task:24} observation {number}  C2ST {accuracy:.3f}  {seconds:4.0f} s ", *chosen, flush=True)
    if arguments.verbose:
        print(
            *choice.get("candidates", []),
            posterior.details.get("rounds", {}).get("support_prior_mass"),
            sep="\n",
        )
    return accuracy


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--observations", nargs="+", type=int, default=[1, 2, 3])
    parser.add_argument("--simulations", type=int, default=100_000, help="in all rounds together")
    parser.add_argument("--rounds", type=int, default=1)
    parser.add_argument("--method", default="auto")
    parser.add_argument("--noise", type=int, default=0, help="statistics of pure noise, for two_moons")
    parser.add_argument("--folds", type=int, default=5)
    parser.add_argument("--verbose", action="store_true", help="list what auto compared")
    arguments = parser.parse_args()
    scores = [score(arguments, task, number) for task in arguments.tasks for number in arguments.observations]
    print(f"mean C2ST {np.mean(scores):.3f}")


if __name__ == "__main__":
    main()
