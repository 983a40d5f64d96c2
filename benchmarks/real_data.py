"""Observations with gaps and errors, from tables of 10,000 rows.

python benchmarks/real_data.py gaps          the C2ST against the exact posterior without those values
python benchmarks/real_data.py spoilt        what --robust sets aside, and the error of its intervals
python benchmarks/real_data.py power         how often one count of 144 is named, when it is moved by 6 sds
python benchmarks/real_data.py alarms        how often a misfit is found in data that the model made
python benchmarks/real_data.py populations   a joint spectrum without its singletons, and with miscalls
python benchmarks/real_data.py cost          the checks' share of the default method's time
"""

import argparse
import cProfile
import pstats
import tempfile
from pathlib import Path

import numpy as np
import two_populations
from field import BY_NAME
from field_exact import DRAWS, Problem
from field_problems import GAPS, LOG, SPOILT, U, columns
from two_populations import GROWTH, SPLIT

import hpcabc
from hpcabc.errors import warning_log

ROWS, OBSERVATIONS = 10_000, (1, 2)


def _surface(theta):
    level, first, second, both = (column[:, :, None] for column in columns(theta))
    place = np.linspace(0, 1, 12)[:, None]
    return (level * np.exp(both * place * place.T - first * place - second * place.T)).reshape(len(theta), -1)


def _linear(count):
    slopes = np.random.default_rng(0).normal(size=(3, count))
    prior = dict.fromkeys("abc", (U, -1, 1))
    return Problem(f"{count} linear", "vector", prior, lambda theta, rng: rng.normal(theta @ slopes), None)


_SURFACE_PRIOR = {"level": (LOG, 20, 1000), "first": (U, 0, 4), "second": (U, 0, 4), "both": (U, -2, 2)}
SURFACE = Problem("surface", "vector", _SURFACE_PRIOR, lambda theta, rng: rng.poisson(_surface(theta)), None)


def table_of(problem, arguments):
    folder = arguments.tables / f"{problem.name}-{ROWS}-{arguments.seed}"
    return hpcabc.simulate(problem.job(ROWS, arguments.seed), folder / "table.zarr")


def gaps(arguments):
    for name, places in GAPS:
        problem = BY_NAME[name]
        known = [problem.case(number, arguments.cases, places) for number in OBSERVATIONS]
        result = hpcabc.infer(table_of(problem, arguments), np.array([x for x, _ in known]), draws=DRAWS)
        for one, (_, exact) in zip(result, known, strict=True):
            print(
                name,
                len(one.details["missing"]),
                "missing",
                problem.compare(one.draws, exact),
                one.warning_kinds,
                flush=True,
            )


def spoilt(arguments):
    for name, places, spoil in SPOILT:
        problem = BY_NAME[name]
        observed = np.array([problem.case(number, arguments.cases)[0] for number in OBSERVATIONS], float)
        for own in observed:
            own[places] = spoil(own[places])
        result = hpcabc.infer(table_of(problem, arguments), observed, robust=True, draws=DRAWS)
        for one, number in zip(result, OBSERVATIONS, strict=True):
            found = problem.compare(one.draws, problem.case(number, arguments.cases, places)[1])
            print(name, places, "set aside", one.details["set_aside"], found, one.warning_kinds, flush=True)


def _misfits(problem, arguments, observed):
    """The check does not depend on the method, so the quickest serves."""
    result = hpcabc.infer(table_of(problem, arguments), observed, method="rejection", robust=True, draws=1)
    return [one.details["misfit"] for one in result]


