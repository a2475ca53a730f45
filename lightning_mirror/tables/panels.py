"""Rows that share a time: panels of several series, and duplicated records."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from pandas.api import types

from ..core.arguments import quoted
from .calendars import is_calendar_name
from .notes import Notes, counted, flags
from .steps import EVEN_STEPS, time_in_words
from .timeline import is_time_name

VALUE_NAME = re.compile(r"(obs[ _]?|data[ _]?)?(value|val|wert|valeur|valor|result)", re.I)
MAX_KEY_COLUMNS = 4
MAX_CANDIDATES = 30
# The lengths at which the parts of a clock or calendar start again.
CALENDAR_CYCLES = (
    {4},
    {5},
    {7},
    {12},
    {24},
    {48},
    {60},
    {96},
    {52, 53},
    {28, 29, 30, 31},
    {365, 366},
)
# Shorter runs between restarts can count up by chance.
MIN_RUN_ROWS = 4
# In a panel at least this share of the rows repeat a time. Fewer are duplicated records.
PANEL_REPEATS = 0.2
# A column of series labels fills at least this share of the grid of labels by times, unless the
# rows are sorted by it. A measurement, which tells rows apart by chance, fills less.
PANEL_DENSITY = 0.3


@dataclass(frozen=True)
class Restarts:
    """A ``counter`` that starts again in each of the ``runs``, which ``labels`` name."""

    counter: str
    runs: np.ndarray
    labels: list[str]

    @property
    def flags(self) -> str:
        return f"{flags('series', self.labels)} {flags('time', [self.counter])}".strip()


def codes_of(*columns: pd.Series | np.ndarray) -> np.ndarray:
    """One number for each combination of values, in the order of first appearance."""
    codes = np.zeros(len(columns[0]), dtype=np.int64)
    for column in columns:
        own, found = pd.factorize(column, use_na_sentinel=False)
        codes = pd.factorize(codes * len(found) + own)[0]
    return codes


def distinguishing_columns(
    frame: pd.DataFrame, key: np.ndarray, excluded: Sequence[str]
) -> list[str]:
    """The few columns that tell apart the rows which share a ``key``, if there are such."""
    n_rows, n_keys = len(key), key.max() + 1
    if n_rows - n_keys < PANEL_REPEATS * n_rows:
        return []
    candidates = {}
    for name in [
        name for name in frame.columns if name not in excluded and _may_label(frame[name])
    ]:
        codes = codes_of(frame[name])
        n_labels = codes.max() + 1
        if 2 <= n_labels <= n_rows / 3 and (
            _is_blocked(codes) or codes_of(key, codes).max() >= PANEL_DENSITY * n_keys * n_labels
        ):
            candidates[name] = codes
    ranked = sorted(
        candidates, key=lambda n: (candidates[n].max(), types.is_numeric_dtype(frame[n]))
    )

    def n_distinct(names: list[str]) -> int:
        return int(codes_of(key, *(candidates[name] for name in names)).max()) + 1

    # A clock change or a record entered twice may still repeat.
    enough, chosen = n_rows - 0.01 * (n_rows - n_keys), list[str]()
    while n_distinct(chosen) < enough:
        rest = [name for name in ranked[:MAX_CANDIDATES] if name not in chosen]
        if not rest or len(chosen) == MAX_KEY_COLUMNS:
            return []
        chosen.append(max(rest, key=lambda name: n_distinct([*chosen, name])))
    for name in list(chosen):
        if n_distinct(others := [other for other in chosen if other != name]) >= enough:
            chosen = others
    # Enough measurements tell any rows apart, but do not make series of any length.
    n_series = codes_of(*(candidates[name] for name in chosen)).max() + 1
    is_dense = n_rows >= PANEL_DENSITY * n_keys * n_series
    is_sorted = all(_is_blocked(candidates[name]) for name in chosen[:1])
    return [name for name in frame.columns if name in chosen] if is_dense or is_sorted else []


def find_restarts(
    frame: pd.DataFrame, counters: Sequence[str], excluded: Sequence[str]
) -> Restarts | None:
    """The first of the ``counters`` that restarts, by preference with a label for each stretch."""
    found = []
    for name in counters:
        if (runs := _counter_runs(frame[name])) is None:
            continue
        is_inner = np.diff(runs) == 0
        steady = [
            other
            for other in frame.columns
            if other != name
            and other not in excluded
            and _may_label(frame[other])
            and not np.diff(codes_of(frame[other]))[is_inner].any()
        ]
        positions = np.arange(len(frame)) - np.searchsorted(runs, runs)
        labels = distinguishing_columns(frame[steady], positions, ())
        found.append(Restarts(name, runs, labels))
    return max(found, key=lambda restarts: bool(restarts.labels), default=None)


def is_panel(restarts: Restarts, notes: Notes) -> bool:
    """Whether a restarting counter shows a panel for sure. Warns, unless it is a calendar's."""
    counter, labels = restarts.counter, restarts.labels
    lengths = np.bincount(restarts.runs)
    inner = set(lengths[1:-1].tolist())
    is_cyclic = bool(inner) and any(inner <= cycle for cycle in CALENDAR_CYCLES)
    time_like = [name for name in labels if is_time_name(name)]
    if (time_like and is_calendar_name(counter)) or (is_cyclic and not labels):
        return False
    if time_like:
        notes.alert(
            f"{counter!r} restarts whenever {quoted(labels)} changes, and the rows are taken as "
            f"one series. If {counter!r} tells series apart, so a step is one {time_like[0]!r}, "
            f"say so ({flags('series', [counter])} {flags('time', time_like[:1])})."
        )
    elif labels:
        notes.alert(
            f"{counter!r} restarts whenever {quoted(labels)} changes, so the table is read as "
            f"{len(lengths)} series, and no window crosses two ({restarts.flags}). If it is one "
            f"series, name the counter as keep, with {flags('keep', [counter])}."
        )
    else:
        notes.alert(
            f"{counter!r} counts up and restarts {counted(len(lengths) - 1, 'time')}, and "
            "windows cross the restarts. If each starts a new series, name it as time "
            f"({restarts.flags})."
        )
    return bool(labels) and not time_like


