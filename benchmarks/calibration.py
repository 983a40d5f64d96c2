"""Interval coverage on the paper's queue and expansion models. Runs under mpiexec too.

python benchmarks/calibration.py [--models queue expansion] [--method nch] [--count 500]
"""

import argparse
from pathlib import Path

import hpcabc
from hpcabc.cluster.executor import lead

HERE = Path(__file__).parent


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--models", nargs="+", default=["queue", "expansion"])
    parser.add_argument("--method", default="nch")
    parser.add_argument("--count", type=int, default=500, help="pseudo-observations")
    parser.add_argument("--simulations", type=int, default=10_000)
    arguments = parser.parse_args()
    lead(lambda _: report(arguments))


def report(arguments):
    for model in arguments.models:
        path = HERE / "output" / f"{model}-{arguments.simulations}.zarr"
        table = hpcabc.simulate(
            HERE.parent / "jobs" / model / "paper.toml", path, simulations=arguments.simulations
        )
        validation = hpcabc.validate(table, method=arguments.method, count=arguments.count)
        print(model, validation.to_pandas().round(3).to_string(index=False), sep="\n", flush=True)


if __name__ == "__main__":
    main()
