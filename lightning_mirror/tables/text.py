"""From a file's bytes to delimited text: compression, encoding and separator."""

from __future__ import annotations

import codecs
import csv
import gzip
import io
import re
from collections import Counter
from pathlib import Path

from ..core.limits import require_memory

SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
HEAD_LINES = 300
PROBE_BYTES = 2**22
# The bytes, the text, the parser's tokens and the table are all held at some point.
MEMORY_FACTOR = 7


def read_bytes(path: Path) -> bytes:
    """The file's content, unzipped if it is gzip. One too large to parse is refused unread."""
    with path.open("rb") as file:
        is_gzip = file.read(2) == b"\x1f\x8b"
        file.seek(0)
        size = float(path.stat().st_size)
        if not is_gzip:
            require_memory(MEMORY_FACTOR * size, f"Reading {path.name}")
            return file.read()
        with gzip.open(file) as unzipped:
            start = unzipped.read(PROBE_BYTES)
            require_memory(MEMORY_FACTOR * size * len(start) / file.tell(), f"Reading {path.name}")
            return start + unzipped.read()


def decode(content: bytes, encoding: str | None, notes: list[str]) -> str:
    """With plain line ends. Only a code page has to be guessed, and it cannot change a digit."""
    if encoding is None:
        encoding = next((name for mark, name in MARKS if content.startswith(mark)), None)
    if encoding is None and content[:200].count(0) > len(content[:200]) / 4:
        is_little = content[1:200:2].count(0) > content[:200:2].count(0)
        encoding = "utf-16-le" if is_little else "utf-16-be"
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"There is no encoding called {encoding!r}.") from None
    except UnicodeDecodeError as error:
        if encoding is not None:
            raise ValueError(
                f"The file is not {encoding} text ({error.reason} at byte {error.start}). Name "
                "its encoding with encoding (--encoding)."
            ) from None
        text = content.decode("cp1252", errors="replace")
        notes.append(
            "The file is not UTF-8, and is read as Windows-1252. If names look wrong, give "
            "encoding (--encoding)."
        )
    text = text.removeprefix("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise ValueError(f"Line {line} holds a NUL byte: the file is damaged, or is not text.")
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def head_rows(text: str, separator: str) -> list[tuple[int, list[str]]]:
    """The first rows that hold anything, each with the number of lines up to its end."""
    end = 0
    for _ in range(HEAD_LINES):
        end = text.find("\n", end) + 1 or len(text)
    reader = csv.reader(io.StringIO(text[:end]), delimiter=separator, skipinitialspace=True)
    try:
        rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
    except csv.Error as error:
        raise ValueError(f"The file is not a table of text: {error}.") from None
    return [(line, cells) for line, cells in rows if any(cells)]


def find_separator(text: str) -> str:
    """The first that splits most rows alike. Commas come late, as they may be decimal marks."""
    if declared := re.match(r'"?sep=(.)"?\n', text):
        return declared[1]
    for separator in SEPARATORS:
        widths = Counter(len(cells) for _, cells in head_rows(text, separator))
        if widths and sum(n for width, n in widths.items() if width > 1) > 0.7 * widths.total():
            return separator
    if not text.strip():
        raise ValueError("The file is empty.")
    raise ValueError("The file has one column, or an unusual separator. Give it with sep (--sep).")
