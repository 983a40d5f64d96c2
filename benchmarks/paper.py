"""Figures 1 to 4 and Table 1 of Blum & François (2010), with the replicates spread over MPI ranks.

mpiexec -n 2 python benchmarks/paper.py [--share 0.3 | --quick] [--out FOLDER]
"""

import argparse
import json
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import numpy as np
import paper_figures
from references import infinite_sites_posterior
from scipy import stats

from hpcabc import weighted
from hpcabc.cluster.scheduling import Scheduler
from hpcabc.cluster.world import session
from hpcabc.diagnostics.agreement import compare_rounds
from hpcabc.fitting.estimator import prepare_estimator
from hpcabc.fitting.reference import Reference
from hpcabc.formats.observations import read_observations
from hpcabc.inference.support import estimate_support
from hpcabc.job.loading import load_job
from hpcabc.job.options import InferenceOptions
from hpcabc.results.posterior import QUANTILES
from hpcabc.rows import Rows, split
from hpcabc.selection.source import array_source
from hpcabc.selection.survey import survey
from hpcabc.simulators.builtin import BUILTINS

JOBS = Path(__file__).parents[1] / "jobs"
FIRST_ROUND_TOLERANCE = 0.75
EXPANSION_TRUTH = [18_000, 1500, 0.0012]


class Example:
    """One of the ready jobs, run in memory: thousands of small tables need not be written."""

    def __init__(self, name, default_networks=False, **options):
        job = load_job(JOBS / name / "paper.toml")
        self.prior, self.builtin = job.prior, BUILTINS[name]
        self.model_options = job.file.model.options | options
        self.names = self.builtin.statistic_names(self.model_options)
        observed = JOBS / name / f"observed-{options['statistics']}.csv" if options else job.observed
        self.observed = read_observations(observed, self.names)[0].values
        self.options = InferenceOptions() if default_networks else job.file.inference

    def statistics(self, parameters, rng):
        batches = (
            self.prior.columns(parameters[a:b])
            for a, b in split((0, len(parameters)), self.builtin.batch_size)
        )
        return np.vstack([self.builtin.function(batch, rng, **self.model_options) for batch in batches])

    def table(self, rows, rng, after=None):
        """With `after`, from the support of that posterior."""
        support = after and estimate_support(self.prior, after.values, after.weights, rng)
        parameters = self.prior.draw(rows, rng, support)
        return Rows(parameters, self.statistics(parameters, rng))

    def fit(self, table, method, tolerance, observed=None, **options):
        observed = self.observed if observed is None else observed
        source, scheduler = array_source(table, (self.prior.names, self.names)), Scheduler()
        chosen = self.options.updated({"method": method, "tolerance": tolerance, **options})
        estimator = prepare_estimator(
            Reference(source, self.prior), survey(source, scheduler), chosen, scheduler, 1
        )
        return estimator(observed, next(estimator.select(source, scheduler, observed[None]))).adjusted


example = cache(Example)


def quantiles(posterior):
    """Parameters by the five levels."""
    return weighted.quantiles(posterior.values, posterior.weights, QUANTILES).T


def pooled_if_they_agree(names, first, last):
    """As `hpcabc run` does."""
    if not compare_rounds(names, first.values, first.weights, last.values, last.weights).agree:
        return last
    weights = weighted.pooled([first.weights, last.weights])
    return replace(last, values=np.vstack([first.values, last.values]), weights=weights)


def compare_methods(model, methods, tolerances, seed, *, new_data=False):
    """One replicate of 2,000 simulations for each method: methods by tolerances by parameters by levels."""
    rng = np.random.default_rng(seed)
    observed = model.statistics(np.array([EXPANSION_TRUTH]), rng)[0] if new_data else None
    table = model.table(2000, rng)
    if "anch" in methods:
        first = model.fit(table.slice(0, 1000), "nch", FIRST_ROUND_TOLERANCE, observed)
        second = model.table(1000, rng, first)

    def one(method, tolerance):
        if method != "anch":
            return quantiles(model.fit(table, method, tolerance, observed))
        # The paper's rejection-free variant has no weights either.
        last = model.fit(second, method, tolerance, observed, kernel="uniform" if tolerance == 1 else None)
        return quantiles(pooled_if_they_agree(model.prior.names, first, last))

    return [[one(method, tolerance) for tolerance in tolerances] for method in methods]


def both_steps(seed):
    model, rng = example("infinite_sites"), np.random.default_rng(seed)
    first = model.fit(model.table(200, rng), "nch", 0.85)
    return quantiles(first), quantiles(model.fit(model.table(200, rng, first), "nch", 0.85))


