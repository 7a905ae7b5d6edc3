"""The `rfpjax` command. Only the chosen subcommand imports JAX."""

from __future__ import annotations

import argparse
import importlib
import sys
from collections.abc import Sequence

from rfpjax import __version__

CONVERGED, NOT_CONVERGED, BAD_INPUT = 0, 1, 2


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="rfpjax", description="Saddle points of convex-concave games.")
    parser.add_argument("--version", action="version", version=f"rfpjax {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    demo = commands.add_parser("demo", help="find a robust Markowitz portfolio from a membership test")
    demo.add_argument("--eps", type=float, default=1e-3, help="the gap to reach (default: %(default)s)")
    demo.add_argument("--seed", type=int, default=0, help="the random seed (default: %(default)s)")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    try:
        converged = importlib.import_module(f"rfpjax.cli.{options.command}").run(options)
    except ValueError as error:
        print(f"rfpjax: {error}", file=sys.stderr)
        return BAD_INPUT
    return CONVERGED if converged else NOT_CONVERGED
