"""The benchmarks' one entry point."""

from __future__ import annotations

import argparse
import importlib.util
import pkgutil
import sys
from pathlib import Path

import numpy as np

from benchmarks import harness, suites

SUITES = tuple(module.name for module in pkgutil.iter_modules(suites.__path__))


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description="Benchmark rfpjax beside its peers.")
    parser.add_argument("suites", nargs="*", metavar="SUITE", help=f"any of {', '.join(SUITES)} (default: all)")
    parser.add_argument("--sizes", type=int, nargs="+", help="dimensions, or rows of a matrix")
    parser.add_argument("--batch", type=int, help="games in a batch")
    parser.add_argument("--dtype", choices=("float32", "float64"), default="float32")
    parser.add_argument("--seeds", type=int, help="games or repeats for each case")
    parser.add_argument("--quick", action="store_true", help="the smallest case of each suite, to check the answers")
    parser.add_argument(
        "--output",
        type=Path,
        default=Path("results.jsonl"),
        help="a case that it holds, from the same device and code, is not run again",
    )
    parser.add_argument("--plots", type=Path, metavar="FOLDER", help="draw the results there")
    options = parser.parse_args()
    if unknown := set(options.suites) - set(SUITES):
        parser.error(f"there is no suite {min(unknown)!r}")
    for flag in ("sizes", "batch", "seeds"):
        if (value := getattr(options, flag)) is not None and np.min(value) < (least := 2 if flag == "sizes" else 1):
            parser.error(f"--{flag} must be at least {least}")
    if options.plots and not importlib.util.find_spec("matplotlib"):
        parser.error("--plots needs matplotlib: pip install '.[plot]'")
    options.output.parent.mkdir(parents=True, exist_ok=True)
    print(harness.show({name: value for name, value in harness.conditions().items() if value is not None}))
    settings = harness.Settings(options.sizes, options.batch, options.dtype, options.seeds, options.quick)
    verdicts = []
    for name in options.suites or SUITES:
        suite = importlib.import_module(f"benchmarks.suites.{name}")
        lines = harness.run(name, suite.cases(settings), options.dtype, options.output)
        verdicts += map(harness.is_correct, lines)
        if hasattr(suite, "summary"):
            print(f"\n{suite.summary(lines)}\n")
    if options.plots:
        lines = [line for line in harness.load(options.output) if line["dtype"] == options.dtype]
        importlib.import_module("benchmarks.plots").draw(list(filter(harness.is_current, lines)), options.plots)
    return 0 if all(verdicts) else 1


if __name__ == "__main__":
    sys.exit(main())