def warn_of_dated_panel(frame: pd.DataFrame, excluded: Sequence[str], notes: Notes) -> None:
    """Runs that follow each other in time have no repeated dates to show them."""
    counters = [
        name for name in frame.columns if name not in excluded and not is_calendar_name(name)
    ]
    restarts = find_restarts(frame, counters, excluded)
    if restarts and restarts.labels and not any(map(is_time_name, restarts.labels)):
        notes.alert(
            f"{restarts.counter!r} restarts whenever {quoted(restarts.labels)} changes, and "
            "windows cross the restarts. If each starts a new series, say so "
            f"({flags('series', restarts.labels)})."
        )


def warn_of_blocks(frame: pd.DataFrame, excluded: Sequence[str], notes: Notes) -> None:
    """With no time to go by: a number like a time that repeats, or a label in blocks."""
    for name in [name for name in frame.columns if name not in excluded and is_time_name(name)]:
        if types.is_numeric_dtype(frame[name]) and frame[name].is_monotonic_increasing:
            labels = distinguishing_columns(frame, codes_of(frame[name]), [*excluded, name])
            if labels and not any(map(is_time_name, labels)):
                notes.alert(
                    f"Each {name!r} has a row for each {quoted(labels)}, and the rows are taken as "
                    f"one series. If those are several, so that a step is one {name!r}, say so "
                    f"({flags('series', labels)} {flags('time', [name])})."
                )
                return
    for name in frame.columns:
        if name in excluded or is_calendar_name(name) or not _may_label(frame[name]):
            continue
        codes = pd.factorize(frame[name].to_numpy())[0]
        if _is_blocked(codes) and 3 <= codes.max() + 1 <= len(codes) / MIN_RUN_ROWS:
            notes.alert(
                f"The rows come in {codes.max() + 1} blocks, one for each value of {name!r}, and "
                f"windows cross them. If each is a series, say so ({flags('series', [name])})."
            )
            return


