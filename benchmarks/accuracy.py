"""C2ST on seven tasks of the simulation-based inference benchmark; 0.5 is perfect.

    python benchmarks/accuracy.py DATA [--simulations N] [--rounds R] [--observations 1 2 3]

DATA holds TASK/NUMBER/observation.csv and reference_posterior_samples.csv.bz2, from the files of
github.com/sbi-benchmark/sbibm.
"""

import argparse
import itertools
import resource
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


def observation(arguments, task, number):
    own = pd.read_csv(arguments.data / task / str(number) / "observation.csv").to_numpy()[0]
    return np.r_[own, np.random.default_rng(number).standard_normal(arguments.noise)]


def posteriors(arguments, task, folder):
    """With one round the observations share a table, and so what the first learned from it."""
    rows = arguments.simulations // (1 if arguments.rounds == "auto" else int(arguments.rounds))
    job = job_for(task, rows, arguments.noise, arguments.seed)
    options = {"method": arguments.method, "draws": 10_000, "predictive": 0, "report": False}
    for number in arguments.observations:
        observed = dict(zip(job["model"]["statistics"], observation(arguments, task, number), strict=True))
        if arguments.rounds != "1":
            yield hpcabc.run(
                job | {"observed": observed},
                folder / f"{arguments.rounds}-{number}",
                rounds=arguments.rounds,
                **options,
            )[0]
        else:
            yield hpcabc.infer(hpcabc.simulate(job, folder / "table.zarr"), observed, **options)[0]


def clock():
    return np.array([time.perf_counter(), time.process_time()])


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def scores(arguments, task):
    with tempfile.TemporaryDirectory() as folder:
        own = f"{task}-{arguments.simulations}-{arguments.seed}-{arguments.noise}"
        made = posteriors(arguments, task, (arguments.tables or Path(folder)) / own)
        for number in arguments.observations:
            began, posterior = clock(), next(made)
            seconds, busy = clock() - began
            reference = pd.read_csv(
                arguments.data / task / str(number) / "reference_posterior_samples.csv.bz2"
            )
            accuracy = c2st(reference.to_numpy(), posterior.draws, arguments.folds)
            choice = posterior.details.get("auto", {})
            chosen = [choice[key] for key in ("method", "distance", "kept") if key in choice]
            cost = f"{seconds:4.0f} s ({busy:.0f} busy)  {peak_megabytes():.0f} MB "
            spreads = posterior.draws.std(axis=0) / reference.std().to_numpy()
            quality = f"C2ST {accuracy:.3f}  spreads {spreads.min():.2f} to {spreads.max():.2f}"
            sizes = posterior.details.get("simulations", {}).get("rows", [])
            print(
                f"{task:24} observation {number}  {quality}  settled {posterior.settled}  {cost}",
                *chosen,
                *sizes,
                flush=True,
            )
            if arguments.record:
                with arguments.record.open("a") as file:
                    print(task, arguments.simulations, accuracy, posterior.settled, sep=",", file=file)
            if arguments.verbose:
                print(*choice.get("candidates", []), *posterior.warnings, sep="\n", flush=True)
            yield accuracy


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS)[:5])
    parser.add_argument("--observations", nargs="+", type=int, default=[1, 2, 3])
    parser.add_argument("--simulations", type=int, default=100_000, help="in all rounds together")
    parser.add_argument("--rounds", default="1", help="a number, or auto")
    parser.add_argument("--seed", type=int, default=1, help="of the table")
    parser.add_argument("--method", default="auto")
    parser.add_argument("--noise", type=int, default=0, help="statistics of pure noise, for two_moons")
    parser.add_argument("--folds", type=int, default=5)
    parser.add_argument("--tables", type=Path, help="a folder that keeps the tables, and what was learned")
    parser.add_argument("--record", type=Path, help="a file to add the scores to, for accuracy_figure.py")
    parser.add_argument("--verbose", action="store_true", help="list what auto compared")
    arguments = parser.parse_args()
    found = [score for task in arguments.tasks for score in scores(arguments, task)]
    print(f"mean C2ST {np.mean(found):.3f}")


if __name__ == "__main__":
    main()
