"""Modes and 95% HPD intervals of the default method, against the gallery's exact ones.

    [mpiexec -n 2] python benchmarks/modes.py [--simulations N] [--tables N]

For each problem it prints the worst of its parameters and tables: the exact density at our mode over the
highest, the exact mass within our interval, and that interval's length over the exact one's.
"""

import argparse
import itertools
from functools import partial

import numpy as np
from gallery_problems import GALLERY
from known_answers import Problem
from scipy.ndimage import gaussian_filter1d

from hpcabc import weighted
from hpcabc.cluster.executor import lead
from hpcabc.errors import warning_log

BINS = 2000


def exact_density(values, weights, scale):
    """Places and their probabilities, on a grid that is even on this scale."""
    if scale == "discrete" or (values == np.rint(values)).all():
        places, owners = np.unique(values, return_inverse=True)
        return places, np.bincount(owners, weights) / weights.sum()
    ends = weighted.quantiles(values, weights, [1e-5, 1 - 1e-5])
    edges = (np.geomspace if scale == "log" else np.linspace)(*ends, BINS + 1)
    # The grid's points are scattered, so a few thousand of them need more smoothing than a million.
    width = np.clip(0.3 * BINS / weighted.effective_size(weights) ** 0.5, 3, 30)
    return (edges[1:] + edges[:-1]) / 2, gaussian_filter1d(
        np.histogram(values, edges, weights=weights)[0], width
    )


def compare(found, values, weights):
    places, density = exact_density(values, weights, found["density_scale"])
    ordered = np.sort(density)[::-1]
    exact = density >= ordered[np.searchsorted(np.cumsum(ordered), 0.95 * ordered.sum())]

    def inside(points):
        return np.any([(points >= low) & (points <= high) for low, high in found["hpd"]["0.95"]], axis=0)

    height = density[np.abs(places - found["mode"]).argmin()] / density.max()
    return height, weights @ inside(values) / weights.sum(), inside(places).sum() / exact.sum()


def attempt(rows, case):
    problem = GALLERY[case[0]]
    estimates, (points, weights) = problem.solve(rows, case[1])[0].estimates(), problem.exact()
    return [
        compare(found, values, weights) for found, values in zip(estimates.values(), points.T, strict=True)
    ]


def show(arguments, executor):
    names, every = [name for name, problem in GALLERY.items() if type(problem) is Problem], []
    cases = itertools.product(names, range(1, arguments.tables + 1))
    runs = iter(executor.map(partial(attempt, arguments.simulations), list(cases)))
    for name in names:
        heights, masses, lengths = np.vstack(list(itertools.islice(runs, arguments.tables))).T
        every += zip(heights, masses, lengths, strict=True)
        print(f"{name:28} mode {heights.min():.2f}  mass {masses.min():.3f}  length {lengths.max():.2f}")
    for what, values in zip(("mode", "mass", "length"), np.transpose(every), strict=True):
        print(
            f"{what} of {len(values)}, at 0, 10, 50, 90 and 100%:",
            np.percentile(values, [0, 10, 50, 90, 100]).round(3),
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--simulations", type=int, default=10_000)
    parser.add_argument("--tables", type=int, default=1)
    warning_log.disabled = True
    lead(partial(show, parser.parse_args()))


if __name__ == "__main__":
    main()
