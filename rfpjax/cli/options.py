"""The command's flags. This imports nothing heavy, so that `--help` is instant."""

from __future__ import annotations

import argparse

from rfpjax import __version__

TABLE_OPTIONS = ("labels", "delimiter", "decimal", "encoding", "sheet", "array", "index", "skip")
PREFERENCE_OPTIONS = ("scores", "accept_zero", "reject_zero", "roommates", "keep_last")
LAYOUT_OPTIONS = ("layout", "names", "choices", "ranks", "separator")
EXIT_CODES = "Exit codes: 0 converged, 1 not converged, 2 bad input."


def _seed(text: str) -> int:
    if not text.isdecimal() or int(text) >= 2**31:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 0 to {2**31 - 1}")
    return int(text)


def parser() -> argparse.ArgumentParser:
    main = argparse.ArgumentParser(
        prog="rfpjax", description="Saddle points of convex-concave games.", epilog=EXIT_CODES
    )
    main.add_argument("--version", action="version", version=f"rfpjax {__version__}")
    commands = main.add_subparsers(dest="command", required=True)

    def command(name: str, purpose: str, eps: str, file: str | None = None) -> argparse.ArgumentParser:
        own = commands.add_parser(
            name, help=purpose, description=f"{purpose[0].upper()}{purpose[1:]}.", epilog=EXIT_CODES
        )
        if file:
            own.add_argument("file", metavar="FILE", help=file)
        own.add_argument("--version", action="version", version=f"rfpjax {__version__}")
        own.add_argument("--eps", type=float, help=eps)
        own.add_argument("--seed", type=_seed, default=0, help="the random seed (default: 0)")
        own.add_argument("--json", action="store_true", help="print JSON in place of text")
        own.add_argument("--output", metavar="FILE", help="also write the result to a .json, .csv or .txt file")
        own.add_argument("--plot", metavar="FILE", help="draw the result to a .png, .svg or .pdf file")
        return own

    command("demo", "find a robust Markowitz portfolio from a membership test", "the gap to reach (default: 1e-3)")
    matrix = command(
        "matrix",
        "solve a zero-sum matrix game, in which the row player maximises",
        "the gap to reach (default: 1e-9 of the payoffs' range)",
        "CSV, TSV or spaced text, .xlsx, .npy, .npz or Gambit .nfg",
    )
    matrix.add_argument("--minimize", action="store_true", help="the entries are costs, which the row player minimises")
    tree = command(
        "tree",
        "solve a constant-sum game tree, in which the first player maximises",
        "the gap to reach (default: 1e-9 of the payoffs' range, or 1e-4 of their size past 200,000 leaves)",
        "Gambit .efg",
    )
    tree.add_argument("--minimize", action="store_true", help="the payoffs are costs, which each player minimises")
    tree.add_argument("--encoding", help="the text encoding, such as cp1250")
    match = command(
        "match",
        "find a popular lottery over matchings",
        "the margin to reach (default: 1e-4)",
        "a form's export or another table of ranks or choices, as text or .xlsx; PrefLib; .npy or .npz",
    )
    match.add_argument("--scores", action="store_true", help="higher is better, and 0 is unacceptable")
    zero = match.add_mutually_exclusive_group()
    zero.add_argument("--accept-zero", action="store_true", help="read 0 as an ordinary score or rank")
    zero.add_argument("--reject-zero", action="store_true", help="read a rank of 0 as unacceptable")
    match.add_argument("--keep-last", action="store_true", help="an agent's later response replaces an earlier one")
    kind = match.add_mutually_exclusive_group()
    kind.add_argument(
        "--capacities", metavar="PLACES", help="one number, a list such as 2,1,3, or a file of name,places"
    )
    kind.add_argument("--roommates", action="store_true", help="the agents rank each other")
    match.add_argument("--capacities-sheet", metavar="NAME", help="the sheet of the --capacities workbook")
    match.add_argument("--draw", action="store_true", help="draw one assignment from the lottery, by --seed")
    layout = match.add_argument_group(
        "the layout",
        "Needed only where the headings do not settle it. COLUMNS are headings, or numbers from 1, such as 2,5-7.",
    )
    layout.add_argument(
        "--layout",
        choices=("grid", "choices", "list", "long"),
        help="a column for each item, a column for each choice, a list in one cell, or a row for each agent and item",
    )
    for flag, purpose in {
        "--names": "the agents' names; several columns are joined",
        "--choices": "the columns whose cells name items, best first",
        "--ranks": "the columns whose cells are ranks or scores",
    }.items():
        layout.add_argument(flag, metavar="COLUMNS", action="append", help=purpose)
    layout.add_argument("--separator", help="what parts the items in one cell: any text, `space` or `newline`")
    cover = command(
        "cover", "bound and round a set cover", "the gap to reach (default: 1e-4 of the cost)", "OR-Library format"
    )
    cover.add_argument(
        "--layout", choices=("rows", "columns"), help="it lists each element's sets, or each set's cost and elements"
    )
    cover.add_argument("--encoding", help="the text encoding, such as cp1250")

    for own in (matrix, match):
        group = own.add_argument_group("reading the file", "Needed only where the file is ambiguous.")
        group.add_argument("--labels", choices=("none", "rows", "columns", "both"), help="which of them have names")
        group.add_argument("--delimiter", help="one character, `tab` or `space`")
        group.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: . or ,")
        group.add_argument("--encoding", help="the text encoding, such as cp1250")
        group.add_argument("--skip", metavar="LINES", action="append", help="lines to leave out, such as 2,30-32")
        group.add_argument("--sheet", help="the sheet of a workbook")
        group.add_argument("--array", help="the array of an .npz file")
        group.add_argument("--index", type=int, help="one table of a stack in an array file, counting from 0")
    return main
