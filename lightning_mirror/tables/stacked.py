"""Files that hold several tables, one below the other."""

from __future__ import annotations

import csv
import re
from collections import Counter
from dataclasses import dataclass

from .dates import is_date
from .notes import Notes
from .numbers import is_missing, is_number
from .text import MIN_TABLE_ROWS

MIN_LATER_ROWS = 3


@dataclass(frozen=True)
class Block:
    """Lines without numbers, from ``start`` to ``end`` in the text, that hold column names."""

    start: int
    end: int
    lines: list[str]
    is_set_off: bool


def one_table(
    text: str, separator: str, number: int | None, header_row: int | None, notes: Notes
) -> str:
    """The chosen table, on the lines that it had. By default the first."""
    starts, repeats = _table_starts(text, separator)
    lines = [text.count("\n", 0, start) + 1 for start in starts]
    if number is None and header_row is not None:
        number = sum(line <= header_row for line in lines)
    if number is not None and number > len(starts):
        raise ValueError(f"table is {number}, but the file holds only {len(starts)}.")
    if number is None and len(starts) > 1:
        title = text[starts[1] :].partition("\n")[0].strip(f'{separator} "')[:60].expandtabs(1)
        notes.alert(
            f"A second table starts on line {lines[1]} ({title!r}). Only the first of "
            f"{len(starts)} tables is read. For another, give its number as table (--table 2)."
        )
    elif len(starts) > 1:
        notes.add(f"Table {number} of {len(starts)} is read.")
    place = (number or 1) - 1
    start, end = starts[place], [*starts, len(text)][place + 1]
    pieces = ["\n" * (lines[place] - 1)]
    for block in repeats:
        if start < block.start < end:
            pieces += [text[start : block.start], "\n" * text.count("\n", block.start, block.end)]
            start = block.end
    if len(pieces) > 1:
        notes.add(f"Left out: {len(pieces) // 2} repeats of the lines above the table.")
    return "".join([*pieces, text[start:end]])


def _table_starts(text: str, separator: str) -> tuple[list[int], list[Block]]:
    """Where each table starts, and the blocks that only repeat the top of their table."""
    blocks = _blocks(text, separator)
    starts, repeats, top = [0], list[Block](), set[str]()
    edges = [block.start for block in blocks[1:]] + [len(text)]
    has_table = False
    for block, edge in zip(blocks, edges, strict=False):
        n_rows = _n_rows(text[block.end : edge], separator)
        if top and set(block.lines) <= top:
            repeats += [block] if block.is_set_off else []
        elif not has_table:
            top |= set(block.lines)
        elif block.is_set_off and n_rows >= MIN_LATER_ROWS:
            starts.append(block.start)
            top = set(block.lines)
        has_table = has_table or n_rows >= MIN_TABLE_ROWS
    return starts, repeats


def _n_rows(text: str, separator: str) -> int:
    """How many of the first lines are rows of one table, where prose would differ in width."""
    lines = text.split("\n", 4 * MIN_TABLE_ROWS)[: 4 * MIN_TABLE_ROWS]
    rows = [_cells(line, separator) for line in lines if not line.startswith("#")]
    widths = Counter(len(cells) for cells in rows if any(map(is_number, cells)))
    return max(widths.values(), default=0)


def _blocks(text: str, separator: str) -> list[Block]:
    mark = re.escape(separator)
    has_number = rf'(?:[^\n]*?{mark})??[ "]*[-+]?\.?\d[-\d.,:/]*[ "]*(?:{mark}|$)'
    blocks = []
    for found in re.finditer(rf"^(?:(?!{has_number})[^\n]*\n)+", text, re.MULTILINE):
        if found[0].count("\n") > 1000 or not found[0].strip(f"{separator} \n"):
            continue
        rows = [(line, _cells(line, separator)) for line in found[0].split("\n")[:-1]]
        below = _cells(text[found.end() : text.find("\n", found.end())], separator)
        filled = [(line, cells) for line, cells in rows if any(cells) and line[0] != "#"]
        if any(_names(cells, below) for _, cells in filled):
            is_set_off = not any(rows[0][1]) or not _names(rows[0][1], below)
            start = found.start() + found[0].index(filled[0][0])
            lines = [line.strip() for line, _ in filled]
            blocks.append(Block(start, found.end(), lines, is_set_off))
    return blocks


def _cells(line: str, separator: str) -> list[str]:
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []
    return [cell.strip() for cell in cells]


def _names(cells: list[str], below: list[str]) -> bool:
    """Whether a row gives a word to every number in the row below, but perhaps the first."""
    if any(is_date(cell) or is_number(cell) for cell in cells[:3]):
        return False
    if len(cells) == len(below) - 1 > 1:
        cells = ["", *cells]
    padded = cells + [""] * len(below)
    above = [padded[place] for place, cell in enumerate(below) if place and is_number(cell)]
    return bool(above) and not any(is_missing(cell) or is_number(cell) for cell in above)
