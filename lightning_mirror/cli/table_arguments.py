"""The flags for ``read_table`` and ``lag_windows``."""

from __future__ import annotations

import argparse
from typing import Any


class _OneOrMore(argparse.Action):
    """One name, or a list of them if the flag is repeated."""

    def __call__(self, parser: Any, options: Any, name: Any, flag: str | None = None) -> None:
        earlier = getattr(options, self.dest, None)
        names = [earlier] if isinstance(earlier, str) else earlier or []
        names = list(dict.fromkeys([*names, name]))
        setattr(options, self.dest, names if len(names) > 1 else name)


def add_file_options(select: argparse.ArgumentParser) -> None:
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
    add("--rules", metavar="0.1", help="read the table as release 0.1 did")


def add_series_options(select: argparse.ArgumentParser) -> None:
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
