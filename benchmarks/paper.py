"""Figures 1 to 4 of Blum & François (2010), with the replicates spread over MPI ranks.

mpiexec -n 2 python benchmarks/paper.py [--share 0.3 | --quick] [--out FOLDER]
"""

import argparse
import json
import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import paper_figures
from references import infinite_sites_posterior

from hpcabc import weighted
from hpcabc.cluster.executor import Executor, lead
from hpcabc.formats.observations import read_observations
from hpcabc.job.loading import load_job, read_toml
from hpcabc.job.options import InferenceOptions
from hpcabc.pipeline import Pipeline
from hpcabc.results.output import Checkpoints
from hpcabc.results.posterior import QUANTILES
from hpcabc.rounds.plan import Round, in_turn
from hpcabc.simulators.builtin import BUILTINS

JOBS = Path(__file__).parents[1] / "jobs"
FIRST_ROUND_TOLERANCE = 0.75
EXPANSION_TRUTH = [18_000, 1500, 0.0012]


class Replicate:
    """One of the ready jobs under a seed of its own. Its tables and fits last as long as the `with` block."""

    def __init__(self, name, seed, *, default_networks=False, statistics=None, truth=None, **options):
        """With `truth`, a pair of parameters and a seed, the observation is simulated anew."""
        path = JOBS / name / "paper.toml"
        content = read_toml(path) | {"seed": seed}
        content["model"]["options"] |= options
        if statistics:
            content["model"]["options"]["statistics"] = statistics
            content["observed"] = f"observed-{statistics}.csv"
        job, builtin = replace(load_job(content), folder=path.parent), BUILTINS[name]
        observed, options = job.observed, job.file.model.options
        if truth:
            observed = builtin.function(
                job.prior.columns(np.array([truth[0]])), np.random.default_rng(truth[1]), **options
            )
        self._temporary = tempfile.TemporaryDirectory()
        self._folder = Path(self._temporary.name)
        self._options = InferenceOptions() if default_networks else job.file.inference
        observations = read_observations(observed, builtin.statistic_names(options))
        self.pipeline = Pipeline(Executor(), job, observations, Checkpoints(self._folder / "fits"))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._temporary.cleanup()

    def run(self, rounds):
        return self.pipeline.run(in_turn(rounds))

    def round(self, table, simulations, **options):
        """Rounds that name the same table share it."""
        return Round(self._folder / table, simulations, self._options.updated({"draws": 1, **options}))


def quantiles(result):
    """Parameters by the five levels."""
    return weighted.quantiles(result[0].adjusted, result[0].weights, QUANTILES).T


def compare_methods(name, methods, tolerances, seed, **choices):
    """One replicate of 2,000 simulations for each method: methods by tolerances by parameters by levels."""
    with Replicate(name, seed, **choices) as one:

        def rounds(method, tolerance):
            if method != "anch":
                return [one.round("whole", 2000, method=method, tolerance=tolerance)]
            # The paper's rejection-free variant has no weights either.
            kernel = "uniform" if tolerance == 1 else None
            return [
                one.round("first", 1000, method=method, tolerance=FIRST_ROUND_TOLERANCE),
                one.round("second", 1000, method=method, tolerance=tolerance, kernel=kernel),
            ]

        return [
            [quantiles(one.run(rounds(method, tolerance))) for tolerance in tolerances] for method in methods
        ]


def on_new_data(compare, methods, tolerances, seed):
    return compare(methods, tolerances, seed, truth=(EXPANSION_TRUTH, seed))


def exact_matches(seed, rows):
    with Replicate("infinite_sites", seed) as one:
        table = one.pipeline.simulate(one.round("whole", rows), None)
        return sum(np.count_nonzero(part.statistics == 10) for part in table.read_all())


def queue_posterior(statistics, rows):
    with Replicate("queue", statistics, statistics=statistics) as one:
        return one.run([one.round("whole", rows, method="nch", tolerance=0.5, draws=3000)])[0].draws


