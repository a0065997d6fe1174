"""Run the benchmarks and print a table: python benchmarks/run.py [--keep FOLDER] [name ...]"""

import argparse
import logging
import os
import platform
import tempfile
import warnings
from importlib import import_module
from pathlib import Path

import pyarrow as pa
from harness import HEADER


def main():
    modules = [import_module(path.stem) for path in sorted(Path(__file__).parent.glob("bench_*.py"))]
    suites = {suite.__name__: suite for module in modules for suite in module.SUITES}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(suites)}")
    parser.add_argument("--keep", type=Path, help="a folder in which to keep the workloads between runs")
    arguments = parser.parse_args()
    logging.disable(logging.INFO)  # neuroglancer's handler would print all of Dask's
    warnings.filterwarnings("ignore", "lance is not fork-safe")
    print(
        f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}, pyarrow {pa.__version__}"
    )
    print(f"\n{HEADER}")
    misses = [""]
    with tempfile.TemporaryDirectory() as scratch:
        (root := arguments.keep or Path(scratch)).mkdir(exist_ok=True)
        for name in arguments.names or suites:
            for result in suites[name](root):
                print(result.row(), flush=True)
                misses += result.misses()
    print(*misses, sep="\n")


if __name__ == "__main__":
    main()
