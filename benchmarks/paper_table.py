"""Table 1 of Blum & François (2010): how much a second round steadies the quantiles, and what it costs.

mpiexec -n 2 python benchmarks/paper_table.py [--parts sites expansion coverage in_r] [--runs 100]

`in_r` repeats the first two with R's nnet and e1071, which the paper used.
"""

import argparse
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from paper import Replicate, quantiles

from hpcabc.cluster.executor import lead
from hpcabc.errors import warning_log
from hpcabc.priors.support import Support
from hpcabc.table.table import Table

# The paper gives "2,000 simulations in each algorithm", which can mean each round or both together.
DESIGNS = [("tight", 2000), ("tight", 1000), ("generous", 2000)]
RESAMPLES = 2000
POOL_ROWS = 1500  # for each run; all runs in R draw from one pool


def two_rounds(one, support, rows, **options):
    names = "first", f"second-{support}-{rows}"
    rounds = [one.round(name, rows, method="anch", support=support, **options) for name in names]
    return one.run(rounds), Support.from_lists(Table(rounds[1].table).header.support)


def sites_run(seed):
    with Replicate("infinite_sites", seed) as one:
        return list(map(quantiles, two_rounds(one, "tight", 200, tolerance=0.85)[0].rounds))


def expansion_run(seed):
    with Replicate("expansion", seed) as one:
        alone = one.run([one.round("first", 2000)])
        return [quantiles(alone), *(quantiles(two_rounds(one, *design)[0]) for design in DESIGNS)]


def coverage_run(seed):
    """For each support: whether it holds the truth, its share of the prior, and which intervals do."""
    with Replicate("expansion", seed) as one:
        prior = one.pipeline.job.prior
    truth, found = prior.draw(1, np.random.default_rng([seed, 1])), []
    with Replicate("expansion", seed, truth=(truth[0], [seed, 2])) as one:
        for name in ("tight", "generous"):
            result, support = two_rounds(one, name, 1000)
            low, lower, _, upper, high = quantiles(result).T
            found.append(
                [
                    support.contains(prior.to_unit(truth))[0],
                    result[0].details["rounds"]["support_prior_mass"],
                    np.mean((low <= truth) & (truth <= high)),
                    np.mean((lower <= truth) & (truth <= upper)),
                    result[0].details["settling"]["reason"].startswith("it presses"),
                ]
            )
    return found


def show_gains(names, before, after):
    """Runs by parameters by levels. Means are geometric, and standard errors are from resampling the runs."""
    resamples = np.random.default_rng(1).integers(len(before), size=(RESAMPLES, len(before)))
    logs = np.log([before[rows].var(axis=0) / after[rows].var(axis=0) for rows in [slice(None), *resamples]])

    def cell(values):
        return f"{np.exp(values[0]):.2f} ± {np.exp(values[0]) * values[1:].std():.2f}"

    for name, own in zip(names, logs.swapaxes(0, 1), strict=True):
        print(f"  {name}", *map(cell, own.T), f"mean {cell(own.mean(axis=1))}", sep=" | ")
    print(f"  all: {cell(logs.mean(axis=(1, 2)))}", flush=True)


def sites(replicate):
    runs = replicate(sites_run)
    print("Infinite sites: the first round's variance over the second's")
    show_gains(["theta"], runs[:, 0], runs[:, 1])


def expansion(replicate):
    alone, *others = replicate(expansion_run).swapaxes(0, 1)
    for (support, rows), own in zip(DESIGNS, others, strict=True):
        print(f"Expansion: nch's variance over that of two rounds of {rows:,}, with the {support} support")
        show_gains(["t0", "N_A", "alpha"], alone, own)


def coverage(replicate):
    runs = replicate(coverage_run, 2)
    labels = "holds the truth", "share of the prior", "95% intervals", "50% intervals", "said to be cut"
    print(f"Expansion: {len(runs)} data sets from the prior, with two rounds of 1,000")
    tight, generous = runs.swapaxes(0, 1)
    for name, own in {"tight": tight, "generous": generous, "difference": tight - generous}.items():
        cells = zip(labels, own.mean(axis=0), own.std(axis=0) / len(own) ** 0.5, strict=True)
        print(f"  {name}", *(f"{label} {mean:.1%} ± {error:.1%}" for label, mean, error in cells), sep=" | ")


def pool_rows(seed):
    with Replicate("expansion", seed) as one:
        rows = one.pipeline.simulate(one.round("pool", POOL_ROWS), None).to_pandas().to_numpy()
        return np.hstack([one.pipeline.job.prior.to_unit(rows[:, :3]), rows[:, 3:]])


def run_in_r(model, files, seed):
    command = ["Rscript", Path(__file__).with_suffix(".R"), model, str(seed), *files]
    return np.loadtxt(subprocess.check_output(command, text=True).splitlines())


def in_r(replicate):
    runs = replicate(partial(run_in_r, "sites", []))
    print("Infinite sites, in R")
    show_gains(["theta"], runs[:, :1], runs[:, 1:])
    with Replicate("expansion", 0) as one, tempfile.TemporaryDirectory() as folder:
        files, pool = [Path(folder, name) for name in ("pool", "observed")], np.vstack(replicate(pool_rows))
        pool[np.isfinite(pool).all(axis=1)].tofile(files[0])
        np.savetxt(files[1], one.pipeline.observations[0].values)
        unit = replicate(partial(run_in_r, "expansion", files)).reshape(-1, 3, 3, 5).swapaxes(2, 3)
        values = one.pipeline.job.prior.from_unit(unit.reshape(-1, 3)).reshape(unit.shape).swapaxes(2, 3)
    for place, rows in enumerate((2000, 1000), 1):
        print(f"Expansion, in R: nch's variance over that of the second of two rounds of {rows:,}")
        show_gains(["t0", "N_A", "alpha"], values[:, 0], values[:, place])


PARTS = {part.__name__: part for part in (sites, expansion, coverage, in_r)}


def show(arguments, executor):
    def replicate(function, factor=1):
        return np.array(executor.map(function, range(factor * arguments.runs)), float)

    for name in arguments.parts:
        PARTS[name](replicate)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--runs", type=int, default=100, help="coverage takes twice as many")
    warning_log.disabled = True
    lead(partial(show, parser.parse_args()))


if __name__ == "__main__":
    main()
