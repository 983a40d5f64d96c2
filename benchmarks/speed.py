"""Speed and memory beside the peers, as ratios from one run. Use an otherwise idle machine.

    python benchmarks/speed.py [ROW ...]

Needs `pip install ".[benchmarks]"`, GNU time, and R with nnet (Debian: r-base-core, r-cran-nnet).
"""

import argparse
import tempfile
from pathlib import Path

import speed_inference
import speed_simulation

ROWS = {row.__name__: row for module in (speed_inference, speed_simulation) for row in module.ROWS}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("rows", nargs="*", help=f"any of: {', '.join(ROWS)}; by default all")
    for name in parser.parse_args().rows or ROWS:
        with tempfile.TemporaryDirectory() as folder:
            ROWS[name](Path(folder))


if __name__ == "__main__":
    main()
