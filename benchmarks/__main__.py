"""Run the sections, print the table, and write the results."""

import argparse
import os
import sys
import time
from importlib.util import find_spec
from pathlib import Path

import jax

from benchmarks.report import Report
from benchmarks.sections import SECTIONS
from benchmarks.sizes import FULL, QUICK


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks",
        description="Compare clebschjax with diffrax, heyoka, quflow and SciPy, in one run.",
    )
    parser.add_argument(
        "--quick", action="store_true", help="tiny sizes, which show only that the suite works"
    )
    parser.add_argument(
        "--only", nargs="+", choices=list(SECTIONS), metavar="SECTION", help=", ".join(SECTIONS)
    )
    parser.add_argument(
        "--out",
        type=Path,
        metavar="DIR",
        help="the folder for results.json and the plots (default: benchmarks/results for a whole "
        "run, and build/benchmarks with --quick or --only)",
    )
    flags = parser.parse_args()

    whole = not flags.quick and flags.only is None
    out = flags.out or Path(__file__).parents[1] / (
        "benchmarks/results" if whole else "build/benchmarks"
    )
    out.mkdir(parents=True, exist_ok=True)
    report = Report(QUICK if flags.quick else FULL, out)
    if flags.quick:
        # Nearly all of a quick run is compilation. The variable reaches the processes it starts.
        os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
        jax.config.update("jax_disable_most_optimizations", True)
        report.notes.append(
            "This is a quick run: tiny and unoptimized, so its figures mean nothing."
        )
    for package in "diffrax", "heyoka", "quflow", "matplotlib":
        if find_spec(package) is None:
            report.notes.append(f"{package} is not installed, so what needs it was skipped.")
    for name, section in SECTIONS.items():
        if flags.only is None or name in flags.only:
            started = time.perf_counter()
            report.measures[name] = list(section(report))
            report.seconds[name] = time.perf_counter() - started
            report.write()
            print(f"{name}: {report.seconds[name]:.0f} s", file=sys.stderr)
    print(report.markdown())


if __name__ == "__main__":
    main()
