"""Telling a table's header from the titles above it and the unit rows below it."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from itertools import zip_longest

from .dates import is_clock, is_date
from .numbers import is_missing, is_number

MAX_UNIT_ROWS = 4

Row = tuple[int, list[str]]


@dataclass(frozen=True)
class Header:
    """``n_lines`` lines come before the data; ``sample`` is the first rows of that."""

    names: list[str]
    n_lines: int
    sample: list[list[str]]


def find_header(rows: list[Row], header_row: int | None, notes: list[str]) -> Header:
    """``header_row`` counts lines from 1."""
    if len(rows) < 2:
        raise ValueError("The file has no rows of data.")
    body = [cells for _, cells in rows[len(rows) // 2 :]]
    kinds = [_usual_kind(column) for column in zip_longest(*body, fillvalue="")]
    if header_row is None:
        position = _header_position(rows, kinds)
    else:
        position = next((i for i, (line, _) in enumerate(rows[:-1]) if line >= header_row), -1)
        if position < 0:
            raise ValueError(f"header_row is {header_row}, but no data follows that line.")
    if position:
        notes.append(f"The header is on line {rows[position][0]}; what is above it is left out.")
    first = position + 1
    while first < min(len(rows) - 1, position + 1 + MAX_UNIT_ROWS):
        line, cells = rows[first]
        if not _contradicts(cells, kinds):
            break
        start = ", ".join([cell for cell in cells if cell][:3])
        notes.append(f"Line {line} ({start}, ...) holds units or labels, and is left out.")
        first += 1
    names = [" ".join(name.split()) for name in rows[position][1]]
    return Header(names, rows[first - 1][0], [cells for _, cells in rows[first:]])


def _kind(cell: str) -> str:
    if is_missing(cell):
        return ""
    if is_date(cell):
        return "date"
    return "number" if is_number(cell) or is_clock(cell) else "text"


def _usual_kind(column: tuple[str, ...]) -> str:
    counts = Counter(filter(None, map(_kind, column[:25])))
    return counts.most_common(1)[0][0] if counts else ""


def _contradicts(cells: list[str], kinds: list[str]) -> bool:
    """Whether a row cannot be data: text for its date or most numbers, or none of either."""
    pairs = [(_kind(cell), kind) for cell, kind in zip(cells, kinds, strict=False)]
    numbers = [found for found, kind in pairs if kind == "number" and found]
    is_wordy = 2 * numbers.count("text") > len(numbers)
    is_dated = ("date", "date") in pairs
    is_blank = ("", "date") in pairs and not numbers
    return not is_dated and (is_wordy or is_blank or ("text", "date") in pairs)


def _header_position(rows: list[Row], kinds: list[str]) -> int:
    """The first of the fullest rows above the data."""
    width = sum(map(bool, kinds))

    def fullness(cells: list[str]) -> int:
        # An index column may have no name.
        return min(sum(map(bool, cells)) + (not cells[0]), width)

    def is_data(cells: list[str]) -> bool:
        return (
            2 * fullness(cells) > width
            and not _contradicts(cells, kinds)
            and any(_kind(cell) in ("number", "date") for cell in cells)
        )

    first_data = next((i for i, (_, cells) in enumerate(rows) if is_data(cells)), 1)
    scores = [
        (fullness(cells), not any(cells[len(kinds) :]), not cells[0].startswith("#"))
        for _, cells in rows[:first_data]
    ]
    if scores and 2 * max(scores)[0] > width:
        return scores.index(max(scores))
    line, cells = rows[first_data]
    is_numbering = all(cell.isdigit() or _kind(cell) in ("", "text") for cell in cells)
    if is_numbering and len(set(cells)) == len(cells):
        return first_data
    raise ValueError(
        f"No row of column names was found above the data on line {line}. Add one, or give its "
        "line with header_row (--header-row)."
    )
