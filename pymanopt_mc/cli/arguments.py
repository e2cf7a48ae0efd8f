"""The commands' arguments and help."""

import argparse
import math
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NoReturn

from pymanopt_mc import __version__

PROGRAM = "pymanopt-mc"

_EXAMPLES = {
    "complete": [
        "table.csv --holdout 0.2 -o filled.csv",
        "survey.xlsx --missing 99 -o filled.xlsx --plot fit.png",
        "survey.csv --categories --types 'Q*=ordinal' --draws 20 -o draws.csv",
        "panel.csv --unit country --time year -o filled.csv",
        "ratings.csv --column-features movies.csv --model model.npz",
        "clicks.csv --implicit --holdout 0.2 --model model.npz",
        "'parts/*.parquet' --scheduler local --model model.npz",
    ],
    "predict": ["model.npz pairs.csv --std -o predictions.csv"],
    "top": [
        "model.npz 17 -n 5 --exclude ratings.csv",
        "model.npz --all --exclude ratings.csv -o lists.csv",
    ],
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}. See {self.prog} --help.")


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """The arguments of a command."""
    words: list[str] = []
    for word in argv:
        # argparse would take the bounds -10,10 for an option.
        if words[-1:] == ["--bounds"] and re.match(r"-(\.?\d|inf)", word):
            words[-1] += f"={word}"
        else:
            words.append(word)
    return make_parser().parse_args(words)


