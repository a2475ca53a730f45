"""Finding a table's time column, and the gaps in it."""

from __future__ import annotations

import re
from collections.abc import Callable

import numpy as np
import pandas as pd
from pandas.api import types

from ..core.arguments import quoted, unknown_name
from .dates import GAP, is_clock, is_date, parse_dates

TIME_NAME = re.compile(
    r"(.*[ _])?(date|time|datetime|timestamp|datum|zeit|epoch|unix)([ _(].*)?"
    r"|t|ts|ds|day|year|step|period|index|unnamed(: | )\d+|sasdate",
    re.IGNORECASE,
)
DATE_NAME = re.compile(r"date|datetime|timestamp|datum", re.IGNORECASE)
CALENDAR = ("year", "month", "day", "hour", "minute")
MAX_FOOTER_ROWS = 5


def take_time(
    frame: pd.DataFrame, time: str | None, dayfirst: bool | None, keep: list[str], notes: list[str]
) -> tuple[pd.DataFrame, pd.Series | None]:
    """Split a frame into its features and its times. Columns in ``keep`` are never the time."""
    if time is not None and time not in frame.columns and time != frame.index.name:
        raise unknown_name("time column", time, list(frame.columns))
    index = frame.index.to_timestamp() if isinstance(frame.index, pd.PeriodIndex) else frame.index
    is_timed = isinstance(index, pd.DatetimeIndex) or _holds(index.to_series(), is_date)
    if (time is None and is_timed) or (time is not None and time not in frame.columns):
        time = str(index.name or "the index")
        frame = frame.assign(**{time: index})
    frame = frame.reset_index(drop=True)
    names = [name for name in frame.columns if name not in keep]
    dated = [name for name in names if _holds_dates(frame[name])]
    used = [time] if time is not None else dated[:1] or _numbered_time(frame, names)
    if not used:
        return frame, None

    column = frame[used[0]]
    if len(used) > 1:
        calendar = frame[used].set_axis(CALENDAR[: len(used)], axis=1)
        times, how = pd.to_datetime(pd.DataFrame({"day": 1} | dict(calendar)), errors="coerce"), ""
    else:
        times, how = _as_times(column, dayfirst)
    clocks = [name for name in names if name not in used and _holds(frame[name], is_clock)]
    if clocks and types.is_datetime64_any_dtype(times) and times.equals(times.dt.normalize()):
        times = times + _time_of_day(frame[clocks[0]])
        used.append(clocks[0])
    notes.append(f"Time is read from {quoted(used)}{f', {how}' if how else ''}; it is not tested.")
    counters = [name for name in names if _counts_rows(frame[name])]
    if others := [name for name in dict.fromkeys(dated + clocks + counters) if name not in used]:
        notes.append(f"Other dates, times and row numbers are left out: {quoted(others)}.")
    return _without_undated(frame.drop(columns=used + others), times, column, notes)


