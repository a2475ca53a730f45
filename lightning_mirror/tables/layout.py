"""The part that each column of a frame plays: time, series label, target or feature."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from ..core.arguments import quoted, unknown_name
from .arrays import as_list, column_names
from .bookkeeping import n_total_rows
from .calendars import is_calendar_name, month_numbers
from .codes import declared_codes
from .columns import TextColumn, label_key, with_blank_label
from .dates import in_one_span
from .first_rules import PlainColumn, first_timeline
from .header import clean_name
from .notes import Notes, counted
from .numbers import unit_in_name
from .options import FIRST_RULES, SeriesOptions, checked_rules
from .panels import (
    Restarts,
    codes_of,
    distinguishing_columns,
    find_restarts,
    is_panel,
    warn_of_blocks,
    warn_of_dated_panel,
)
from .reshape import pivoted
from .timeline import (
    Timeline,
    as_times,
    find_timeline,
    n_dated_rows,
    numbered_timeline,
    with_timed_index,
    with_usual_dates,
)


class Layout:
    """A frame taken apart, with its rows still in the order of the file.

    Attributes:
        features: the numbers and labels, with the targets among them.
        untested: the columns of ``features`` that were taken for the time or for series labels.
        times, time_names: the time of each row, or None, and the columns that give it.
        series, series_names: the number of each row's series, and the columns that give it.
        targets, ignored, kept, known_ahead: the names from the options, as the frame spells them.
        codes, units: the declared missing codes and the unit of each column.
        rules: the earlier release whose reading is asked for, or None.
        infers: False under ``rules="0.1"``, which turns every later inference off.
    """

    def __init__(
        self, frame: pd.DataFrame, targets: list[str], options: SeriesOptions, notes: Notes
    ) -> None:
        self.options, self.notes = options, notes
        self.rules = checked_rules(options.rules or frame.attrs.get("rules"))
        self.infers = self.rules != FIRST_RULES
        if not self.infers:
            notes.add(
                f"The table is read by the rules of release {FIRST_RULES}, which test row numbers "
                "and the hour, and take holidays for gaps."
            )
        decimal, self.units = frame.attrs.get("decimal"), dict(frame.attrs.get("units", {}))
        frame = frame.set_axis(column_names(list(frame.columns), frame.shape[1]), axis=1)
        frame.attrs = {}  # pandas would copy them at every step.
        if frame.empty:
            raise ValueError("The table has no rows.")
        if self.rules is None:
            frame = with_usual_dates(frame, _spelt(options.time, frame))
        frame, time = self._named(frame, targets)
        self.series = np.zeros(len(frame), dtype=np.int64)
        if self.series_names:
            self.series = codes_of(*(frame[name] for name in self.series_names))
        line = self._timeline(frame, time)
        self.times, self.time_names = None, list[str]()
        if line is not None:
            line.report(notes)
            if self.rules is None and types.is_datetime64_any_dtype(line.times):
                line.times = in_one_span(line.times)
            n_rows = n_dated_rows(frame, line, notes)
            frame, self.series = frame.iloc[:n_rows], self.series[:n_rows]
            self.times, self.time_names = line.times.iloc[:n_rows], line.used
        elif self.infers and (n_totals := n_total_rows(frame)):
            notes.alert(f"Left out, as totals: the last {counted(n_totals, 'row')}.")
            frame, self.series = frame.iloc[:-n_totals], self.series[:-n_totals]
        self._check_series(frame)
        time_like = [n for n in (line.used + line.others if line else []) if n not in self.targets]
        self.untested = [n for n in time_like if n not in self.kept and _is_plain_number(frame[n])]
        if texts := [n for n in time_like if n in self.kept and not _is_plain_number(frame[n])]:
            raise ValueError(f"keep names {quoted(texts)}, but a date cannot be tested.")
        self.untested += [n for n in self.time_names if _names_months(frame[n])]
        self.untested += self.series_names if options.series is None else []
        self.untested = self.untested if self.infers else []
        dropped = [n for n in time_like + self.series_names if n not in self.untested + self.kept]
        if clash := [name for name in self.known_ahead if name in dropped]:
            raise ValueError(f"known_ahead names {quoted(clash)}, which is the time or the series.")
        self.codes = declared_codes(as_list(options.missing_codes), list(frame.columns))
        self.features = pd.DataFrame(
            {
                name: self._read(frame[name], decimal)
                for name in frame.columns
                if name not in dropped
            }
        )

    def unit(self, name: str) -> str | None:
        return self.units.get(name) or unit_in_name(name)

    def _named(self, frame: pd.DataFrame, targets: list[str]) -> tuple[pd.DataFrame, list[str]]:
        """Finds the columns that the options name, and drops the ignored ones."""
        options = self.options
        frame, time = with_timed_index(frame, _spelt(options.time, frame))
        time = _found("time column", time, frame)
        ignored, dropped = _spelt(options.ignore, frame), list[str]()
        if (target := _spelt(targets, frame)[0]) not in frame.columns:
            dropped = [name for name in ignored if name in frame.columns]
            series = _spelt(options.series, frame)
            wide = pivoted(
                frame.drop(columns=dropped), target, time, series, options.dayfirst, self.notes
            )
            frame, time, self.units = wide.frame, [wide.time], wide.units
            spellings = {label_key(name): name for name in frame.columns}
            targets = [spellings.get(label_key(name), name) for name in targets]
        self.targets = _found("target", targets, frame)
        self.ignored = _found("ignored column", [n for n in ignored if n not in dropped], frame)
        self.series_names = _found("series", options.series, frame)
        self.kept = _found("column to keep", options.keep, frame)
        if clash := [name for name in self.targets if name in self.series_names + time]:
            raise ValueError(f"The target {clash[0]!r} cannot also be the time or series column.")
        self.known_ahead = _found("column known ahead", options.known_ahead, frame)
        for role, names in (("the target", self.targets), ("ignored", self.ignored)):
            if clash := [name for name in self.known_ahead if name in names]:
                raise ValueError(f"known_ahead names {quoted(clash)}, which is {role}.")
        # An ignored target is still predicted; only its past is left out.
        needed = self.targets + self.series_names + time
        return frame.drop(columns=[name for name in self.ignored if name not in needed]), time

    def _timeline(self, frame: pd.DataFrame, time: list[str]) -> Timeline | None:
        excluded, kept = self.targets + self.series_names, self.kept
        if not self.infers:
            return first_timeline(frame, time, self.options.dayfirst, excluded)
        line = find_timeline(frame, time, self.options.dayfirst, self.series, excluded)
        if line and not time and self._lacks_a_part(line, frame):
            line = None
        is_dated = line is not None and types.is_datetime64_any_dtype(line.times)
        if line and is_dated and not self.series_names and line.times.is_unique:
            warn_of_dated_panel(frame, excluded + kept + line.used, self.notes)
        if is_dated or (line is not None and self.options.duplicates != "error"):
            return line
        counters = time or [n for n in frame.columns if n not in self.series_names + kept]
        # The target may be the counter, which then shows the series but is not the time.
        counters = sorted(counters, key=lambda name: name in self.targets)
        restarts = find_restarts(frame, counters, self.targets + kept)
        if (
            restarts
            and self._split_at(restarts, frame, bool(time))
            and restarts.counter not in excluded
        ):
            counts = frame[restarts.counter].astype(float)
            times, how = (counts, "") if self.rules else as_times(counts, None)
            return Timeline(times, [restarts.counter], how=how)
        line = line or numbered_timeline(frame, self.series, excluded + kept)
        if not (line or restarts or self.series_names or kept):
            warn_of_blocks(frame, excluded, self.notes)
        return line

    def _lacks_a_part(self, line: Timeline, frame: pd.DataFrame) -> bool:
        """Whether a date made of parts repeats, as the options have taken one of them away."""
        return (
            self.options.duplicates == "error"
            and any(map(is_calendar_name, self.ignored + self.series_names))
            and types.is_numeric_dtype(frame[line.used[0]])
            and len(line.used) > 1
            and codes_of(self.series, line.times).max() < len(frame) - 1
            and not distinguishing_columns(frame, codes_of(self.series, line.times), self.targets)
        )

    def _split_at(self, restarts: Restarts, frame: pd.DataFrame, is_time: bool) -> bool:
        """Takes the series that a restarting counter shows. False if it is not their time."""
        if self.series_names:
            return np.array_equal(restarts.runs, self.series)
        if is_time:
            self.notes.add(
                f"{restarts.counter!r} restarts, so the table is read as "
                f"{restarts.runs[-1] + 1} series."
            )
        elif not is_panel(restarts, self.notes):
            return False
        self.series_names = restarts.labels
        self.series = codes_of(*([frame[name] for name in restarts.labels] or [restarts.runs]))
        return True

    def _check_series(self, frame: pd.DataFrame) -> None:
        for name in self.series_names:
            if frame[name].isna().any():
                raise ValueError(f"The series column {name!r} has empty cells.")
        if self.times is None or not self.series_names or not self.infers:
            return
        keys = [
            column
            if types.is_numeric_dtype(column)
            else column.map({v: label_key(v) for v in column.unique()})
            for column in (frame[name] for name in self.series_names)
        ]
        merged = codes_of(*keys)
        # Ids such as "aB" and "Ab" are two series if both have a row at one time.
        is_safe = codes_of(merged, self.times).max() == codes_of(self.series, self.times).max()
        if merged.max() < self.series.max() and is_safe:
            self.series = merged
            self.notes.alert(
                f"Labels in {quoted(self.series_names)} that differ only in case or form are one."
            )

    def _read(self, column: pd.Series, decimal: str | None) -> pd.Series:
        name, values = str(column.name), column
        if not (types.is_numeric_dtype(column) or isinstance(column.dtype, pd.CategoricalDtype)):
            kind = TextColumn if self.infers else PlainColumn
            values, unit = kind(column, self.codes[name]).read(decimal, self.notes)
            if unit:
                self.units.setdefault(name, unit)
        if self.rules is None and values.hasnans and "" not in self.codes[name]:
            is_blank = values.isna() & ~column.isin(self.codes[name])
            return with_blank_label(values, is_blank, name in self.targets, self.notes)
        return values


def _is_plain_number(column: pd.Series) -> bool:
    return types.is_numeric_dtype(column) and bool(column.notna().all())


def _names_months(column: pd.Series) -> bool:
    return month_numbers(column) is not None and bool(column.notna().all())


def _spelt(wanted: Any, frame: pd.DataFrame) -> list[str]:
    """Names as the frame has them: an accent may be typed as one character or as two."""
    names = [str(name) for name in as_list(wanted)]
    if all(name in frame.columns for name in names):
        return names
    spellings = {clean_name(name): name for name in frame.columns}
    return [n if n in frame.columns else spellings.get(clean_name(n), n) for n in names]


def _found(role: str, wanted: Sequence[str] | str | None, frame: pd.DataFrame) -> list[str]:
    names = _spelt(wanted, frame)
    for name in names:
        if name not in frame.columns:
            raise unknown_name(role, name, list(frame.columns))
    return names