def power(arguments, count=400):
    for problem, expected in ((SURFACE, _surface), (SPLIT, two_populations.expected)):
        rng, rows = np.random.default_rng(arguments.seed), np.arange(count)
        means = expected(problem.from_unit(rng.random((count, len(problem.prior)))))
        observed, cells = rng.poisson(means), np.argmax((means >= 10) * rng.random(means.shape), axis=1)
        shifts = np.round(6 * means[rows, cells] ** 0.5).astype(int)
        observed[rows, cells] += np.where(
            (rng.random(count) < 0.5) & (shifts <= observed[rows, cells]), -shifts, shifts
        )
        named = [
            f"x[{cell}]" in own
            for cell, own in zip(cells, _misfits(problem, arguments, observed), strict=True)
        ]
        print(f"{problem.name}: named in {sum(named)} of {count}", flush=True)


def alarms(arguments, count=200):
    field = [
        BY_NAME[name] for name in ("spectrum", "recapture", "g_and_k", "loci", "moving_average", "outbreak")
    ]
    for problem in (_linear(5), _linear(5000), SURFACE, SPLIT, *field):
        rng = np.random.default_rng([arguments.seed, 1])
        observed = problem.simulate(problem.from_unit(rng.random((count, len(problem.prior)))), rng)
        found = _misfits(problem, arguments, observed.reshape(count, -1))
        print(f"{problem.name}: a misfit in {sum(map(bool, found))} of {count}", flush=True)


def populations(arguments):
    rng, truth = np.random.default_rng(arguments.seed), np.array([[20_000, 8000, 10_000, 4000.0]])
    tables = {problem.name: table_of(problem, arguments).path for problem in (SPLIT, GROWTH)}
    whole = SPLIT.simulate(truth, rng)[0]
    filtered = np.where(np.isin(np.arange(len(whole)), two_populations.SINGLETONS), 0, whole)
    for label, observed, robust in (
        ("whole", whole, False),
        ("filtered", filtered, False),
        ("filtered", filtered, True),
    ):
        print(
            f"\n{label}, robust {robust}:",
            hpcabc.infer(tables["split"], observed, robust=robust),
            sep="\n",
            flush=True,
        )
    miscalled = two_populations.miscalled(whole, 0.002, rng)
    for label, observed, robust in (
        ("whole", whole, False),
        ("miscalled", miscalled, False),
        ("miscalled", miscalled, True),
    ):
        print(
            f"\n{label}, robust {robust}:",
            hpcabc.choose(tables, observed, robust=robust),
            sep="\n",
            flush=True,
        )


def cost(arguments):
    """All that is done in these files counts as a check."""
    entries = {
        ("misfits.py", "of"),
        ("misfits.py", "__call__"),
        ("assessment.py", "__init__"),
        ("assessment.py", "__call__"),
    }
    for problem in (_linear(5), _linear(50), BY_NAME["spectrum"]):
        with tempfile.TemporaryDirectory() as folder, cProfile.Profile() as profile:
            table = hpcabc.simulate(problem.job(ROWS, arguments.seed), Path(folder) / "table.zarr")
            observed = problem.simulate(
                problem.from_unit(np.full((1, len(problem.prior)), 0.4)), np.random.default_rng(0)
            )
            hpcabc.infer(table, observed, cores=1)
        times = {}
        for (file, _, function), (*_, seconds, _) in pstats.Stats(profile).stats.items():
            times[key] = max(times.get(key := (Path(file).name, function), 0), seconds)
        checks, whole = sum(times[key] for key in entries), times["api.py", "infer"]
        print(
            f"{problem.name}: the checks add {checks / (whole - checks):.0%} to {whole - checks:.0f} s",
            flush=True,
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parts = {part.__name__: part for part in (gaps, spoilt, power, alarms, populations, cost)}
    parser.add_argument("part", choices=parts)
    parser.add_argument("--seed", type=int, default=1, help="of the tables")
    with tempfile.TemporaryDirectory() as folder:
        parser.add_argument("--cases", type=Path, default=folder, help="a folder that keeps the exact draws")
        parser.add_argument("--tables", type=Path, default=folder, help="one that keeps the tables")
        arguments, warning_log.disabled = parser.parse_args(), True
        parts[arguments.part](arguments)


if __name__ == "__main__":
    main()