def example_1(replicate, out, arguments):
    exact, chance = infinite_sites_posterior(QUANTILES)
    tolerances = [0.25, 1] if arguments.quick else arguments.tolerances
    methods = ["rejection", "loclinear", "nch", "anch"]
    compare = partial(compare_methods, "infinite_sites", default_networks=arguments.default_networks)
    runs = replicate(partial(compare, methods, tolerances), 150, always=True)
    rows = 10_000 if arguments.quick else 100_000
    matches = replicate(partial(exact_matches, rows=rows), 100, always=True)
    errors = np.median(np.abs(runs[:, :, :, 0] / exact - 1), axis=0).sum(axis=-1)
    paper_figures.errors(tolerances, dict(zip(methods, errors, strict=True))).savefig(out / "figure-1.png")
    return {
        "runs": len(runs),
        "tolerances": tolerances,
        "summed_errors": dict(zip(methods, errors.round(3).tolist(), strict=True)),
        "ten_sites": {
            "draws": rows * len(matches),
            "found": int(matches.sum()),
            "expected": round(chance * rows * len(matches)),
        },
    }


def example_2(replicate, out, arguments):
    compare = partial(compare_methods, "expansion", default_networks=arguments.default_networks)
    tolerances, methods = [0.75] if arguments.quick else [0.05, 0.25, 0.5, 0.75], ["loclinear", "nch", "anch"]
    data_sets = replicate(partial(on_new_data, compare, methods, tolerances), 100)
    medians = np.median(data_sets, axis=0)
    paper_figures.median_quantiles(
        tolerances, dict(zip(methods, medians, strict=True)), EXPANSION_TRUTH
    ).savefig(out / "figure-2.png")
    return {
        "data_sets": len(data_sets),
        "tolerances": tolerances,
        "median_quantiles": dict(zip(methods, medians[:, :, :2].round().tolist(), strict=True)),
    }


def example_3(replicate, out, arguments):
    sizes, rows = [5, 10, 20], 1000 if arguments.quick else 10_000
    draws = replicate(partial(queue_posterior, rows=rows), sizes)
    tolerances, methods = [0.5] if arguments.quick else [0.1, 0.5, 0.9], ["loclinear", "nch", "anch"]
    compare = partial(compare_methods, "queue", default_networks=arguments.default_networks)
    runs = replicate(partial(compare, methods, tolerances), 100)
    rate = runs[:, :, :, 2]
    paper_figures.histograms(dict(zip(sizes, draws, strict=True)), [1, 5, 0.2]).savefig(out / "figure-3.png")
    paper_figures.boxes(tolerances, dict(zip(methods, rate.swapaxes(0, 1), strict=True)), 0.2).savefig(
        out / "figure-4.png"
    )
    return {
        "runs": len(runs),
        "tolerances": tolerances,
        "intervals": dict(
            zip(
                sizes,
                np.quantile(draws, [0.025, 0.5, 0.975], axis=1).transpose(1, 2, 0).round(2).tolist(),
                strict=True,
            )
        ),
        "theta3_median_quantiles": dict(zip(methods, np.median(rate, axis=0).round(3).tolist(), strict=True)),
        "theta3_sd_of_median": dict(zip(methods, rate[..., 2].std(axis=0).round(3).tolist(), strict=True)),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "output" / "paper")
    parser.add_argument("--examples", nargs="+", type=int, choices=[1, 2, 3], default=[1, 2, 3])
    parser.add_argument(
        "--share", type=float, default=1, help="of the paper's replicates, in Examples 2 and 3"
    )
    parser.add_argument(
        "--tolerances", nargs="+", type=float, default=[0.05, 0.25, 0.5, 0.75, 0.9, 1], help="of Example 1"
    )
    parser.add_argument("--quick", action="store_true", help="a few replicates, to see that it runs")
    parser.add_argument("--default-networks", action="store_true", help="hpcabc's, not the paper's")
    arguments = parser.parse_args()
    lead(partial(reproduce, arguments))


def reproduce(arguments, executor):
    def replicate(function, cases, always=False):
        """`cases` is a list, or the paper's number of replicates."""
        if isinstance(cases, int):
            quick, share = (20, 1) if always else (2, arguments.share)
            cases = range(quick if arguments.quick else round(cases * share))
        return np.array(executor.map(function, cases))

    arguments.out.mkdir(parents=True, exist_ok=True)
    for number in arguments.examples:
        found = (example_1, example_2, example_3)[number - 1](replicate, arguments.out, arguments)
        (arguments.out / f"example-{number}.json").write_text(json.dumps(found))
        print(
            f"Example {number}", *(f"  {key}: {value}" for key, value in found.items()), sep="\n", flush=True
        )


if __name__ == "__main__":
    main()
