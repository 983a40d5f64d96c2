"""Speed and memory beside the peers, as ratios from one run. Use an otherwise idle machine.

    python benchmarks/speed.py [ROW ...]

Needs `pip install ".[benchmarks]"`, GNU time, R with nnet (Debian: r-base-core, r-cran-nnet), and 25 GB
of temporary disk.
"""

import argparse
import compileall
import tempfile
from pathlib import Path


def main():
    # Not at the top, because each isolated measurement imports this file.
    import speed_fitting
    import speed_scanning
    import speed_simulation
    import speed_sites
    import speed_sizes

    import hpcabc

    modules = (speed_fitting, speed_sizes, speed_simulation, speed_scanning, speed_sites)
    rows = {row.__name__: row for module in modules for row in module.ROWS}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("rows", nargs="*", help=f"any of: {', '.join(rows)}; by default all")
    chosen = parser.parse_args().rows or list(rows)
    if unknown := set(chosen) - rows.keys():
        parser.error(f"there is no row {unknown.pop()}; choose from {', '.join(rows)}")
    compileall.compile_dir(Path(hpcabc.__file__).parent, quiet=1)  # as an installed copy is
    for name in chosen:
        with tempfile.TemporaryDirectory() as folder:
            rows[name](Path(folder))


if __name__ == "__main__":
    main()
