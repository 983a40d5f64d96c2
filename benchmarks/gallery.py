"""The default method on problems with exact answers. Runs under mpiexec too.

    python benchmarks/gallery.py [WORD ...] [--simulations N] [--tables N] [--others N]

Each figure is a table's worst error as a multiple of its limit, with ! if the result had a warning. The
limits are 0.05 on a probability (0.015 on one below 0.05), and 15% of the exact width on each end of a
95% interval, or 25% where the problem says so.
"""

import argparse
import itertools
import time
from functools import partial

from gallery_problems import GALLERY
from known_answers import ModelChoice

from hpcabc.cluster.executor import lead
from hpcabc.errors import warning_log


def attempt(arguments, case):
    name, seed = case
    options = {"method": arguments.method} if arguments.method else {}
    began = time.process_time()
    result = GALLERY[name].solve(arguments.simulations, seed, arguments.others, **options)
    return time.process_time() - began, *GALLERY[name].score(result)


def show(arguments, executor):
    names = [name for name in GALLERY if any(word in name for word in arguments.words or [""])]
    names = [name for name in names if not (arguments.method and isinstance(GALLERY[name], ModelChoice))]
    seeds, passed, silent = range(1, arguments.tables + 1), 0, 0
    for some in (names[at : at + executor.size] for at in range(0, len(names), executor.size)):
        runs = iter(executor.map(partial(attempt, arguments), list(itertools.product(some, seeds))))
        for name in some:
            seconds, errors, where, warnings = zip(*itertools.islice(runs, len(seeds)), strict=True)
            within = sum(error <= 1 for error in errors) >= 0.8 * len(errors)
            passed += within
            silent += sum(error > 2 and not warned for error, warned in zip(errors, warnings, strict=True))
            figures = " ".join(
                f"{error:5.2f}{'!' if warned else ' '}"
                for error, warned in zip(errors, warnings, strict=True)
            )
            worst = where[errors.index(max(errors))]
            verdict = "" if within else "MISS"
            print(f"{name:28}{figures} {verdict:4} {sum(seconds) / len(seeds):4.0f} s  {worst}", flush=True)
            if arguments.verbose:
                print(*(f"    {text}\n" for texts in warnings for text in texts), sep="", end="")
    print(f"{passed} of {len(names)} are within the limits on four tables of five.")
    print(f"{silent} runs are beyond twice the limit with no warning.")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("words", nargs="*", help="only the problems with one of these in their name")
    parser.add_argument("--simulations", type=int, default=10_000)
    parser.add_argument("--tables", type=int, default=5)
    parser.add_argument("--others", type=int, default=0, help="further observations that come along")
    parser.add_argument("--method", help="in place of the default, for the problems with one model")
    parser.add_argument("--verbose", action="store_true", help="print the warnings")
    warning_log.disabled = True
    lead(partial(show, parser.parse_args()))


if __name__ == "__main__":
    main()
