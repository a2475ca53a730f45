"""Where ``rules="0.1"`` does more than switch an inference off: its narrower tests of a column.

A checkpoint of release 0.1 holds a hash of the table as these rules read it. They are part of
that format, faults included, and must not be improved.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from pandas.api import types

from .columns import TextColumn
from .dates import TRIPLE, is_clock, parse_dates
from .notes import Notes
from .numbers import Quantity, bare, is_missing, is_number
from .steps import DAY, steps_of
from .timeline import DATE_NAME, TIME_NAME, Timeline, as_times, packed_dates, time_of_day

SHARE, GAP, MANY_NUMBERS = 0.8, 1.5, 20
CALENDAR = ("year", "month", "day", "hour", "minute")
MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
DATE = re.compile(
    rf"{TRIPLE}|\d{{4}}(?:[-/ ]?[QM]|[-/])\d\d?$|\d\d?/\d{{4}}$|\d{{8}}[T ]\d"
    rf"|(?=.*\d\d)[\w ,.]*?\b{MONTH}[a-z]*\b[-\w ,./:+]*$|\d+[- ]?{MONTH}[- ]?\d",
    re.IGNORECASE,
)
LATER_MISSING = re.compile(r"#name\?|#null!|:|\u2026|\*+|n/d|n\.d\.|-nan", re.IGNORECASE)
LATER_SIGNS = re.compile("[\u20b9\u20a9\u20bd\uff01-\uff0f\uff1a-\uff5e]")


class PlainColumn(TextColumn):
    """A number has no unit, flag or limit, and each spelling is a label of its own."""

    def holds_numbers(self) -> bool:
        n_values = len(self.quantities)
        return self._count(self.quantities) >= SHARE * self._count(self.present) or (
            n_values > MANY_NUMBERS and n_values >= SHARE * len(self.present)
        )

    def labels(self, notes: Notes) -> pd.Series:
        return self._expanded({i: self.texts[i] for i in self.present + self._nones()}, object)

    def _means_missing(self, text: str) -> bool:
        return is_missing(text) and not LATER_MISSING.fullmatch(text)

    def _quantities(self) -> dict[int, Quantity]:
        cells = {i: self.texts[i] for i in self.present if not LATER_SIGNS.search(self.texts[i])}
        return {i: Quantity("", bare(text), "") for i, text in cells.items() if is_number(text)}


def first_timeline(
    frame: pd.DataFrame, time: list[str], dayfirst: bool | None, excluded: Sequence[str]
) -> Timeline | None:
    """The first dates; or year, month and so on by those names; or a number named as a time."""
    names = [name for name in frame.columns if name not in excluded]
    dated = [name for name in names if _holds_dates(frame[name])]
    clocks = [name for name in names if _holds(frame[name], is_clock)]
    numbers = {name.lower(): name for name in names if types.is_numeric_dtype(frame[name])}
    n_parts = [part in numbers for part in (*CALENDAR, None)].index(False)
    calendar = [numbers[part] for part in CALENDAR[:n_parts]] if n_parts > 1 else []
    time_like = [name for name in names if TIME_NAME.fullmatch(name)]
    ordered = [name for name in time_like if name in clocks or _runs_one_way(frame[name])]
    if not (used := time or dated[:1] or calendar or ordered[:1]):
        return None
    if len(used) > 1:
        parts = {"day": 1} | dict(frame[used].set_axis(CALENDAR[: len(used)], axis=1))
        times = pd.to_datetime(pd.DataFrame(parts), errors="coerce")
    else:
        times = _times(frame[used[0]], dayfirst)
    clock = next((name for name in clocks if name not in used), None)
    if clock and types.is_datetime64_any_dtype(times) and times.equals(times.dt.normalize()):
        times, used = times + time_of_day(frame[clock]), [*used, clock]
    counters = [name for name in time_like if _steps_by_one(frame[name])]
    others = [name for name in dict.fromkeys(dated + clocks + counters) if name not in used]
    return Timeline(times, used, others)


def first_gaps(times: pd.Series, is_first: np.ndarray) -> np.ndarray:
    """Only a weekend of Saturday and Sunday is no gap."""
    if is_first.all():
        return ~is_first
    steps = steps_of(times)
    usual = np.median(steps[~is_first])
    if types.is_datetime64_any_dtype(times) and usual == DAY and times.dt.day_of_week.max() < 5:
        days = times.to_numpy().astype("datetime64[D]")
        steps[1:] = DAY * np.busday_count(days[:-1], days[1:])
    return np.asarray(~is_first & (steps > GAP * usual))


def _times(column: pd.Series, dayfirst: bool | None) -> pd.Series:
    """A time with a zone is in UTC, unless the column is typed and always at midnight."""
    if types.is_numeric_dtype(column):
        packed = _packed(column)
        return column.astype(float) if packed is None else packed
    if isinstance(column.dtype, pd.DatetimeTZDtype) and not column.equals(column.dt.normalize()):
        return column.dt.tz_convert(None)
    if _holds(column, DATE.match):
        return parse_dates(column, dayfirst, keeps_local_days=False)[0]
    if _holds(column, is_clock):
        seconds = time_of_day(column).dt.total_seconds()
        return seconds + DAY * (seconds.diff() < -DAY / 2).cumsum()
    return as_times(column, dayfirst)[0]


def _holds(column: pd.Series, test: Callable[[str], object]) -> bool:
    if types.is_numeric_dtype(column) or types.is_datetime64_any_dtype(column):
        return False
    sample = column.dropna().iloc[:: 1 + len(column) // 200].astype(str)
    return len(sample) > 0 and bool(np.mean([bool(test(s.strip())) for s in sample]) >= SHARE)


def _holds_dates(column: pd.Series) -> bool:
    if types.is_numeric_dtype(column):
        return _packed(column) is not None
    if types.is_datetime64_any_dtype(column) or isinstance(column.dtype, pd.PeriodDtype):
        return True
    is_named = bool(DATE_NAME.fullmatch(str(column.name)))
    return _holds(column, DATE.match) or (is_named and not _holds(column, is_clock))


def _packed(column: pd.Series) -> pd.Series | None:
    """202401 is a month only in a column that is named so, and no hour is 24."""
    values, name = column.astype(float), str(column.name)
    if values.max() < 1e6 and not (TIME_NAME.fullmatch(name) or "month" in name.lower()):
        return None
    if 1e9 < values.max() < 1e10 and (values % 100 == 24).any():
        return None
    return packed_dates(values)


def _runs_one_way(column: pd.Series) -> bool:
    if not types.is_numeric_dtype(column) or column.count() < 2:
        return False
    signs = np.sign(np.diff(column.dropna().to_numpy(dtype=float)))
    return bool(abs(signs.mean()) > SHARE or DATE_NAME.fullmatch(str(column.name)))


def _steps_by_one(column: pd.Series) -> bool:
    is_numeric = types.is_numeric_dtype(column)
    return is_numeric and bool((column.astype(float).diff().iloc[1:].abs() == 1).all())
