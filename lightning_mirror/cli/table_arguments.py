"""The flags for ``read_table`` and ``lag_windows``."""

from __future__ import annotations

import argparse


def add_file_options(select: argparse.ArgumentParser) -> None:
    add = select.add_argument_group("the file, where it is not recognised").add_argument
    add("--sep", metavar="CHAR", help="the separator, or 'tab'")
    add("--encoding", metavar="NAME")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    add("--header-row", type=int, metavar="LINE", help="the line of the column names, from 1")
    add("--sheet", metavar="NAME", help="the Excel sheet")
    add("--time", metavar="COL", help="the time column")
    add("--dayfirst", action=argparse.BooleanOptionalAction, help="how to read 01/02/2024")


def add_series_options(select: argparse.ArgumentParser) -> None:
    group = select.add_argument_group("the series")
    add = group.add_argument
    add("--series", metavar="COL", help="the column that tells the series of a panel apart")
    add(
        "--missing",
        default="drop",
        choices=["drop", "fill", "error"],
        help="drop windows (default), or first fill forward",
    )
    add("--missing-codes", nargs="+", action="extend", metavar="CODE", help="such as -200")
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
