"""Telling a table's header from the titles above it and the unit rows below it."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from dataclasses import dataclass, field
from itertools import zip_longest

from .dates import is_clock, is_date, period_in_name
from .notes import Notes
from .numbers import is_missing, is_quantity, is_unit
from .text import MIN_TABLE_ROWS, Row

INVISIBLE = re.compile("[\u200b\u200e\u200f\u2060\ufeff]")
CELLS_TO_JUDGE = 20_000
# Rows of units or labels between the names and the data. Loggers write up to four.
MAX_UNIT_ROWS = 4
# A row of this many years or dates in order is a header: measurements do not line up so.
MIN_PERIOD_COLUMNS = 6


@dataclass(frozen=True)
class Header:
    """``n_lines`` lines come before the data; ``sample`` is the first rows of that.

    ``written`` is the row of names as the file has it, by which its repeats are known.
    """

    names: list[str]
    n_lines: int
    sample: list[list[str]]
    written: list[str] = field(default_factory=list)
    units: dict[str, str] = field(default_factory=dict)


def clean_name(name: str) -> str:
    return unicodedata.normalize("NFC", " ".join(INVISIBLE.sub("", name).split()))


def find_header(
    rows: list[Row], header_row: int | None, is_spaced: bool, notes: Notes, infers: bool = True
) -> Header:
    """``header_row`` counts lines from 1. ``is_spaced``: white space separates the cells.

    Unless it ``infers``, the first of the fullest rows gives the names, as they are written.
    """
    if len(rows) < 2:
        raise ValueError("The file has no rows of data.")
    if is_spaced:
        rows = [(line, _without_lone_hash(cells)) for line, cells in rows]
    kinds = _column_kinds(rows)
    if header_row is None:
        position = _header_position(rows, kinds, is_spaced and infers, notes, infers)
    else:
        position = next((i for i, (line, _) in enumerate(rows[:-1]) if line >= header_row), -1)
        if position < 0:
            raise ValueError(f"header_row is {header_row}, but no data follows that line.")
    if position:
        notes.add(f"The header is on line {rows[position][0]}; what is above it is left out.")
    first = position + 1
    while first < min(len(rows) - 1, position + 1 + MAX_UNIT_ROWS) and (
        _cannot_be_data(rows[first][1], kinds) or rows[first][1][0].startswith("#")
    ):
        first += 1
    written = [clean_name(name) for name in rows[position][1]]
    below = rows[position + 1 : first]
    names, units = _joined(written, rows[:position][-1:], below, kinds, notes)
    if not infers:
        names = written = [" ".join(name.split()) for name in rows[position][1]]
    if is_spaced and any(len(cells) != len(names) for _, cells in below):
        units = {}  # Spaces do not show which columns have none.
    sample = [cells for _, cells in rows[first:]]
    if is_spaced and len(kinds) == len(names) + 1:
        names = _with_unnamed_column(names, kinds, sample[-1])
    return Header(names, rows[first - 1][0], sample, written, units)


def numbered_columns(rows: list[Row], notes: Notes) -> Header:
    """For a file without a header: its columns are named from 1."""
    if not rows:
        raise ValueError("The file has no rows of data.")
    kinds = _column_kinds(rows)
    first = next((i for i, (_, cells) in enumerate(rows) if _is_data(cells, kinds, 0)), 0)
    if first:
        notes.alert(f"The data starts on line {rows[first][0]}; what is above it is left out.")
    notes.add(f"The file has no header, so its columns are named 1 to {len(kinds)}.")
    names = [str(place + 1) for place in range(len(kinds))]
    return Header(names, rows[first][0] - 1, [cells for _, cells in rows[first:]])


def _without_lone_hash(cells: list[str]) -> list[str]:
    return [f"#{cells[1]}", *cells[2:]] if cells[0] == "#" and len(cells) > 1 else cells


def _kind(cell: str) -> str:
    if is_missing(cell):
        return ""
    if is_date(cell):
        return "date"
    return "number" if is_clock(cell) or is_quantity(cell) else "text"


def _column_kinds(rows: list[Row]) -> list[str]:
    body = [cells for _, cells in rows if not cells[0].startswith("#")] or [rows[-1][1]]
    body = body[len(body) // 2 :]
    n_rows = min(max(CELLS_TO_JUDGE // len(body[0]), 5), 25)
    counts = [
        Counter(filter(None, map(_kind, column)))
        for column in zip_longest(*body[:n_rows], fillvalue="")
    ]
    return [count.most_common(1)[0][0] if count else "" for count in counts]


def _cannot_be_data(cells: list[str], kinds: list[str]) -> bool:
    """Whether a row cannot be data: text for its date or most numbers, or none of either."""
    pairs = [(_kind(cell), kind) for cell, kind in zip(cells, kinds, strict=False)]
    numbers = [found for found, kind in pairs if kind == "number" and found]
    is_text = 2 * numbers.count("text") > len(numbers)
    is_dated = ("date", "date") in pairs
    is_blank = ("", "date") in pairs and not numbers
    return not is_dated and (is_text or is_blank or ("text", "date") in pairs)


def _n_filled(cells: list[str], kinds: list[str]) -> int:
    # An index column may have no name.
    return min(sum(map(bool, cells)) + (not cells[0]), sum(map(bool, kinds)))


def _is_data(cells: list[str], kinds: list[str], min_share: float = 0.5) -> bool:
    found = [_kind(cell) for cell in cells]
    return (
        _n_filled(cells, kinds) > min_share * sum(map(bool, kinds))
        and ("number" in found or "date" in found)
        and (found[0], kinds[0]) not in (("text", "number"), ("number", "date"))
        and not _cannot_be_data(cells, kinds)
    )


def _names_periods(cells: list[str], kinds: list[str]) -> bool:
    """Whether a row names its columns by years or dates, as statistical offices do."""
    periods = [
        period
        for cell, kind in zip(cells, kinds + [""] * len(cells), strict=False)
        if kind != "date" and (period := period_in_name(cell))
    ]
    if len(set(periods)) < max(MIN_PERIOD_COLUMNS, len(periods), len(cells) // 2):
        return False
    is_ordered = periods in (sorted(periods), sorted(periods, reverse=True))
    return is_ordered or not periods[0].isdigit()


def _header_position(
    rows: list[Row], kinds: list[str], is_spaced: bool, notes: Notes, infers: bool
) -> int:
    """The fullest row above the data. Of several, the first in the block nearest to the data."""
    for position, (_, cells) in enumerate(rows[: min(len(rows) - 1, MIN_TABLE_ROWS)]):
        if _names_periods(cells, kinds) and not _names_periods(rows[-1][1], kinds):
            return position
    first_data = next(
        (i for i in range(len(rows)) if all(_is_data(row, kinds) for _, row in rows[i : i + 3])), 1
    )
    above = [i for i in range(first_data) if not _is_data(rows[i][1], kinds, 0)]
    if is_spaced:
        # Any sentence splits into cells, so the header is the last line of about the right width.
        fitting = [i for i in above if 0 <= len(kinds) - len(rows[i][1]) <= 1]
        if named := [i for i in fitting if _holds_names(rows[i][1])]:
            return named[-1]
    scores = {
        i: (_n_filled(cells, kinds), not any(cells[len(kinds) :]), not cells[0].startswith("#"))
        for i in above
        for cells in [rows[i][1]]
    }
    best = max(scores.values(), default=(0,))
    if 2 * best[0] > sum(map(bool, kinds)):
        tied = [i for i in above if scores[i] == best]
        if not infers:
            return tied[0]
        if rows[tied[0]][1][0].startswith("#"):
            # Of comments, the last names the columns, unless it gives their units.
            return next((i for i in tied[::-1] if _holds_names(rows[i][1])), tied[0])
        # A row of names is followed by at most a few rows of units, and may be repeated later.
        headers = [
            i
            for i in tied
            if i == tied[0]
            or not (_belongs_to_table_above(rows, i, tied, kinds) or rows[i][1] == rows[tied[0]][1])
        ]
        return headers[-1]
    first_data = next((i for i in range(first_data) if _is_data(rows[i][1], kinds)), first_data)
    line, cells = rows[first_data]
    if len(set(cells)) == len(cells) and all(
        c.isdigit() or _kind(c) in ("", "text") for c in cells
    ):
        later = [cell for _, row in rows[first_data + 1 :][:25] for cell in row[1:]]
        if not any("." in cell or "," in cell for cell in later):
            notes.alert(
                f"Line {line} is taken for the column names, though it looks like the rows below "
                "it. If it is data, use header=False (--no-header)."
            )
        return first_data
    raise ValueError(
        f"No row of column names was found above the data on line {line}. To read the file "
        f"without one, with its columns named 1 to {len(kinds)} from the left, use header=False "
        "(--no-header). If it has one, give its line as header_row, with --header-row."
    )


def _belongs_to_table_above(rows: list[Row], i: int, tied: list[int], kinds: list[str]) -> bool:
    """Whether a full row belongs to the header above it, or is a broken row of its data."""
    line, cells = rows[i]
    is_adjacent = rows[i - 1][0] == line - 1
    return (
        _holds_units(cells)
        or any(_kind(cell) != "text" for cell in cells[1:] if cell)
        or (is_adjacent and (i - 1 in tied or _is_data(rows[i - 1][1], kinds)))
    )


def _holds_names(cells: list[str]) -> bool:
    """Names differ and are no units, unless they are letters: "T", "H" and "V" are both."""
    units = [cell for cell in cells if len(cell) > 1 and is_unit(cell.strip("()[]"))]
    is_varied = len(set(cells)) == len(cells) and any(_kind(cell) == "text" for cell in cells)
    return is_varied and 3 * len(units) < len(cells) and not set("".join(cells)) <= set("#-=_")


def _holds_units(cells: list[str]) -> bool:
    filled = [cell.strip("()[]") for cell in cells[1:] if not is_missing(cell)]
    return 2 * sum(map(is_unit, filled)) >= len(filled) > 0


def _joined(
    names: list[str], above: list[Row], below: list[Row], kinds: list[str], notes: Notes
) -> tuple[list[str], dict[str, str]]:
    """The names, made unique by the other header rows if they need it, and their units."""

    def padded(cells: list[str]) -> list[str]:
        return [clean_name(cell) for cell in (cells + [""] * len(names))[: len(names)]]

    def repeated() -> set[str]:
        return {name for name, count in Counter(names).items() if name and count > 1}

    units = [""] * len(names)
    for line, written in below:
        cells, repeats = padded(written), repeated()
        holds_units = _holds_units(cells)
        if holds_units:
            units = [old or new.strip("()[]") for old, new in zip(units, cells, strict=True)]
        if cells[0] and not any(cells[1:]) and kinds[0] == "date" and len(below) > 1:
            names = [cells[0], *names[1:]]  # As pandas writes the name of the index.
        elif len({pair for pair in zip(names, cells, strict=True) if pair[0] in repeats}) > len(
            repeats
        ):
            names = [
                f"{name} {cell}".strip()
                if name in repeats or (not holds_units and kind == "number" and place)
                else name
                for place, (name, cell, kind) in enumerate(
                    zip(names, cells, kinds + [""] * len(names), strict=False)
                )
            ]
            notes.add(f"Line {line} is joined to the header, for names such as {names[-1]!r}.")
        else:
            start = ", ".join([cell for cell in cells if cell][:3])
            notes.add(f"Line {line} ({start}, ...) holds units or labels, and is left out.")
    if repeated() and above and sum(map(bool, above[0][1])) > 1:
        # A merged cell keeps its text in the first of the columns that it spans.
        groups = padded(above[0][1])
        for place in range(1, len(groups)):
            groups[place] = groups[place] or groups[place - 1]
        longer = [name and f"{top} {name}".strip() for top, name in zip(groups, names, strict=True)]
        filled = [name for name, kind in zip(longer, kinds, strict=False) if name and kind]
        if len(set(filled)) == len(filled):
            names = longer
            notes.add(f"Line {above[0][0]} is joined to the header, for names like {names[-1]!r}.")
    known = zip(names, units, strict=True)
    return names, {name: unit for name, unit in known if not is_missing(unit)}


def _with_unnamed_column(names: list[str], kinds: list[str], cells: list[str]) -> list[str]:
    """Spaces hide an empty name: that of the time of day after a date, or of the first column."""
    for place in range(1, len(cells)):
        if kinds[place - 1] == "date" and ":" in cells[place] and is_clock(cells[place]):
            return [*names[:place], "time of day", *names[place:]]
    is_index = kinds[0] == "date" or (cells[0].isdigit() and len(cells[0]) >= 4)
    return ["", *names] if is_index and not re.search("(?i)date|time|year", names[0]) else names
