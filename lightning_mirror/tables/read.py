"""Reading CSV, TSV, Parquet and Excel files as people save them."""

from __future__ import annotations

import io
import os
import re
import warnings
import zipfile
import zlib
from collections import Counter
from pathlib import Path

import pandas as pd
from pandas.api import types

from ..core.arguments import check_choice, quoted
from ..core.limits import require_memory
from .header import Header, find_header
from .numbers import ambiguous_decimal, decimal_marks
from .text import SEPARATORS, decode, find_separator, head_rows, read_bytes

READ_OPTIONS = ("sep", "encoding", "decimal", "header_row", "sheet")
MIN_SHEET_ROWS = 20
EXCEL_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def read_table(
    path: str | os.PathLike[str],
    *,
    sep: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    header_row: int | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read a table for ``lag_windows``, working out whatever is not given.

    The format is told from the content. What was recognised or left out is listed in
    ``frame.attrs["notes"]``. Columns that are not plain numbers stay text here; ``lag_windows``
    reads the dates, missing codes and formatted numbers in them.
    """
    if decimal is not None:
        check_choice("decimal", decimal, (".", ","))
    file, notes = Path(path), list[str]()
    if not file.is_file():
        raise FileNotFoundError(f"There is no file {str(path)!r}.")
    try:
        content = read_bytes(file)
        if content.startswith(b"PAR1"):
            return _read_parquet(content)
        if content.startswith(EXCEL_MARKS):
            text, sep = _sheet_as_text(content, sheet, notes), ","
        else:
            text = decode(content, encoding, notes)
    except (EOFError, zlib.error, zipfile.BadZipFile) as error:
        raise ValueError(f"{file.name} is damaged or cut short: {error}.") from None
    del content
    separator = find_separator(text) if sep is None else {"\\t": "\t", "tab": "\t"}.get(sep, sep)
    if len(separator) != 1:
        raise ValueError(f"sep must be one character, or 'tab'; got {sep!r}.")
    if separator != ",":
        notes.append(f"Columns are separated by {SEPARATORS.get(separator, repr(separator))}.")
    header = find_header(head_rows(text, separator), header_row, notes)
    decimal = decimal or _decimal_mark(header, separator)
    if decimal == ",":
        notes.append("Numbers have decimal commas.")
    frame = _tidied(_parse(text, separator, header, decimal), header.names, notes)
    frame.attrs.update(notes=notes, decimal=decimal)
    return frame


def _read_parquet(content: bytes) -> pd.DataFrame:
    from pyarrow import parquet

    shape = parquet.read_metadata(io.BytesIO(content))
    require_memory(24 * shape.num_rows * shape.num_columns, "Reading this Parquet file")
    frame = pd.read_parquet(io.BytesIO(content))
    frame.attrs.clear()
    return frame.reset_index() if any(frame.index.names) else frame


def _sheet_as_text(content: bytes, sheet: str | None, notes: list[str]) -> str:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # About styles and extensions, which are not read.
            sheets = pd.read_excel(
                io.BytesIO(content), sheet_name=None, header=None, dtype=object, na_filter=False
            )
    except ImportError:
        raise ValueError(
            "This spreadsheet format cannot be read. Save it as .xlsx or .csv."
        ) from None
    except (KeyError, OSError, ValueError):
        raise ValueError("This is an archive, and not a workbook. Unpack it first.") from None
    if sheet is None:
        tables = [name for name, cells in sheets.items() if len(cells) >= MIN_SHEET_ROWS]
        if len(tables) > 1:
            raise ValueError(
                f"The sheets {quoted(tables)} all hold data. Pick one: sheet (--sheet)."
            )
        sheet = max(sheets, key=lambda name: len(sheets[name]))
    if sheet not in sheets:
        raise ValueError(f"There is no sheet {sheet!r}; there are {quoted(sheets)}.")
    notes.append(f"The sheet {sheet!r} is read.")
    return sheets[sheet].to_csv(header=False, index=False, lineterminator="\n")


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


def _parse(text: str, separator: str, header: Header, decimal: str | None) -> pd.DataFrame:
    width = max(len(header.names), Counter(map(len, header.sample)).most_common(1)[0][0])
    start = 0
    for _ in range(header.n_lines):
        start = text.index("\n", start) + 1
    try:
        # One spare column takes a stray separator at the end of a row.
        return pd.read_csv(
            io.BytesIO(("\n".join([separator.join(["_"] * (width + 1)), text[start:]])).encode()),
            sep=separator,
            header=0,
            names=range(width + 1),
            decimal=decimal or ".",
            skipinitialspace=True,
            keep_default_na=False,
            na_values=["", "NA", "NaN", "nan"],
            float_precision="round_trip",
            low_memory=False,
        )
    except pd.errors.ParserError as error:
        line = re.search(r"in line (\d+)", str(error))
        where = f"Line {int(line[1]) - 1 + header.n_lines}" if line else "A row"
        raise ValueError(
            f"{where} has more cells than the header, or an unclosed quote. Mend it, or check "
            "sep (--sep) and header_row (--header-row)."
        ) from None


def _tidied(frame: pd.DataFrame, names: list[str], notes: list[str]) -> pd.DataFrame:
    """Without empty rows and columns, repeated headers and footnotes, and with its names."""
    if not isinstance(frame.index, pd.RangeIndex):
        raise ValueError("The first row of data has more cells than the header. Check sep (--sep).")
    for place in [place for place in frame.columns if not types.is_numeric_dtype(frame[place])]:
        frame[place] = frame[place].mask(
            frame[place].astype("string").str.strip().eq("").fillna(False)
        )
    is_filled = frame.notna()
    extra = is_filled.iloc[:, len(names) :]
    if extra.iloc[:, 0].all() and frame[0].tolist() == list(range(1, len(frame) + 1)):
        names = ["", *names]  # As R writes it: no name above the row numbers.
    elif extra.any(axis=None):
        raise ValueError(
            f"Data row {extra.any(axis=1).argmax() + 1} has more cells than the header's "
            f"{len(names)}. If numbers have decimal commas, they must be quoted or separated by "
            "semicolons."
        )
    frame, is_filled = frame.iloc[:, : len(names)], is_filled.iloc[:, : len(names)]

    counts, first = (
        is_filled.sum(axis=1),
        frame[is_filled.any().argmax()].astype("string").str.strip(),
    )
    is_header = first.eq(names[is_filled.any().argmax()]).fillna(False) & (counts > 1)
    is_remark = (counts == 1) & first.str.contains(r"^\W*[^\W\d]{2}.* |^#").fillna(False)
    is_footnote = ((counts == 0) | is_remark)[::-1].cummin()[::-1] & (counts > 0)
    for rows, what in (
        (counts == 0, "empty rows"),
        (is_header, "repeated header rows"),
        (is_footnote | (is_remark & first.str.startswith("#").fillna(False)), "rows of remarks"),
    ):
        if rows.any():
            notes.append(f"Left out: {rows.sum()} {what}.")
            frame = frame.drop(index=rows.index[rows], errors="ignore")

    frame.columns = pd.Index([name or f"unnamed {place + 1}" for place, name in enumerate(names)])
    is_empty = frame.isna().all().to_numpy()
    if is_empty.any():
        notes.append(f"Left out: the empty columns {quoted(frame.columns[is_empty])}.")
    frame = frame.loc[:, ~is_empty].reset_index(drop=True)
    if frame.columns.has_duplicates:
        repeated = frame.columns[frame.columns.duplicated()].unique()
        raise ValueError(f"Column names must be unique; repeated: {quoted(repeated)}.")
    return frame