def _holds(column: pd.Series, test: Callable[[str], bool]) -> bool:
    """Whether a column is text, most of which passes the test."""
    if types.is_numeric_dtype(column) or types.is_datetime64_any_dtype(column):
        return False
    sample = column.dropna().iloc[:: 1 + len(column) // 200].astype(str)
    return len(sample) > 0 and bool(sample.map(test).mean() >= 0.8)


def _counts_rows(column: pd.Series) -> bool:
    is_named = types.is_numeric_dtype(column) and TIME_NAME.fullmatch(str(column.name))
    return bool(is_named and (column.astype(float).diff().iloc[1:].abs() == 1).all())


def _holds_dates(column: pd.Series) -> bool:
    is_typed = types.is_datetime64_any_dtype(column) or isinstance(column.dtype, pd.PeriodDtype)
    if is_typed or _holds(column, is_date):
        return True
    if DATE_NAME.fullmatch(str(column.name)) and not types.is_numeric_dtype(column):
        return not _holds(column, is_clock)
    return _packed_dates(column) is not None


def _packed_dates(column: pd.Series) -> pd.Series | None:
    """Whole numbers such as 20240131, or 202401 in a column that is named like a time."""
    values = column.dropna()
    if not types.is_numeric_dtype(column) or types.is_bool_dtype(column) or values.empty:
        return None
    digits = len(f"{values.iloc[0]:.0f}")
    is_named = TIME_NAME.fullmatch(str(column.name)) or "month" in str(column.name).lower()
    if digits not in (6, 8, 10, 12, 14) or (digits == 6 and not is_named):
        return None
    years = values // 10 ** (digits - 4)
    if (values % 1).any() or not years.between(1700, 2200).all() or values.nunique() < 3:
        return None
    texts = column.astype("Int64").astype("string")
    stamps = pd.to_datetime(texts, format="%Y%m%d%H%M%S"[: digits - 2], errors="coerce")
    return stamps if stamps.notna().sum() == len(values) else None


def _numbered_time(frame: pd.DataFrame, names: list[str]) -> list[str]:
    """Year and month columns; or a counter that is named like a time and runs one way."""
    lowered = {name.lower(): name for name in names if types.is_numeric_dtype(frame[name])}
    calendar = []
    for part in CALENDAR:
        if part not in lowered:
            break
        calendar.append(lowered[part])
    if len(calendar) > 1:
        return calendar
    for name in names:
        column = frame[name].dropna()
        if _holds(column, is_clock) and TIME_NAME.fullmatch(name):
            return [name]
        if name in lowered.values() and TIME_NAME.fullmatch(name) and len(column) > 1:
            steps = np.sign(np.diff(column.to_numpy(dtype=float)))
            if abs(steps.mean()) > 0.8 or DATE_NAME.fullmatch(name):
                return [name]
    return []


def _as_times(column: pd.Series, dayfirst: bool | None) -> tuple[pd.Series, str]:
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.to_timestamp(), ""
    if types.is_datetime64_any_dtype(column):
        if column.dt.tz is None:
            return column, ""
        # Days are local; anything finer is in UTC, where clocks do not change.
        is_daily = column.equals(column.dt.normalize())
        return (column.dt.tz_localize(None) if is_daily else column.dt.tz_convert(None)), ""
    if types.is_timedelta64_dtype(column):
        return column.dt.total_seconds(), ""
    if types.is_numeric_dtype(column):
        packed = _packed_dates(column)
        return (column.astype(float) if packed is None else packed), ""
    if _holds(column, is_clock) and not _holds(column, is_date):
        seconds = _time_of_day(column).dt.total_seconds()
        return seconds + 86_400 * (seconds.diff() < -43_200).cumsum(), "as a time of day"
    return parse_dates(column, dayfirst)


def _time_of_day(column: pd.Series) -> pd.Series:
    pattern = r"(\d+)[:.h](\d+)(?:[:.](\d+(?:\.\d+)?))?\s*([ap])?"
    parts = column.astype("string").str.lower().str.extract(pattern)
    hours, minutes, seconds = (pd.to_numeric(parts[place]).astype(float) for place in range(3))
    hours = hours.where(
        parts[3].isna(), hours % 12 + 12 * parts[3].eq("p").fillna(False).astype(int)
    )
    return pd.to_timedelta(3600 * hours + 60 * minutes + seconds.fillna(0), unit="s")


def _without_undated(
    frame: pd.DataFrame, times: pd.Series, column: pd.Series, notes: list[str]
) -> tuple[pd.DataFrame, pd.Series]:
    """A few undated rows at the end are a footer, such as totals. Any other is an error."""
    undated = np.flatnonzero(times.isna())
    if not undated.size:
        return frame, times
    if len(undated) > MAX_FOOTER_ROWS or undated[0] != len(frame) - len(undated):
        raise ValueError(
            f"The time column {str(column.name)!r} has {column.iloc[undated[0]]!r} in data row "
            f"{undated[0] + 1}, which is not a date. Mend it, name another column with time "
            "(--time), or leave it out with ignore (--ignore) to take the rows as they come."
        )
    notes.append(f"The last {len(undated)} rows have no date, and are left out.")
    return frame.iloc[: undated[0]], times.iloc[: undated[0]]


def after_gaps(times: pd.Series, is_first: np.ndarray, notes: list[str]) -> np.ndarray:
    """Marks the rows that come more than one and a half usual steps after the row before."""
    is_dated = types.is_datetime64_any_dtype(times)
    ticks = (times - times.min()).dt.total_seconds() if is_dated else times
    steps = np.diff(ticks.to_numpy(dtype=float), prepend=np.nan)
    if is_first.all():
        return np.zeros(len(times), dtype=bool)
    usual = np.median(steps[~is_first])
    if is_dated and usual == 86_400 and times.dt.day_of_week.max() < 5:
        notes.append("The rows are working days, so a weekend is not a gap.")
        days = times.to_numpy().astype("datetime64[D]")
        steps[1:] = np.busday_count(days[:-1], days[1:]) * usual
    if n_short := np.sum(~is_first & (steps * GAP < usual)):
        notes.append(
            f"{n_short} rows come sooner than the usual step. To even the steps out, use "
            "resample (--resample)."
        )
    return np.asarray(~is_first & (steps > GAP * usual))
