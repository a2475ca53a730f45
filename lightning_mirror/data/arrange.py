"""Putting a design's rows in time order, and setting its calendar columns aside."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..core.alerts import warn
from ..core.arguments import quoted
from .calendar import is_calendar
from .design import CONTROL, Design
from .order import FIRST, Order, recover_order

# Windows whose steps correlate above the first figure, while rows correlate below the second,
# may have been shuffled.
WINDOW_MEMORY = 0.5
ROW_MEMORY = 0.1
# That is judged on about this many rows.
MEMORY_ROWS = 2_000
# A calendar is sought in this many steps.
CALENDAR_STEPS = 20_000

NO_ORDER = (
    "The windows have memory, but one row says nothing of the next and no time order could be "
    "found in their overlap. If they were cut from a longer series and shuffled, the FDR may be "
    "far above the level: keep them in time order, and let the loader shuffle. If each is a "
    "sequence of its own, say so with series=range(number of rows)."
)


def arranged(
    design: Design,
    *,
    has_labels: bool,
    is_ordered: bool = False,
    is_padded: bool = False,
    evidence: np.ndarray | None = None,
) -> tuple[Design, np.ndarray]:
    """The design in time order, and for each of its rows the position that it had.

    Args:
        design: with its rows as they were given.
        has_labels: whether its ``series`` are the user's. Otherwise they are found here.
        is_ordered: whether each series is known to be in order already.
        is_padded: rows of different lengths are expected to be sequences of their own.
        evidence: the part of the windows that shows their overlap, if not all of them.
    """
    given = np.arange(len(design))
    windows = design.windows if evidence is None else evidence
    found = None if is_ordered else recover_order(windows, design.rows)
    order = found or Order(given, np.full(len(given), 1 if is_ordered else design.n_steps))
    series, notes = (design.series[order.rows] if has_labels else order.series), []
    by_series = np.argsort(series, kind="stable")
    rows, advance, series = order.rows[by_series], order.advance[by_series], series[by_series]
    series = series - series[0]
    advance[np.diff(series, prepend=-1) != 0] = FIRST
    if (rows != given).any():
        design = replace(design, windows=design.windows[design.rows[rows]], rows=given)
        notes.append("The rows were put in time order, by their overlap and any series labels.")
    if not has_labels and series[-1]:
        notes.append(f"By their overlap, the windows form {series[-1] + 1} separate series.")
    design = replace(design, series=series, notes=(*design.notes, *notes))
    if found is None and not (is_ordered or is_padded) and _may_be_shuffled(design):
        design = replace(design, doubts=(*design.doubts, NO_ORDER))
    return _without_calendars(design, advance), rows


def _may_be_shuffled(design: Design) -> bool:
    later = np.flatnonzero(np.diff(design.series) == 0) + 1
    later = later[:: 1 + len(later) // MEMORY_ROWS]
    if design.n_steps < 2 or len(later) < design.n_steps + 30:
        return False
    now, before = (design.windows[design.rows[rows]].astype(float) for rows in (later, later - 1))
    moves = (now[:, -1] != now[:, 0]).any(axis=0) & ~design.hidden
    if not moves.any():
        return False

    def memory(first: np.ndarray, second: np.ndarray) -> float:
        first, second = (part[:, moves] - part[:, moves].mean(axis=0) for part in (first, second))
        sizes = np.sqrt(np.square(first).sum(axis=0) * np.square(second).sum(axis=0))
        return float(np.mean((first * second).sum(axis=0) / np.maximum(sizes, 1e-300)))

    between = max(memory(now[:, 0], before[:, -1]), memory(now[:, -1], before[:, 0]))
    return memory(now[:, 1], now[:, 0]) > WINDOW_MEMORY and between < ROW_MEMORY


def _without_calendars(design: Design, advance: np.ndarray) -> Design:
    """A feature that is all calendar keeps its name, but its columns become controls."""
    members = design.members()
    n_new = np.where(advance == FIRST, design.n_steps, np.minimum(advance, design.n_steps))
    n_new = n_new[np.cumsum(n_new) - n_new < CALENDAR_STEPS]
    row = np.repeat(np.arange(len(n_new)), n_new)
    step = design.n_steps - (np.cumsum(n_new)[row] - np.arange(len(row)))
    is_first = (advance[row] == FIRST) & (step == 0)

    def follows_time(column: int) -> bool:
        return is_calendar(design.windows[design.rows[row], step, column].astype(float), is_first)

    found = [j for j, columns in members.items() if all(map(follows_time, columns))]
    if not found or len(found) == len(members):
        return design
    note = (
        "Functions of time cannot be told from their decoys, so these are controls, which the "
        f"model sees and a refit keeps, and are not tested: "
        f"{quoted((design.feature_names[j] for j in found), 30)}."
    )
    warn(note)
    return replace(
        design,
        feature_of=np.where(np.isin(design.feature_of, found), CONTROL, design.feature_of),
        notes=(*design.notes, note),
        warnings=(*design.warnings, note),
    )
