"""Compressed files, archives, workbooks and Parquet. What is too large is refused early."""

from __future__ import annotations

import bz2
import csv
import gzip
import io
import lzma
import re
import tarfile
import warnings
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path, PurePosixPath
from typing import Any

import pandas as pd

from ..core.arguments import quoted
from ..core.limits import MAX_COLUMNS, memory_budget, memory_in_words, require_memory
from .notes import Notes, flags
from .text import MIN_TABLE_ROWS

ZIP = b"PK\x03\x04"
COMPRESSIONS: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip,
    rb"BZh\d(1AY&SY|\x17rE8P)": bz2,
    rb"\xfd7zXZ\x00": lzma,
}
DAMAGE_ERRORS = (
    EOFError,
    zlib.error,
    lzma.LZMAError,
    zipfile.BadZipFile,
    tarfile.TarError,
    OSError,
)
WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
TABLE_NAME = re.compile(
    r"[^.]*|.*\.(csv|tsv|tab|txt|dat|data|xlsx|parquet|tsf|gz|bz2|xz|zip)|.*_(train|test)\.ts", re.I
)
NOT_DATA = re.compile(r"read_?me|licen[cs]e|meta_?data|index$|[._]", re.I)
CHUNK_BYTES = 2**22
EXTRAPOLATE_BYTES = 2**27
MAX_LAYERS = 4
# The time, the series and the target may stand beside the columns that are tested.
MAX_FILE_COLUMNS = MAX_COLUMNS + 10
EXCEL_MARKS = (ZIP, b"\xd0\xcf\x11\xe0")
PARQUET_MARK = b"PAR1"
# Parsing holds this many copies of the text, and for each cell two pointers and a few copies of
# its value. With cells of ordinary length, that comes to BYTES_A_BYTE for each byte of the file.
TEXT_COPIES = 3
BYTES_A_BYTE = 7
BYTES_A_CELL = 40


def read_bytes(path: Path, member: str | None, notes: Notes) -> bytes:
    """``member`` picks a file out of an archive that holds several tables."""
    size = path.stat().st_size
    with path.open("rb") as file:
        start = file.read(CHUNK_BYTES)
        if _is_packed(start):
            require_memory(2 * size, f"Reading {path.name}")
        else:
            _check_header(start)
            require_memory(_bytes_a_byte(start) * size, f"Reading {path.name}")
        content = start + file.read()
    try:
        for _ in range(MAX_LAYERS):
            inner = _unpacked(content, path.name, member, notes)
            if inner is None:
                return content
            content = inner
    except DAMAGE_ERRORS as error:
        raise ValueError(f"{path.name} is damaged or cut short: {error}.") from None
    raise ValueError(f"{path.name} is an archive within archives. Unpack it first.")


def check_width(n_columns: int) -> None:
    if n_columns > MAX_FILE_COLUMNS:
        raise ValueError(
            f"The table has {n_columns:,} columns, which is past the limit of {MAX_COLUMNS:,}. "
            "Save fewer columns; if each row is a series, turn the table so that each column is."
        )


def _compression(content: bytes) -> Any:
    return next((kind for mark, kind in COMPRESSIONS.items() if re.match(mark, content)), None)


def _is_tar(content: bytes) -> bool:
    return content[257:263] in (b"ustar\0", b"ustar ") and b"\0" in content[:257]


def _is_packed(content: bytes) -> bool:
    return bool(_compression(content)) or content.startswith(ZIP) or _is_tar(content)


