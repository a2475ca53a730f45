"""Excel workbooks and Parquet files."""

from __future__ import annotations

import io
import re
import warnings
import zipfile

import pandas as pd

from ..core.arguments import quoted
from ..core.limits import require_memory
from .notes import Notes, flags
from .tuning import MIN_TABLE_ROWS
from .unpack import ZIP, check_width

EXCEL_MARKS = (ZIP, b"\xd0\xcf\x11\xe0")
PARQUET_MARK = b"PAR1"


def read_parquet(content: bytes) -> pd.DataFrame:
    from pyarrow import parquet

    shape = parquet.read_metadata(io.BytesIO(content))
    check_width(shape.num_columns)
    require_memory(24 * shape.num_rows * shape.num_columns, "Reading this Parquet file")
    frame = pd.read_parquet(io.BytesIO(content))
    frame.attrs.clear()
    return frame.reset_index() if any(frame.index.names) else frame


def sheet_as_text(content: bytes, sheet: str | None, notes: Notes) -> str:
    """As CSV, so that titles, unit rows and footers are found as in any other file."""
    if content.startswith(ZIP):
        _check_first_rows(content)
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
    except (KeyError, OSError, ValueError, SyntaxError, zipfile.BadZipFile) as error:
        raise ValueError(f"The workbook is damaged or cut short: {error}.") from None
    if sheet is None:
        sheet = max(sheets, key=lambda name: len(sheets[name]))
        tables = [name for name, cells in sheets.items() if len(cells) >= MIN_TABLE_ROWS]
        if len(tables) > 1:
            raise ValueError(
                f"The sheets {quoted(tables)} all hold data. Pick one with sheet, such as the "
                f"longest ({flags('sheet', [sheet])})."
            )
    if sheet not in sheets:
        raise ValueError(f"There is no sheet {sheet!r}; there are {quoted(sheets)}.")
    notes.add(f"The sheet {sheet!r} is read.")
    return sheets[sheet].to_csv(header=False, index=False, lineterminator="\n")


def _check_first_rows(content: bytes) -> None:
    """The width of each sheet, from the start of its XML, where a whole read takes minutes."""
    with zipfile.ZipFile(io.BytesIO(content)) as book:
        for name in book.namelist():
            if re.fullmatch(r"xl/worksheets/[^/]+\.xml", name):
                with book.open(name) as part:
                    rows = part.read(2**21).split(b"</row>")
                check_width(max(row.count(b"</c>") for row in rows))
