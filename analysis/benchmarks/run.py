"""Measure each piece of work beside its baseline, and print a table. docs/performance.md quotes from it.

python analysis/benchmarks/run.py [--catalogue FILE] [NAME ...]
"""

import argparse
import os
from pathlib import Path

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[variable] = "1"  # before NumPy is imported

import long_data  # noqa: E402
import real_noise  # noqa: E402
import release  # noqa: E402
import scale  # noqa: E402
import speed  # noqa: E402

if __name__ == "__main__":
    modules = (release, speed, real_noise, long_data, scale)
    benchmarks = {function.__name__: function for module in modules for function in module.BENCHMARKS}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(benchmarks)} [all]")
    parser.add_argument("--catalogue", default="stand-in")
    parser.add_argument("--table", metavar="TABLE.csv", help="for `spectral` [a simulated pulsar]")
    parser.add_argument("--pulsar", metavar="NAME", help="which pulsar of that table")
    parser.add_argument("--multi-band", metavar="TABLE.csv", help="one pulsar without DMX, for `multi_band` [skipped]")
    parser.add_argument("--real", type=Path, action="append", default=[], help="an input for `real_pulsars`")
    parser.add_argument("--glitches", type=Path, help="a list of glitches for those")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(benchmarks):
        parser.error(f"no such benchmark: {', '.join(unknown)}")
    print("| Work | Measured | Baseline | Ratio | Target | Met |\n|---|---|---|---|---|---|")
    for name in arguments.names or benchmarks:
        for row in benchmarks[name](arguments):
            print(row, flush=True)