def _counter_runs(column: pd.Series) -> np.ndarray | None:
    """Numbers the runs of a column that rises evenly, falls back, and rises again."""
    if not types.is_numeric_dtype(column) or types.is_bool_dtype(column):
        return None
    steps = np.diff(column.to_numpy(dtype=float, na_value=np.nan))
    falls = steps < 0
    if not 0 < falls.sum() < len(column) / MIN_RUN_ROWS or not (steps[~falls] > 0).all():
        return None
    # A measured time jitters, and never quite repeats a value.
    is_measured = is_time_name(str(column.name)) and types.is_float_dtype(column)
    usual = np.median(steps[~falls])
    if np.isclose(steps[~falls], usual, 0.3 if is_measured else 1e-5, 0).mean() < EVEN_STEPS:
        return None
    # A row number falls too where rows are out of order, but does not come back to its values.
    if (column / usual).round().duplicated().mean() < PANEL_REPEATS:
        return None
    return np.append(0, np.cumsum(falls))


def _may_label(column: pd.Series) -> bool:
    if not types.is_float_dtype(column):
        return bool(column.notna().all())
    return not (column.to_numpy(dtype=float, na_value=np.nan) % 1).any()


def _is_blocked(codes: np.ndarray) -> bool:
    """Whether each value's rows are consecutive."""
    return bool((np.diff(codes) >= 0).all())


def repeats_in_words(times: pd.Series, is_repeat: pd.Series, names: list[str]) -> str:
    rows = "1 row repeats" if is_repeat.sum() == 1 else f"{is_repeat.sum()} rows repeat"
    return f"{rows} a timestamp, first {time_in_words(times[is_repeat].iloc[0])} in {quoted(names)}"


def advice_on_repeats(
    features: pd.DataFrame,
    times: pd.Series,
    series: np.ndarray,
    time_names: list[str],
    targets: list[str],
) -> str:
    key = codes_of(series, times)
    is_repeat = pd.Series(key).duplicated().to_numpy()
    if features.assign(**{"\0": key}).duplicated().sum() == is_repeat.sum():
        return "They are exact copies. To keep one of each, use duplicates (--duplicates first)."
    if labels := distinguishing_columns(features, key, targets):
        return _advice_on_panel(features, labels, targets)
    if is_repeat.mean() >= PANEL_REPEATS:
        return (
            "No column tells them apart. If the rows are in order and evenly spaced, leave the "
            f"time out, so that a step is one row ({flags('ignore', time_names)}). To make a step "
            "one timestamp instead, average its rows with --duplicates mean."
        )
    cause = ""
    if types.is_datetime64_any_dtype(times):
        repeated = times[is_repeat]
        is_night = (repeated.dt.hour <= 3).all() and times.dt.hour.nunique() > 12
        if is_night and repeated.dt.month.isin([3, 4, 9, 10, 11]).all():
            cause = "A clock change for daylight saving may be the cause. "
    return (
        f"{cause}To average the rows of each timestamp, use duplicates (--duplicates mean); "
        "first or last keeps one of them."
    )


def _advice_on_panel(features: pd.DataFrame, labels: list[str], targets: list[str]) -> str:
    as_panel = flags("series", labels)
    example = str(features[labels[0]].iloc[0])
    if is_long(features, labels, targets):
        return (
            f"The table is in long format, with a row for each {quoted(labels)}. If those are "
            "different quantities, name one as the target, and each becomes a column "
            f"({flags('target', [example])}). If they are one quantity at several places, name "
            f"the column as series, with {as_panel}."
        )
    if any(is_calendar_name(name) for name in labels):
        return (
            f"{quoted(labels)} tells them apart, and seems to be part of the time. If the rows "
            "are in order and evenly spaced, leave the time columns out with ignore, --ignore."
        )
    wide = flags("target", [f"{targets[0]} {example}"])
    return (
        f"The table holds a series for each {quoted(labels)}. To ask what predicts the target "
        f"within a series, name the column as series ({as_panel})."
        + (f" To predict one series from all of them, use {wide}." if len(labels) == 1 else "")
    )


def is_long(features: pd.DataFrame, labels: list[str], targets: list[str]) -> bool:
    """Whether the target is the table's one column of numbers, for whatever a row measures."""
    numbers = [n for n in features if types.is_numeric_dtype(features[n]) and n not in labels]
    return numbers == targets or bool(VALUE_NAME.fullmatch(targets[0]))
