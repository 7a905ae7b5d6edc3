"""The benchmarks' one entry point."""

from __future__ import annotations

import argparse
import importlib
import sys
from pathlib import Path

from benchmarks import harness

SUITES = ("honesty", "oracle", "batch", "sampling", "matrix", "reliability", "markowitz", "gradients", "applications")


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description="Benchmark rfpjax beside its peers.")
    parser.add_argument("suites", nargs="*", metavar="SUITE", help=f"any of {', '.join(SUITES)} (default: all)")
    parser.add_argument("--sizes", type=int, nargs="+", help="dimensions, or rows of a matrix")
    parser.add_argument("--batch", type=int, help="games in a batch")
    parser.add_argument("--dtype", choices=("float32", "float64"), default="float32")
    parser.add_argument("--seeds", type=int, help="games or repeats for each case")
    parser.add_argument("--quick", action="store_true", help="the smallest case of each suite, to check the answers")
    parser.add_argument(
        "--output", type=Path, default=Path("results.jsonl"), help="cases already in it are not run again"
    )
    parser.add_argument("--plots", type=Path, metavar="FOLDER", help="draw the results there")
    options = parser.parse_args()
    if unknown := set(options.suites) - set(SUITES):
        parser.error(f"there is no suite {min(unknown)!r}")
    settings = harness.Settings(options.sizes, options.batch, options.dtype, options.seeds, options.quick)
    verdicts = [
        harness.run(
            name, importlib.import_module(f"benchmarks.suites.{name}").cases(settings), options.dtype, options.output
        )
        for name in options.suites or SUITES
    ]
    if options.plots:
        importlib.import_module("benchmarks.plots").draw(harness.load(options.output), options.plots)
    return 0 if all(verdicts) else 1


if __name__ == "__main__":
    sys.exit(main())
