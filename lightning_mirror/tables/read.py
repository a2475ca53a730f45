"""Reading a file as people save it: delimited text, Parquet, Excel, .ts or .tsf."""

from __future__ import annotations

import csv
import io
import itertools
import os
from collections import Counter
from pathlib import Path
from typing import Any

import pandas as pd
from pandas.api import types

from ..core.arguments import check_choice, check_count, quoted
from .containers import (
    EXCEL_MARKS,
    PARQUET_MARK,
    check_width,
    read_bytes,
    read_parquet,
    sheet_as_text,
)
from .dates import is_date
from .header import Header, find_header, numbered_columns
from .notes import Notes, counted
from .numbers import ambiguous_decimal, are_place_codes, decimal_marks
from .options import FIRST_RULES, checked_rules
from .stacked import one_table
from .text import SEPARATORS, chosen_separator, decode, head_rows, single_spaced, with_empty_cells
from .timeline import holds_dates
from .ts_files import read_ts_file

READ_OPTIONS = ("sep", "encoding", "decimal", "header", "header_row", "sheet", "table", "rules")
BLANKS = ["", "NaN", "nan"]
PANDAS_VERSION = tuple(int(part) for part in pd.__version__.split(".")[:2])
# Before 3.1, pandas reads the last digit of a float exactly only when asked to.
EXACT_FLOATS: dict[str, Any] = {"float_precision": "round_trip"} if PANDAS_VERSION < (3, 1) else {}