def _unpacked(content: bytes, name: str, member: str | None, notes: Notes) -> bytes | None:
    """One layer less, or None if there is none."""
    packed = io.BytesIO(content)
    if kind := _compression(content):
        with kind.open(packed) as stream:
            return _read_within_budget(stream, name, packed, len(content))
    if _is_tar(content):
        with tarfile.open(fileobj=packed) as tape:
            sizes = {entry.name: entry.size for entry in tape if entry.isfile()}
            return _read_within_budget(tape.extractfile(_table_in(sizes, member, notes)), name)
    if not content.startswith(ZIP):
        return None
    with zipfile.ZipFile(packed) as archive:
        sizes = {entry.filename: entry.file_size for entry in archive.infolist()}
        if WORKBOOK_PARTS & set(sizes):
            require_memory(BYTES_A_BYTE * sum(sizes.values()), f"Reading {name}")
            return None
        chosen = _table_in(sizes, member, notes)
        try:
            with archive.open(chosen) as stream:
                return _read_within_budget(stream, name)
        except (RuntimeError, NotImplementedError) as error:
            raise ValueError(f"{name} cannot be opened ({error}). Unpack it first.") from None


def _table_in(sizes: Mapping[str, int], member: str | None, notes: Notes) -> str:
    files = {path: PurePosixPath(path).name for path, size in sizes.items() if size}
    tables = [path for path, name in files.items() if member in (path, name)] or [
        path
        for path, name in files.items()
        if TABLE_NAME.fullmatch(name) and not NOT_DATA.match(name)
    ]
    tables = list(files) if len(files) == 1 else tables
    if not tables:
        raise ValueError(f"The archive holds no table, only {quoted(files) or 'empty files'}.")
    if len(tables) > 1:
        raise ValueError(
            f"The archive holds several tables: {quoted(tables)}. Pick one with sheet, such as "
            f"the largest ({flags('sheet', [max(tables, key=sizes.__getitem__)])})."
        )
    size = sizes[tables[0]]
    require_memory(BYTES_A_BYTE * size, f"Reading {tables[0]}, {size / 1e9:.1f} GB unpacked,")
    notes.add(f"{tables[0]!r} is read from the archive.")
    return tables[0]


def _read_within_budget(
    stream: Any, name: str, packed: io.BytesIO | None = None, size: int = 0
) -> bytes:
    """Counts the bytes as they come, since a compressed stream does not tell its length."""
    budget, chunks, count, factor = memory_budget(), list[bytes](), 0, float(BYTES_A_BYTE)
    while chunk := stream.read(CHUNK_BYTES):
        if not chunks and not _is_packed(chunk):
            _check_header(chunk)
            factor = _bytes_a_byte(chunk)
        chunks.append(chunk)
        count += len(chunk)
        # Once much has been unpacked, the ratio so far gives the size of the whole.
        whole = count * size / packed.tell() if packed else count
        if factor * (whole if count >= EXTRAPOLATE_BYTES else count) > budget:
            raise ValueError(
                f"{name} unpacks to about {whole / 1e9:.1f} GB, judging by the first "
                f"{count / 1e9:.1f} GB. Reading it would need about {factor * whole / 1e9:.1f} GB "
                f"of memory, and {memory_in_words()}. Save fewer rows or columns."
            )
    return b"".join(chunks)


def _bytes_a_byte(start: bytes) -> float:
    """The memory that reading takes for each byte of a file, which is more if cells are short."""
    n_cells = max(map(start.count, (b",", b";", b"\t", b"|"))) + start.count(b"\n")
    return max(BYTES_A_BYTE, TEXT_COPIES + BYTES_A_CELL * n_cells / max(len(start), 1))


def _check_header(start: bytes) -> None:
    """The width of the first long line, before the file is read. Any encoding shows it."""
    if start.startswith((b"PAR1", b"\xd0\xcf\x11\xe0")) or start.lstrip()[:1] in (b"{", b"<"):
        return
    lines = start.replace(b"\0", b"").splitlines()[:1000]
    if any(line.strip().lower() == b"@data" for line in lines):
        return  # A line of a .ts file is a whole series.
    line = next((line for line in lines if len(line) > MAX_FILE_COLUMNS), b"").decode("latin-1")
    separator = max("\t;|,", key=line.count)
    if separator not in line and not line.startswith("#"):
        separator = " "
    if line[:2] != "[{" and line.count(separator) >= MAX_FILE_COLUMNS:
        try:
            cells = next(
                csv.reader([line.strip(separator)], delimiter=separator, skipinitialspace=True)
            )
        except csv.Error:
            return
        check_width(len(cells))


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