def exact_matches(seed, rows):
    return np.count_nonzero(
        example("infinite_sites").table(rows, np.random.default_rng(seed)).statistics == 10
    )


def queue_posterior(statistics, rows):
    model, rng = example("queue", statistics=statistics), np.random.default_rng(statistics)
    posterior = model.fit(model.table(rows, rng), "nch", 0.5)
    return posterior.values[weighted.resample(posterior.weights, 3000, rng)]


def variance_ratios(before, after):
    """Replicates by parameters by levels; the paper's one-sided F test."""
    ratios, degrees = before.var(axis=0) / after.var(axis=0), len(before) - 1
    return {
        "ratios": ratios.round(2).tolist(),
        "p": stats.f.sf(ratios, degrees, degrees).tolist(),
        "runs": len(before),
    }


def example_1(replicate, out, arguments):
    exact, chance = infinite_sites_posterior(QUANTILES)
    tolerances = [0.25, 1] if arguments.quick else arguments.tolerances
    methods = ["rejection", "loclinear", "nch", "anch"]
    model = example("infinite_sites", default_networks=arguments.default_networks)
    runs = replicate(partial(compare_methods, model, methods, tolerances), 150, always=True)
    steps = replicate(both_steps, 100, always=True)
    rows = 10_000 if arguments.quick else 100_000
    matches = replicate(partial(exact_matches, rows=rows), 100, always=True)
    if runs is None:
        return None
    errors = np.median(np.abs(runs[:, :, :, 0] / exact - 1), axis=0).sum(axis=-1)
    paper_figures.errors(tolerances, dict(zip(methods, errors, strict=True))).savefig(out / "figure-1.png")
    return {
        "runs": len(runs),
        "tolerances": tolerances,
        "summed_errors": dict(zip(methods, errors.round(3).tolist(), strict=True)),
        "table_1": variance_ratios(steps[:, 0], steps[:, 1]),
        "ten_sites": {
            "draws": rows * len(matches),
            "found": int(matches.sum()),
            "expected": round(chance * rows * len(matches)),
        },
    }


def example_2(replicate, out, arguments):
    model = example("expansion", default_networks=arguments.default_networks)
    tolerances, methods = [0.75] if arguments.quick else [0.05, 0.25, 0.5, 0.75], ["loclinear", "nch", "anch"]
    data_sets = replicate(partial(compare_methods, model, methods, tolerances, new_data=True), 100)
    runs = replicate(partial(compare_methods, model, methods[1:], [0.75]), 100)
    if runs is None:
        return None
    medians = np.median(data_sets, axis=0)
    paper_figures.median_quantiles(
        tolerances, dict(zip(methods, medians, strict=True)), EXPANSION_TRUTH
    ).savefig(out / "figure-2.png")
    return {
        "data_sets": len(data_sets),
        "tolerances": tolerances,
        "median_quantiles": dict(zip(methods, medians[:, :, :2].round().tolist(), strict=True)),
        "table_1": variance_ratios(runs[:, 0, 0], runs[:, 1, 0]),
    }


def example_3(replicate, out, arguments):
    sizes, rows = [5, 10, 20], 1000 if arguments.quick else 10_000
    draws = replicate(partial(queue_posterior, rows=rows), sizes)
    tolerances, methods = [0.5] if arguments.quick else [0.1, 0.5, 0.9], ["loclinear", "nch", "anch"]
    runs = replicate(
        partial(
            compare_methods,
            example("queue", default_networks=arguments.default_networks),
            methods,
            tolerances,
        ),
        100,
    )
    if runs is None:
        return None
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
    with session() as world:

        def replicate(function, cases, always=False):
            """`cases` is a list, or the paper's number of replicates."""
            if isinstance(cases, int):
                cases = range(
                    (20 if always else 2)
                    if arguments.quick
                    else round(cases * (1 if always else arguments.share))
                )
            results = world.map(function, cases)
            return np.array(results) if world.is_root else None

        arguments.out.mkdir(parents=True, exist_ok=True)
        for number in arguments.examples:
            if found := (example_1, example_2, example_3)[number - 1](replicate, arguments.out, arguments):
                (arguments.out / f"example-{number}.json").write_text(json.dumps(found))
                print(
                    f"Example {number}",
                    *(f"  {key}: {value}" for key, value in found.items()),
                    sep="\n",
                    flush=True,
                )


if __name__ == "__main__":
    main()