def make_parser() -> argparse.ArgumentParser:
    """The parser of all three commands, which raises a ValueError for a mistake."""
    parser = _Parser(prog=PROGRAM, **_help("Complete a table with a low-rank model.", *_EXAMPLES))
    parser.add_argument("--version", action="version", version=f"{PROGRAM} {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, title="commands")
    for name, summary, add_arguments in (
        ("complete", "Fit a model to a table, and fill its gaps.", _add_complete),
        ("predict", "Predict listed cells from a saved model.", _add_predict),
        ("top", "List the columns with the highest predictions for a row, or for all.", _add_top),
    ):
        add_arguments(commands.add_parser(name, help=summary, **_help(summary, name)))
    return parser


def _help(summary: str, *commands: str) -> dict[str, Any]:
    examples = [f"  {PROGRAM} {name} {line}" for name in commands for line in _EXAMPLES[name]]
    return {
        "description": summary,
        "epilog": "\n".join(["examples:", *examples]),
        "formatter_class": argparse.RawDescriptionHelpFormatter,
        "allow_abbrev": False,  # a new option would break scripts that abbreviate
    }


def _add_complete(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("table", metavar="TABLE", help="a wide or long table; - is standard input")
    _add_output(parser, "the completed table")
    add = parser.add_argument
    add("--model", metavar="FILE", help="save the model, for predict and top")
    add("--std", metavar="FILE", help="write each fill's standard deviation")
    add("--outliers", metavar="FILE", help="write the cells that were left out as gross errors")
    add("--draws", type=_count, metavar="N", help="write N randomly filled copies to OUT")
    add("--plot", metavar="FILE", help="draw the fit, as .png, .svg, .pdf or .jpg")
    add("--json", action="store_true", help="print the summary as one JSON object")

    add = parser.add_argument_group("fitting").add_argument
    add(
        "--holdout", type=float, metavar="FRACTION", help="first test on this fraction of the cells"
    )
    add("--rank", type=int, metavar="K", help="the rank (found by default); for auto, its limit")
    add("--method", default="auto", metavar="M", help="auto (default), a-r3mc, rtrmc, ...")
    switch = argparse.BooleanOptionalAction
    add("--offsets", action=switch, help="fit row and column offsets (auto decides by default)")
    add("--standardize", action=switch, help="put columns on one scale (auto decides by default)")
    add("--tolerance", type=float, metavar="T", help="stop at this relative residual")
    add("--max-iterations", type=int, metavar="N", help="stop after this many steps")
    add("--max-time", type=float, metavar="SECONDS", help="stop a fit after this long")
    add("--seed", type=int, default=0, metavar="N", help="for every random choice (default: 0)")
    add("--threads", type=int, metavar="N", help="how many threads to use (default: all cores)")
    add("--checkpoint", metavar="FILE", help="save the fit at intervals, and resume from it")
    add("--scheduler", metavar="ADDRESS", help="fit Parquet files on this Dask cluster, or local")
    _add_parts(parser)
    _add_reading(parser, values=True)


def _add_parts(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        "parts of the model", "For the method auto, which decides what is not given."
    ).add_argument

    def add_off(name: str, meaning: str) -> None:
        add(f"--no-{name}", dest=name, action="store_const", const=False, help=meaning)

    switch = argparse.BooleanOptionalAction
    add("--categories", action="store_true", default=None, help="fill columns of text too")
    kinds = "real, positive, count, binary, ordinal or category; repeatable"
    add("--types", type=_kind, action="append", metavar="COL=KIND", help=kinds)
    limits = "no fill leaves these, as 1,5 or age=0,; repeatable"
    add("--bounds", type=_bounds, action="append", metavar="[COL=]LOW,HIGH", help=limits)
    add("--no-bounds", action="store_true", default=None, help="infer no bounds")
    below = "that column's gaps lie below this limit, or all lie below the least; repeatable"
    add("--censored", type=_limit, action="append", metavar="COL=LIMIT|least", help=below)
    add("--robust", action=switch, help="leave out gross errors")
    add("--clusters", type=_clusters, metavar="N", help="rows come from N low-rank models")
    add_off("clusters", "rows come from one")
    add("--ordered", choices=["auto", "rows", "columns"], help="neighbours there are alike")
    add_off("ordered", "the order of rows and columns says nothing")
    add("--unit", metavar="COL", help="rows with the same value here belong together; or none")
    add("--time", metavar="COL", help="the column of the rows' times; or none")
    add("--pattern", action=switch, help="learn from which cells are observed")
    for axis in "row", "column":
        add(f"--{axis}-features", metavar="FILE", help=f"a table with a line for each {axis}")
    add("--implicit", action="store_true", default=None, help="the entries are clicks or counts")


def _count(word: str) -> int:
    if not word.isdecimal() or not int(word):
        raise argparse.ArgumentTypeError(f"expected a count of at least 1, not {word!r}")
    return int(word)


def _clusters(word: str) -> int | str:
    return word if word == "auto" else _count(word)


def _kind(word: str) -> tuple[str, str]:
    column, _, kind = word.rpartition("=")
    if not column:
        raise argparse.ArgumentTypeError(f"expected COL=KIND, as in visits=count, not {word!r}")
    return column, kind


def _bounds(word: str) -> tuple[str, tuple[float, float]]:
    column, _, pair = word.rpartition("=")
    try:
        low, high = re.split("[,:]", pair)
        return column, (float(low or -math.inf), float(high or math.inf))
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"expected LOW,HIGH or COL=LOW,HIGH, as in 1,5 or age=0, but not {word!r}"
        ) from None


def _limit(word: str) -> tuple[str, float] | str:
    column, _, limit = word.rpartition("=")
    with suppress(ValueError):
        if column and math.isfinite(float(limit)):
            return column, float(limit)
    if word != "least":
        raise argparse.ArgumentTypeError(
            f"expected COL=LIMIT, as in lead=0.5, or least, but not {word!r}"
        )
    return word


def _add_predict(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a file from complete --model")
    parser.add_argument("pairs", metavar="PAIRS", help="a table of row and column labels, or -")
    _add_output(parser, "the predictions")
    parser.add_argument("--std", action="store_true", help="add each one's standard deviation")
    _add_reading(parser, values=False)


def _add_top(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a file from complete --model")
    # With nargs="?", Python 3.11 would not find a row that follows an option.
    parser.add_argument("label", metavar="ROW", help="the row's label, or --all").required = False
    parser.add_argument("--all", action="store_true", help="a list for every row")
    parser.add_argument("-n", type=int, default=10, help="how many columns (default: 10)")
    parser.add_argument("--exclude", metavar="TABLE", help="leave out the cells observed here")
    _add_output(parser, "the list")
    _add_reading(parser, values=True)


def _add_output(parser: argparse.ArgumentParser, what: str) -> None:
    formats = ".csv, .tsv, .xlsx or .parquet; - is standard output"
    parser.add_argument("-o", "--output", metavar="OUT", help=f"write {what} as {formats}")
    parser.add_argument("--overwrite", action="store_true", help="let an output replace an input")


def _add_reading(parser: argparse.ArgumentParser, *, values: bool) -> None:
    add = parser.add_argument_group(
        "reading",
        "All are detected by default. COL is a column's name, or its number from 1.",
        argument_default=argparse.SUPPRESS,
    ).add_argument
    add("--row", metavar="COL", help="the column of row labels, or several as COL,COL")
    add("--column", metavar="COL", help="the same for column labels, in a long table")
    if values:
        add("--value", metavar="COL", help="the column of values, in a long table")
        add("--weight", metavar="COL", help="the column of weights, in a long table")
        add("--layout", choices=["auto", "wide", "long"], help="a line is a row, or one entry")
        add("--select", metavar="COL", action="append", help="use only these, as 'Q*'; repeatable")
        add("--ignore", metavar="COL", action="append", help="no part of the matrix; repeatable")
        add("--missing", metavar="TEXT", action="append", help="marks a gap, as 99; repeatable")
        add("--duplicates", choices=["error", "mean", "sum", "last"], help="for a cell given twice")
    add("--header", action=argparse.BooleanOptionalAction, help="the first row names the columns")
    add("--skip", type=int, metavar="N", help="leave out the first N lines")
    add("--separator", "--sep", metavar="SEP", help="one character, ::, tab or space")
    add("--decimal", metavar="MARK", help="the decimal mark: . or ,")
    add("--encoding", metavar="NAME", help="such as utf-8 or cp1252")
    add("--sheet", metavar="NAME", help="the sheet of a workbook")
