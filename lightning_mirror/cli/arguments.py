"""The command's arguments. An option that is not given keeps the library's default."""

from __future__ import annotations

import argparse
from typing import Any, NoReturn

from .. import __version__

FIT = """Train with LightningCLI and select at the end:

  lightning-mirror fit --config FILE [--trainer.max_epochs 5 ...]

The file has the sections data, model, selector and trainer, and any key can be set on the
command line. Add --print_config to see them all."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message} (see {self.prog} --help)")


def parser() -> argparse.ArgumentParser:
    top = _Parser(
        prog="lightning-mirror",
        description="Which inputs help to predict a target, at a chosen false discovery rate.",
    )
    top.add_argument("--version", action="version", version=__version__)
    commands = top.add_subparsers(dest="command", required=True)
    select = commands.add_parser(
        "select",
        help="select from a table, and write a report",
        description="Prints the selection; writes selection.json, selection.csv and report.html.",
        usage="%(prog)s FILE --target COL [options]",
        argument_default=argparse.SUPPRESS,
        allow_abbrev=False,
    )
    commands.add_parser(
        "fit",
        help="train from a config file",
        description=FIT,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    for add_section in (_question, _file, _series, _method):
        add_section(select)
    return top


def _columns(group: Any, flag: str, text: str) -> None:
    group.add_argument(flag, nargs="+", action="extend", metavar="COL", help=text)


def _decoys(text: str) -> int | str:
    if text == "auto":
        return text
    try:
        return int(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"must be auto or a whole number; got {text!r}") from None


def _question(select: argparse.ArgumentParser) -> None:
    group = select.add_argument_group("the question")
    add = group.add_argument
    add("file", metavar="FILE", help="CSV, TSV, Parquet, Excel, .ts or .tsf; also compressed")
    add("--target", metavar="COL", help="the column to predict; a .ts file has its own")
    add("--lookback", type=int, metavar="N", help="rows in a window (1; for .ts, the whole case)")
    add("--horizon", type=int, metavar="N", help="rows ahead to predict (1); 0 for the same row")
    add(
        "--model",
        default="gru",
        choices=["linear", "gru", "lstm", "transformer", "mlp"],
        help="(gru)",
    )
    add("--fdr", type=float, metavar="Q", help="the false discovery rate (0.1)")
    add("--seed", type=int, metavar="S", help="(0)")
    add("--out", default="results", metavar="DIR", help="the folder to write to (results)")
    _columns(group, "--ignore", "columns to leave out")
    _columns(group, "--known-ahead", "columns known beforehand, seen up to the predicted step")
    _columns(group, "--controls", "columns that the model sees and that are not tested")
    add("--group", nargs="+", action="append", metavar="COL", help="test as one; may be repeated")
    add("--groups", choices=["auto"], help="test near-duplicate series as one")
    add("--quiet", action="store_true", help="no notes and no progress bars; warnings still show")
    add("--traceback", action="store_true", help="show where an error arose")


def _method(select: argparse.ArgumentParser) -> None:
    add = select.add_argument_group("the method").add_argument
    add("--n-runs", type=int, metavar="N", help="independent draws to combine (1)")
    add("--combine", choices=["inclusion", "e_values"], help="how (inclusion)")
    add("--n-decoys", type=_decoys, metavar="K", help="decoys a feature, or auto (default)")
    add(
        "--holdout",
        action=argparse.BooleanOptionalAction,
        help="compare all inputs with the selected ones on held-out rows (on for linear)",
    )

    add = select.add_argument_group("neural models").add_argument
    add("--mirror", choices=["matched", "paper"], help="(matched)")
    add("--task", choices=["auto", "regression", "classification"], help="(auto)")
    add(
        "--attribution", metavar="NAME", help="shap (default), smoothed_shap, gradient, or Captum's"
    )
    add("--statistic", metavar="NAME", help="pointwise (default) or mean")
    add("--n-draws", type=int, metavar="N", help="draws of the attribution (10)")
    add("--sparsity", type=float, metavar="X", help="a factor on the gate's penalty (1)")
    add("--no-gate", dest="gate", action="store_false", help="train on all mirrored channels")
    add("--no-optimise-g", dest="optimise_g", action="store_false", help="keep G_j at its start")
    add("--max-epochs", type=int, metavar="N", help="(20)")
    add("--batch-size", type=int, metavar="N")
    add("--val-fraction", type=float, metavar="SHARE", help="rows held out (0.1)")
    add("--accelerator", metavar="NAME", help="cpu, gpu or auto (default)")

    add = select.add_argument_group("the linear model").add_argument
    add("--method", metavar="NAME", help="mirror (default) or f_test")
    add("--noise", choices=["robust", "ols", "gls"], help="(robust)")
    add("--screen", choices=["auto", "group_lasso", "none"], help="(auto)")


class _OneOrMore(argparse.Action):
    """One name, or a list of them if the flag is repeated."""

    def __call__(self, parser: Any, options: Any, name: Any, flag: str | None = None) -> None:
        earlier = getattr(options, self.dest, None)
        names = [earlier] if isinstance(earlier, str) else earlier or []
        names = list(dict.fromkeys([*names, name]))
        setattr(options, self.dest, names if len(names) > 1 else name)


def _file(select: argparse.ArgumentParser) -> None:
    add = select.add_argument_group("the file, where it is not recognised").add_argument
    add("--sep", metavar="CHAR", help="the separator, 'tab', or 'space' for any white space")
    add("--encoding", metavar="NAME")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    add("--header-row", type=int, metavar="LINE", help="the line of the column names, from 1")
    add("--no-header", dest="header", action="store_false", help="name the columns 1, 2, 3, ...")
    add("--sheet", metavar="NAME", help="the Excel sheet, or the file in an archive")
    add("--table", type=int, metavar="N", help="which of several stacked tables (1)")
    add("--time", action=_OneOrMore, metavar="COL", help="the time; repeat for year, month, day")
    add("--dayfirst", action=argparse.BooleanOptionalAction, help="how to read 01/02/2024")
    add("--rules", metavar="RELEASE", help="read the table as release 0.1 or 0.2 did")


def _series(select: argparse.ArgumentParser) -> None:
    group = select.add_argument_group("the series")
    add = group.add_argument
    add(
        "--series",
        action=_OneOrMore,
        metavar="COL",
        help="tells a panel's series apart; may be repeated",
    )
    add(
        "--keep",
        nargs="+",
        action="extend",
        metavar="COL",
        help="test a counter or a part of the time",
    )
    add(
        "--missing",
        default="drop",
        choices=["drop", "fill", "error"],
        help="drop windows (default), or first fill forward",
    )
    add(
        "--missing-codes",
        nargs="+",
        action="extend",
        metavar="CODE",
        help="such as -200, or COL=99",
    )
    add("--fill-limit", type=int, metavar="N", help="most steps to fill (3)")
    add("--max-missing", type=float, metavar="SHARE", help="leave out emptier columns (0.2)")
    add(
        "--duplicates",
        choices=["error", "mean", "first", "last"],
        help="for repeated times (error)",
    )
    add("--gaps", choices=["split", "ignore"], help="whether a gap in time ends a window (split)")
    add("--resample", metavar="RULE", help="average to 15min, 3h, 1D, MS, ...")
    add("--difference", nargs="*", metavar="COL", help="first differences of all columns, or these")
