"""From text to rows of cells: the separator, and columns that are lined up with spaces."""

from __future__ import annotations

import csv
import io
import re
from collections import Counter

import numpy as np

from .notes import Notes
from .numbers import is_number
from .tuning import HEAD_ROWS

SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "white space"}
SEPARATOR_NAMES = {"\\t": "\t", "tab": "\t", "space": " "}
FILLED_LINE = re.compile(r"^[ \t]*[^#\s].*\n?", re.MULTILINE)
SPACED_NUMBERS = re.compile(r"[-+]?[\d.]+(?: +[-+]?[\d.]+)+")
SPACED_THOUSANDS = re.compile(r"[-+]?\d{1,3}(?: \d{3})+(?:\.\d+)?")
STARTS_WITH_NUMBER = re.compile(r" *[-+.]?\d")

Row = tuple[int, list[str]]


def head(text: str) -> str:
    """The first rows. Blank lines and comments, of which there may be hundreds, come free."""
    for count, line in enumerate(FILLED_LINE.finditer(text), start=1):
        if count == HEAD_ROWS:
            return text[: line.end()]
    return text


def head_rows(text: str, separator: str) -> list[Row]:
    """The first rows that hold anything, each with the number of lines up to its end."""
    # A lone quote in a comment would swallow the table.
    start = re.sub(
        r'(?m)^#.*".*', lambda m: m[0].replace('"', "") if m[0].count('"') % 2 else m[0], head(text)
    )
    reader = csv.reader(io.StringIO(start), delimiter=separator, skipinitialspace=True)
    try:
        rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
    except csv.Error as error:
        raise ValueError(f"The file is not a table of text: {error}.") from None
    return [(line, cells) for line, cells in rows if any(cells)]


def chosen_separator(text: str, sep: str | None, infers: bool = True) -> str:
    separator = _find_separator(text, infers) if sep is None else SEPARATOR_NAMES.get(sep, sep)
    if len(separator) != 1:
        raise ValueError(f"sep must be one character, 'tab' or 'space'; got {sep!r}.")
    return separator


def _find_separator(text: str, infers: bool) -> str:
    """The first that splits most rows alike. Commas come late, as they may be decimal marks."""
    if declared := re.match(r'"?sep=(.)"?\n', text):
        return declared[1]
    if re.match(r'\s*(\[\s*[\[{]|\{\s*"|<(!doctype|html|\?xml|table))', text, re.IGNORECASE):
        raise ValueError("The file is JSON, HTML or XML, and not a table. Save it as CSV.")
    start = head(text)
    for separator in SEPARATORS:
        lines = start.replace("\t", " ") if separator == " " else start
        rows = [cells for _, cells in head_rows(lines, separator) if not cells[0].startswith("#")]
        body = rows[len(rows) // 2 :]
        if sum(len(cells) > 1 for cells in body) > 0.7 * len(body):
            return " " if separator == "\t" and infers and _tabs_are_padding(rows) else separator
    if not text.strip():
        raise ValueError("The file is empty.")
    raise ValueError("The file has one column, or an unusual separator. Give it with sep (--sep).")


def _tabs_are_padding(rows: list[list[str]]) -> bool:
    """Whether spaces separate columns too, in rows that were split at tabs."""
    body = rows[len(rows) // 2 :]
    widths = Counter(len(" ".join(cells).split()) for cells in body)
    width, n_alike = widths.most_common(1)[0]
    if n_alike < 0.9 * len(body):
        return False
    if n_alike == len(body) and len({len(cells) for cells in body}) > 1:
        return any(len(cells) != width and all(cells) for cells in body) or not any(
            len(cells) > width and all(cells[:width]) for cells in body
        )
    wordy = [cells for cells in rows[: len(rows) // 2] if not any(map(is_number, cells))]
    if wordy and len(body[-1]) > 1 and all(len(cells) == 1 for cells in wordy):
        return any(len(cells[0].split()) == width for cells in wordy)
    has_names = not wordy or any(len(" ".join(cells).split()) == width for cells in wordy)
    return has_names and any(
        SPACED_NUMBERS.fullmatch(cell) and not SPACED_THOUSANDS.fullmatch(cell) for cell in body[-1]
    )


def single_spaced(text: str) -> str:
    """For white space as the separator: no tabs, and none at the end of a line."""
    return "\n".join(line.rstrip() for line in text.expandtabs().split("\n"))


def with_empty_cells(data: str, n_lines: int, notes: Notes) -> str:
    """Writes NA into the holes of space-separated rows, whose later cells would move left.

    ``n_lines`` lines of the file come before the ``data``.
    """
    if '"' in data:
        return data
    lines = data.split("\n")
    counts = {i: len(line.split()) for i, line in enumerate(lines) if _is_data(line)}
    if len(set(counts.values())) < 2:
        return data
    width = Counter(counts.values()).most_common(1)[0][0]
    longest = lines[max(counts, key=counts.__getitem__)].split()
    if not longest[-1].isalpha():  # A word after a few rows is a remark.
        width = len(longest)
    if not (short := [i for i, count in counts.items() if count < width]):
        return data
    full = [lines[i] for i, count in counts.items() if count == width]
    is_tight = not any("  " in line or line[0] == " " for line in full)
    spans = _aligned_spans([lines[i] for i in counts])
    for i in short:
        if len(spans) == width:
            cells = [lines[i][start:end].strip() for start, end in spans]
        else:
            cells = lines[i].split(" ") if is_tight else lines[i].split()
            if len(cells) != width and not is_tight and i != max(counts):
                raise ValueError(
                    f"Line {n_lines + i + 1} has {counts[i]} cells and others have {width}, and "
                    "spaces do not show which are missing. Write NA in their place."
                )
        lines[i] = " ".join(cell or "NA" for cell in cells)
    notes.add(f"{len(short)} rows have empty cells, which are placed by the spaces around them.")
    return "\n".join(lines)


def _is_data(line: str) -> bool:
    """Remarks have more words than numbers."""
    if STARTS_WITH_NUMBER.match(line):
        return True
    cells = line.split()
    return not line.startswith("#") and 2 * sum(map(is_number, cells)) > len(cells)


def _aligned_spans(lines: list[str]) -> list[tuple[int, int]]:
    """The stretches of a line in which some row has ink."""
    ink = np.zeros(max(map(len, lines)) + 2, dtype=np.int8)
    for line in lines:
        ink[1 : len(line) + 1] |= np.frombuffer(line.encode("ascii", "replace"), np.uint8) != 32
    edges = np.flatnonzero(np.diff(ink)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))
