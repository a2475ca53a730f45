"""Putting a design's rows in time order and on a clock, and setting its calendar columns aside."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..core.alerts import warn
from ..core.arguments import quoted
from .calendar import is_calendar
from .comovement import common_times
from .design import CONTROL, Design
from .order import FIRST, Order, recover_order
from .panel import Sharing, find_sharing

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


def arranged(design: Design, *, horizon: int = 1, **known: Any) -> tuple[Design, np.ndarray]:
    """The design in time order, and for each of its rows the position that it had.

    ``horizon`` is the number of steps that a target spans, and ``known`` is for ``in_time_order``.
    """
    design, found, by_series = in_time_order(design, **known)
    advance = _advances(design, found, by_series, known.get("is_ordered", False))
    design = _timed(replace(design, horizon=horizon), advance)
    design = without_calendars(design, _follows_time(design, advance))
    return _with_tested_sharing(design, advance), found.rows[by_series]


def further_rows(
    training: Design,
    windows: np.ndarray,
    rows: np.ndarray,
    *,
    labels: Any = None,
    evidence: np.ndarray | None = None,
) -> Design:
    """Other rows of the training columns, in the order given, with their series and times.

    ``labels`` name the series of rows that are in time order. Otherwise their overlap tells.
    """
    design, given = training.with_windows(windows, rows), np.arange(len(rows))
    if labels is not None and np.shape(labels) == given.shape:
        is_first = np.append(True, np.asarray(labels)[1:] != np.asarray(labels)[:-1])
        found: Order | None = Order(given, np.where(is_first, FIRST, training.stride))
    else:
        found = recover_order(windows if evidence is None else evidence, rows)
    if found is None and training.sharing is None:
        return design
    has_order, found = found is not None, found or Order(given, np.full(len(rows), FIRST))
    design = replace(design.subset(found.rows), series=found.series)
    if training.sharing is None:
        design = replace(design, times=_times(design, found.advance))
    else:
        design = _timed(design, found.advance, training.sharing.columns)
        design = _with_tested_sharing(design, found.advance, has_order)
    design = design.subset(np.argsort(found.rows))
    return design.with_series(np.cumsum(np.diff(design.series, prepend=design.series[0]) != 0))


def in_time_order(
    design: Design,
    *,
    has_labels: bool,
    is_ordered: bool = False,
    is_padded: bool = False,
    evidence: np.ndarray | None = None,
) -> tuple[Design, Order, np.ndarray]:
    """The sorted design, the order that was found, and the permutation of that by series.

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
    rows, series = order.rows[by_series], series[by_series]
    series = series - series[0]
    if (rows != given).any():
        design = replace(design, windows=design.windows[design.rows[rows]], rows=given)
        notes.append("The rows were put in time order, by their overlap and any series labels.")
    if not has_labels and series[-1]:
        notes.append(f"By their overlap, the windows form {series[-1] + 1} separate series.")
    design = replace(design, series=series, notes=(*design.notes, *notes))
    if found is None and not (is_ordered or is_padded) and _may_be_shuffled(design):
        design = replace(design, doubts=(*design.doubts, NO_ORDER))
    return design, order, by_series


def _advances(design: Design, found: Order, by_series: np.ndarray, is_ordered: bool) -> np.ndarray:
    """The steps from the row before; FIRST where a series starts or a gap is of unknown length."""
    if is_ordered:
        advance = np.diff(design.rows, prepend=0)
        # Only a table numbers its rows by time across gaps that are longer than a window.
        is_known = (advance < max(design.n_steps, 2)) | bool(design.question)
    else:
        advance = np.diff(np.cumsum(found.advance.clip(0))[by_series], prepend=0)
        is_known = np.diff(found.series[by_series], prepend=-1) == 0
    is_known &= (np.diff(design.series, prepend=-1) == 0) & (advance >= 0)
    return np.where(is_known, advance, FIRST)


def _times(design: Design, advance: np.ndarray) -> np.ndarray:
    times = np.cumsum(np.where(advance == FIRST, design.n_steps, advance))
    return np.asarray(times - times[np.searchsorted(design.series, design.series)])


def _timed(design: Design, advance: np.ndarray, expected: np.ndarray | None = None) -> Design:
    times, segments = _times(design, advance), np.cumsum(advance == FIRST) - 1
    sharing = find_sharing(
        design.windows, design.rows, segments, times, design.feature_of, expected
    )
    stride = int(np.median(advance[advance > 0])) if (advance > 0).any() else design.n_steps
    return replace(
        design, times=sharing.times if sharing else times, sharing=sharing, stride=stride
    )


def _with_tested_sharing(design: Design, advance: np.ndarray, is_known: bool = False) -> Design:
    """Only tested columns count. With ``is_known``, other rows have shown a common clock."""
    assert design.times is not None
    is_tested = (design.feature_of != CONTROL) & ~design.hidden
    if design.sharing is not None and (columns := design.sharing.columns & is_tested).any():
        return replace(design, sharing=replace(design.sharing, columns=columns))
    segments, newest = np.cumsum(advance == FIRST) - 1, design.windows[design.rows, -1]
    times = common_times(newest[:, is_tested], segments, design.times, design.stride)
    if times is None and not is_known:
        return replace(design, sharing=None)
    times = design.times if times is None else times
    return replace(design, times=times, sharing=Sharing.of_times(times, segments, len(is_tested)))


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


def _follows_time(design: Design, advance: np.ndarray) -> Callable[[int], bool]:
    """A shared column is read once a time step. Copies in other series would pass for cycles."""
    tests = [calendar_test(design, advance)] * len(design.columns)
    if (sharing := design.sharing) is not None:
        for columns in sharing.patterns():
            rows = np.unique(sharing.cells(columns), return_index=True)[1]
            is_first = np.diff(sharing.source_of(columns)[rows], prepend=-1) != 0
            once = np.where(is_first, FIRST, np.diff(sharing.times[rows], prepend=0))
            test = calendar_test(design.subset(rows), once)
            for column in columns:
                tests[column] = test
    return lambda column: tests[column](column)


def calendar_test(design: Design, advance: np.ndarray) -> Callable[[int], bool]:
    """Whether a column, read step by step from the windows, is a function of time."""
    n_new = np.where(advance == FIRST, design.n_steps, np.minimum(advance, design.n_steps))
    n_new = n_new[np.cumsum(n_new) - n_new < CALENDAR_STEPS]
    row = np.repeat(np.arange(len(n_new)), n_new)
    step = design.n_steps - (np.cumsum(n_new)[row] - np.arange(len(row)))
    is_first = (advance[row] == FIRST) & (step == 0)
    rows = design.rows[row]
    return lambda column: is_calendar(design.windows[rows, step, column].astype(float), is_first)


def without_calendars(design: Design, follows_time: Callable[[int], bool]) -> Design:
    """A feature that is all calendar keeps its name, but its columns become controls."""
    members = design.members()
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