def read_table(
    path: str | os.PathLike[str],
    *,
    sep: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    header: bool = True,
    header_row: int | None = None,
    sheet: str | None = None,
    table: int | None = None,
    rules: str | None = None,
) -> pd.DataFrame:
    """Read a table for ``lag_windows``, working out whatever is not given.

    The format is told from the content. What was recognised or left out is listed in
    ``frame.attrs["notes"]``. Columns that are not plain numbers stay text here; ``lag_windows``
    reads the dates, missing codes and formatted numbers in them.

    Args:
        path: delimited text, Parquet, ``.xlsx``, ``.ts`` or ``.tsf``; also compressed or archived.
        sep: the separator: one character, "tab", or "space" for any white space.
        encoding: such as "cp1250", for a file that is not Unicode.
        decimal: the decimal mark, "." or ",".
        header: False if the file has no column names. The columns are then "1", "2", ...
        header_row: the line that holds the column names, from 1.
        sheet: the sheet of a workbook, or the file in an archive.
        table: which of several tables, one below the other, to read; from 1.
        rules: "0.1" or "0.2" reads as that release did, and so does ``lag_windows`` then.

    Example:
        >>> frame = read_table("engines.txt.gz", header=False)  # doctest: +SKIP
    """
    if decimal is not None:
        check_choice("decimal", decimal, (".", ","))
    if not isinstance(header, bool):
        raise ValueError(f"header is True or False, and a line goes in header_row; got {header!r}.")
    if not header and header_row is not None:
        raise ValueError("Give header_row (--header-row) or header=False (--no-header), not both.")
    if table is not None:
        check_count("table", table)
    file, notes, infers = Path(path), Notes(), checked_rules(rules) != FIRST_RULES
    if not file.is_file():
        raise FileNotFoundError(f"There is no file {str(path)!r}.")
    content = read_bytes(file, sheet, notes)
    if content.startswith(PARQUET_MARK):
        frame = read_parquet(content)
        frame.attrs.update(notes=notes.lines, rules=rules)
        return frame
    if content.startswith(EXCEL_MARKS):
        text, sep = sheet_as_text(content, sheet, notes), ","
    else:
        text = decode(content, encoding, notes, guesses=infers)
    del content
    if header and header_row is None and (frame := read_ts_file(text, notes)) is not None:
        frame.attrs.update(notes=notes.lines, warnings=notes.warnings, rules=rules)
        return frame
    separator = chosen_separator(text, sep, infers)
    if separator != ",":
        notes.add(f"Columns are separated by {SEPARATORS.get(separator, repr(separator))}.")
    if separator == " ":
        text = single_spaced(text)
    if infers or table is not None:
        text = one_table(text, separator, table, header_row, notes)
    rows = head_rows(text, separator)
    check_width(sum(map(bool, rows[len(rows) // 2][1])) if rows else 0)
    top = (
        find_header(rows, header_row, separator == " ", notes, infers)
        if header
        else numbered_columns(rows, notes)
    )
    decimal = decimal or _decimal_mark(top, separator)
    if decimal == ",":
        notes.add("Numbers have decimal commas.")
    frame = _parse(text, separator, top, decimal, notes, infers)
    frame = _without_clutter(frame, top, separator == " ", notes)
    frame.attrs.update(notes=notes.lines, warnings=notes.warnings, decimal=decimal, units=top.units)
    frame.attrs.update(rules=rules)
    return frame


def _decimal_mark(header: Header, separator: str) -> str | None:
    """The mark that the first rows show, or None where they leave it to each column."""
    step = 1 + len(header.sample) * len(header.names) // 20_000
    cells = [cell for row in header.sample[::step] for cell in row]
    marks = decimal_marks(cells)
    if len(certain := marks - {"?"}) == 1:
        return certain.pop()
    if marks == {"?"} and separator == ";":
        example = next(cell for cell in cells if decimal_marks([cell]))
        raise ValueError(ambiguous_decimal(repr(example)))
    return None


def _parse(
    text: str, separator: str, header: Header, decimal: str | None, notes: Notes, infers: bool
) -> pd.DataFrame:
    width = max(len(header.names), Counter(map(len, header.sample)).most_common(1)[0][0])
    data = text.split("\n", header.n_lines)[-1]
    if separator == " " and infers:
        data = with_empty_cells(data, header.n_lines, notes)

    def read(blanks: list[str], columns: list[int] | None = None) -> pd.DataFrame:
        # One spare column takes a stray separator at the end of a row.
        return pd.read_csv(
            io.BytesIO(("\n".join([separator.join(["_"] * (width + 1)), data])).encode()),
            sep=separator,
            header=0,
            names=range(width + 1),
            decimal=decimal or ".",
            skipinitialspace=True,
            keep_default_na=False,
            usecols=columns,
            na_values=blanks,
            low_memory=False,
            **EXACT_FLOATS,
        )

    try:
        frame = read([*BLANKS, "NA"])
    except pd.errors.ParserError:
        line = _overfull_line(data, separator, width + 1)
    else:
        if infers and (places := _with_place_codes(frame, header.written)):
            frame[places] = read(BLANKS, places)
        return frame
    if line is not None and (remarks := _without_remarks(text, header.n_lines + line, separator)):
        notes.add(f"Line {header.n_lines + line} is a remark, and is left out.")
        return _parse(remarks, separator, header, decimal, notes, infers)
    where = "A row" if line is None else f"Line {header.n_lines + line}"
    raise ValueError(
        f"{where} has more cells than the header, or an unclosed quote. Mend it, or check "
        "sep (--sep) and header_row (--header-row)."
    )


def _with_place_codes(frame: pd.DataFrame, names: list[str]) -> list[int]:
    """The columns in which a cell that seemed to be missing may be the code NA."""
    texts = [place for place, kind in frame.dtypes.items() if not types.is_numeric_dtype(kind)]
    return [
        place
        for place in frame[texts].columns
        if frame[place].hasnans and are_place_codes(set(frame[place].dropna()) - set(names))
    ]


def _overfull_line(data: str, separator: str, width: int) -> int | None:
    reader = csv.reader(io.StringIO(data), delimiter=separator, skipinitialspace=True)
    try:
        return next((reader.line_num for cells in reader if len(cells) > width), None)
    except csv.Error:
        return None


def _without_remarks(text: str, line: int, separator: str) -> str | None:
    """Prose splits into many cells. None unless the line is a comment, or prose at the end."""
    lines = text.split("\n")
    if lines[line - 1].startswith("#"):
        return "\n".join("" if row.startswith("#") else row for row in lines)
    rest = "".join(lines[line - 1 :])
    is_prose = sum(map(str.isalpha, rest)) > 3 * sum(map(str.isdigit, rest)) and " " in rest
    is_footer = len(lines) - line < 30 and not lines[line - 1].lstrip(f'"{separator}')[0].isdigit()
    return "\n".join(lines[: line - 1]) if is_prose and is_footer else None


def _without_clutter(
    frame: pd.DataFrame, header: Header, is_spaced: bool, notes: Notes
) -> pd.DataFrame:
    """Without empty rows and columns, repeated headers and footnotes, and with its names."""
    names = header.names
    if not isinstance(frame.index, pd.RangeIndex):
        raise ValueError("The first row of data has more cells than the header. Check sep (--sep).")
    for place in [
        place for place, kind in frame.dtypes.items() if not types.is_numeric_dtype(kind)
    ]:
        frame[place] = frame[place].mask(
            frame[place].astype("string").str.strip().eq("").fillna(False)
        )
    is_filled = frame.notna()
    extra = is_filled.iloc[:, len(names) :]
    if extra.iloc[:, 0].all() and _numbers_rows(frame[0], header):
        names = ["", *names]  # As R writes it: no name above the row numbers.
    elif extra.any(axis=None) and _are_remarks(frame.iloc[:, len(names) :], is_spaced):
        notes.alert(
            f"Left out: words after the last cell of {counted(extra.any(axis=1).sum(), 'row')}."
        )
    elif extra.any(axis=None):
        raise ValueError(
            f"Data row {extra.any(axis=1).argmax() + 1} has more cells than the header's "
            f"{len(names)}. If numbers have decimal commas, they must be quoted or separated by "
            "semicolons."
        )
    frame, is_filled = frame.iloc[:, : len(names)], is_filled.iloc[:, : len(names)]
    for what, rows in _rows_without_data(frame, is_filled, header.written).items():
        if rows.any():
            notes.add(f"Left out: {counted(rows.sum(), what)}.")
            frame = frame.drop(index=rows.index[rows], errors="ignore")

    frame.columns = pd.Index([name or f"unnamed {place + 1}" for place, name in enumerate(names)])
    is_empty = frame.isna().all().to_numpy()
    if is_empty.any():
        notes.add(f"Left out: the empty columns {quoted(frame.columns[is_empty])}.")
    frame = frame.loc[:, ~is_empty].reset_index(drop=True)
    return _with_unique_names(frame, notes) if frame.columns.has_duplicates else frame


def _with_unique_names(frame: pd.DataFrame, notes: Notes) -> pd.DataFrame:
    """A repeated name gets ".1", ".2" and so on, as in pandas. An exact copy is left out."""
    columns: dict[str, pd.Series] = {}
    for name, column in zip(frame.columns, (column for _, column in frame.items()), strict=True):
        if name not in columns:
            columns[name] = column
        elif column.equals(columns[name]):
            notes.add(f"The column {name!r} is there again with the same values, and is read once.")
        elif holds_dates(column) and holds_dates(columns[name]):
            raise ValueError(
                f"Two columns are named {name!r}, and their dates differ, as if two tables stood "
                "side by side. Join them by date, or rename one if each row is one time."
            )
        else:
            candidates = (f"{name}.{number}" for number in itertools.count(1))
            new = next(new for new in candidates if new not in columns and new not in frame.columns)
            columns[new] = column
            notes.alert(
                f"The header repeats the name {name!r}. That name means the first such column, "
                f"and the one after {list(columns)[-2]!r} is called {new!r}."
            )
    return pd.DataFrame(columns)


def _numbers_rows(first: pd.Series, header: Header) -> bool:
    """Whether the first cells count the rows, from 1 or in front of a date."""
    if not types.is_integer_dtype(first) or not (first.diff().iloc[1:] > 0).all():
        return False
    return first.tolist() == list(range(1, len(first) + 1)) or is_date(header.sample[0][1])


def _are_remarks(extra: pd.DataFrame, is_spaced: bool) -> bool:
    """Such as "Provisional" after a few rows. A label with a space would push out a number."""
    cells = [str(cell) for cell in extra.to_numpy().ravel() if not pd.isna(cell)]
    return is_spaced and 2 * len(cells) < len(extra) and all(map(str.isalpha, cells))


def _rows_without_data(
    frame: pd.DataFrame, is_filled: pd.DataFrame, written: list[str]
) -> dict[str, pd.Series]:
    counts, place = is_filled.sum(axis=1), int(is_filled.any().argmax())
    rows = {"empty row": counts == 0}
    if types.is_numeric_dtype(frame[place]):
        return rows
    first = frame[place].astype("string").str.strip()
    is_comment = first.str.startswith("#").fillna(False)
    is_remark = (counts == 1) & (
        first.str.contains(r"^\W*[^\W\d]{2}.* ").fillna(False) | is_comment
    )
    is_footnote = ((counts == 0) | is_remark)[::-1].cummin()[::-1] & (counts > 0)
    if place < len(written):
        rows["repeated header row"] = first.eq(written[place]).fillna(False) & (counts > 1)
    return rows | {"remark": is_footnote | (is_remark & is_comment)}
