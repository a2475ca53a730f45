"""Finding a table's time, in one column or in several."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from pandas.api import types

from ..core.arguments import quoted
from .calendars import find_date, find_time_of_day, is_calendar_name, is_named, month_numbers
from .dates import is_clock, is_date, parse_dates, with_usual_separators
from .notes import Notes, flags
from .numbers import MOSTLY, is_missing, is_number, is_quantity
from .steps import DAY, EVEN_STEPS

TIME_NAME = re.compile(
    r"(.*[ _])?(date|time|datetime|timestamp|datum|zeit|epoch|unix)([ _(].*)?"
    r"|t|ts|ds|day|year|step|period|index|unnamed(: | )\d+|sasdate",
    re.IGNORECASE,
)
DATE_NAME = re.compile(r"date|datetime|timestamp|datum", re.IGNORECASE)
ONLY_CLOCK = r"\d\d?\.(?:00|3[2-9]|[45]\d)\.\d\d"
# Seconds since 1970, for the years 1980 to 2100; and days since 1900, for 1950 to 2060.
UNIX_SECONDS = (3.1e8, 4.1e9)
EXCEL_DAYS = (18_000, 58_000)
# Undated rows at the end that are taken for totals and remarks.
MAX_FOOTER_ROWS = 5


@dataclass
class Timeline:
    """``times`` come from the columns ``used``. The ``others`` hold more dates and times."""

    times: pd.Series
    used: list[str]
    others: list[str] = field(default_factory=list)
    how: str = ""
    guessed: dict[str, str] = field(default_factory=dict)
    durations: list[str] = field(default_factory=list)

    def report(self, notes: Notes) -> None:
        how = f", {self.how}" if self.how else ""
        notes.add(f"Time is read from {quoted(self.used)}{how}; it is not tested.")
        for name, part in self.guessed.items():
            notes.alert(
                f"The column {name!r} counts like the {part}, and is taken for it. If it tells "
                f"series apart, name it as series ({flags('series', [name])})."
            )
        if self.durations:
            notes.alert(
                f"{quoted(self.durations)} holds times of day or durations, and is not tested. To "
                "test it, convert it to a number, such as seconds."
            )
        if self.others:
            notes.add(f"Other dates and times are left out: {quoted(self.others)}.")


def is_time_name(name: str) -> bool:
    """Whether a name is that of a time, or of a part of one."""
    is_blank = name.lower().startswith(("unnamed", "index"))
    return is_calendar_name(name) or (bool(TIME_NAME.fullmatch(name)) and not is_blank)


def with_timed_index(frame: pd.DataFrame, time: list[str]) -> tuple[pd.DataFrame, list[str]]:
    """Makes a column of an index that holds the time, and names it as the time."""
    index = frame.index.to_timestamp() if isinstance(frame.index, pd.PeriodIndex) else frame.index
    is_timed = isinstance(index, pd.DatetimeIndex) or _holds(pd.Series(list(index[:200])), is_date)
    name = str(index.name or "the index")
    if (not time and is_timed) or (time == [name] and name not in frame.columns):
        frame, time = (
            pd.concat(
                [
                    frame.drop(columns=name, errors="ignore"),
                    pd.Series(index, frame.index, name=name),
                ],
                axis=1,
            ),
            [name],
        )
    return frame.reset_index(drop=True), time


def with_usual_dates(frame: pd.DataFrame, time: list[str]) -> pd.DataFrame:
    """Rewrites dates with unusual separators. Beside other dates they may be ids, and stay."""
    rewritten: dict[str, pd.Series] = {}
    for name, column in frame.items():
        if types.is_string_dtype(column.dtype):
            dates = with_usual_separators(column, name in time or is_time_name(str(name)))
            rewritten |= {} if dates is column else {str(name): dates}
    if rewritten and any(holds_dates(frame[name]) for name in frame if name not in rewritten):
        rewritten = {n: c for n, c in rewritten.items() if n in time or holds_dates(frame[n])}
    return frame.assign(**rewritten) if rewritten else frame


def find_timeline(
    frame: pd.DataFrame,
    time: list[str],
    dayfirst: bool | None,
    series: np.ndarray,
    excluded: Sequence[str],
) -> Timeline | None:
    """The ``time`` columns if given, or else dates. Columns in ``excluded`` are not the time."""
    names = [name for name in frame.columns if name not in excluded]
    dated = [name for name in names if holds_dates(frame[name])]
    clocks = [name for name in names if name not in dated and _holds_clocks(frame[name])]
    numbers = _calendar_candidates(frame, [n for n in names if n not in dated + clocks])
    has_parts = len(time) > 1
    if has_parts:
        numbers = {name: numbers[name] for name in time if name in numbers}
    whole = {name: column for name, column in numbers.items() if not (column % 1).any()}
    varying = [name for name in dated if frame[name].nunique() > 1]
    first = (time or varying or dated or [None])[0]
    if first is not None and not (has_parts and first in numbers):
        times, how = as_times(frame[first], dayfirst)
        line = Timeline(times, [first], how=how)
    elif found := find_date(whole, has_parts):
        if not time and _lacks_the_day(found[1], numbers):
            return None
        line = Timeline(found[0], list(found[1]), guessed=_guessed_parts(found[1], numbers))
    elif time_like := [name for name in clocks if TIME_NAME.fullmatch(name) and not time]:
        line = Timeline(
            as_times(frame[time_like[0]], dayfirst)[0], time_like[:1], how="as a time of day"
        )
    elif not time:
        return None
    else:
        line = Timeline(frame[time[0]], [])
    if types.is_datetime64_any_dtype(line.times):
        _add_time_of_day(line, frame, clocks, numbers, series, has_parts)
    if unused := [name for name in time if name not in line.used]:
        raise ValueError(
            f"The time columns {quoted(time)} make no time: {quoted(unused)} did not fit. Give a "
            "date, or a year, month and day, and then any hour, minute and second."
        )
    line.guessed = {} if has_parts else line.guessed
    line.others = [name for name in dated + clocks if name not in line.used]
    line.durations = [
        n for n in clocks if n in line.others and not _repeats_time_of_day(frame[n], line.times)
    ]
    return line


def _repeats_time_of_day(clock: pd.Series, times: pd.Series) -> bool:
    """Whether a time of day only repeats the row's own, perhaps in another zone or at its end."""
    if not types.is_datetime64_any_dtype(times):
        return False
    offsets = (times - time_of_day(clock)).dt.time
    return offsets.nunique() <= 2


def numbered_timeline(
    frame: pd.DataFrame, series: np.ndarray, excluded: Sequence[str]
) -> Timeline | None:
    """A number that is named like a time, and runs one way within each series."""
    order = np.argsort(series, kind="stable")
    for name in frame.columns:
        if name in excluded or not TIME_NAME.fullmatch(name):
            continue
        if (column := _numbers_in(frame[name])) is None:
            continue
        steps = np.sign(np.diff(column.to_numpy()[order]))[np.diff(series[order]) == 0]
        steps = steps[~np.isnan(steps)]
        # The day of the month also rises on most rows, but comes back to the same values.
        n_distinct = (~pd.DataFrame({"series": series, "time": column}).duplicated()).sum()
        comes_back = len({-1, 1} & set(steps)) == 2 and n_distinct < MOSTLY * len(column)
        runs_one_way = len(steps) and abs(steps.mean()) > MOSTLY and not comes_back
        if runs_one_way or DATE_NAME.fullmatch(name):
            times, how = as_times(frame[name], None)
            return Timeline(times, [name], how=how)
    return None


def n_dated_rows(frame: pd.DataFrame, line: Timeline, notes: Notes) -> int:
    """A few undated rows at the end are a footer, such as totals. Any other is an error."""
    undated = np.flatnonzero(line.times.isna())
    if not undated.size:
        return len(frame)
    if len(undated) > MAX_FOOTER_ROWS or undated[0] != len(frame) - len(undated):
        cells = " ".join(str(frame[name].iloc[undated[0]]) for name in line.used)
        raise ValueError(
            f"The time column {quoted(line.used)} has {cells!r} in data row {undated[0] + 1}, "
            "which is not a date. Mend it, name another column with time (--time), or leave it "
            "out with ignore (--ignore) to take the rows as they come."
        )
    notes.add(f"The last {len(undated)} rows have no date, and are left out.")
    return int(undated[0])


def _add_time_of_day(
    line: Timeline,
    frame: pd.DataFrame,
    clocks: list[str],
    numbers: dict[str, pd.Series],
    series: np.ndarray,
    is_given: bool,
) -> None:
    clocks = [name for name in clocks if name not in line.used]
    if clocks and line.times.equals(line.times.dt.normalize()):
        # Sunrise is a time of day too. The row's own is named so, or at least comes first.
        clock = min(clocks, key=lambda name: not (TIME_NAME.fullmatch(name) or is_named(name)))
        if line.times.duplicated().any() or TIME_NAME.fullmatch(clock):
            line.times = line.times + time_of_day(frame[clock])
            line.used.append(clock)
        return
    free = {name: column for name, column in numbers.items() if name not in line.used}
    line.times, parts = find_time_of_day(line.times, free, series, is_given)
    line.used += parts
    line.guessed |= _guessed_parts(parts, numbers)


def _guessed_parts(parts: dict[str, str], numbers: dict[str, pd.Series]) -> dict[str, str]:
    """The parts that only their values show, where 12 or 24 numbered shops would look the same."""
    return {
        name: part
        for name, part in parts.items()
        if part in ("month", "hour")
        and not (is_named(name) or is_time_name(name) or numbers[name].min() == 0)
        and not (part == "month" and "day" in parts.values())
    }


def _lacks_the_day(parts: dict[str, str], numbers: dict[str, pd.Series]) -> bool:
    """A year, a month and an hour do not make a time."""
    has_hours = any(is_named(name, "hour") and is_calendar_name(name) for name in numbers)
    is_monthly = not any(part.startswith("day") for part in parts.values())
    return (
        has_hours
        and is_monthly
        and bool(pd.DataFrame({n: numbers[n] for n in parts}).duplicated().any())
    )


def _calendar_candidates(frame: pd.DataFrame, names: list[str]) -> dict[str, pd.Series]:
    """The columns of small numbers that have no holes, but perhaps in a footer."""
    candidates = {}
    for name in names:
        column = frame[name]
        is_fraction = (
            types.is_float_dtype(column)
            and (column.to_numpy(dtype=float, na_value=np.nan)[:50] % 1 > 0).any()
        )
        if is_fraction and not (is_named(name) or TIME_NAME.fullmatch(name)):
            continue
        values = _numbers_in(column)
        values = month_numbers(column) if values is None else values
        if values is None:
            continue
        body = values.to_numpy()[:-MAX_FOOTER_ROWS]
        if ((body >= 0) & (body <= 2400)).all():
            candidates[name] = values
    return candidates


def _numbers_in(column: pd.Series) -> pd.Series | None:
    """As floats, also where a word such as "Total" has made the column text."""
    if types.is_bool_dtype(column):
        return None
    if types.is_numeric_dtype(column):
        return pd.Series(
            column.to_numpy(dtype=float, na_value=np.nan), column.index, name=column.name
        )
    if not _holds(column, is_number):
        return None
    numbers = pd.to_numeric(column.astype(object), errors="coerce").astype(float)
    return numbers if numbers.notna().sum() >= MOSTLY * column.notna().sum() else None


def _holds(column: pd.Series, test: Callable[[str], bool]) -> bool:
    """Whether a column is text, most of which passes the test."""
    if types.is_numeric_dtype(column) or types.is_datetime64_any_dtype(column):
        return False
    cells = column.dropna()
    sample = [str(cell).strip() for cell in cells.iloc[:: 1 + len(cells) // 200]]
    sample = [cell for cell in sample if not is_missing(cell)]
    return len(sample) > 0 and sum(map(test, sample)) >= MOSTLY * len(sample)


def _holds_clocks(column: pd.Series) -> bool:
    """Numbers come first: 12.50 is a time of day only in a column that is named as one."""
    return _holds(column, lambda cell: is_clock(cell) and not is_number(cell))


def holds_dates(column: pd.Series) -> bool:
    is_typed = types.is_datetime64_any_dtype(column) or isinstance(column.dtype, pd.PeriodDtype)
    if is_typed:
        return True
    if _holds(column, is_date):
        # 10.03.21 may be a date or a time of day, but no date has 00 or 45 in the middle.
        return not column.iloc[:200].astype(str).str.fullmatch(ONLY_CLOCK).any()
    if (numbers := _numbers_in(column)) is not None:
        return packed_dates(numbers) is not None
    is_named_date = DATE_NAME.fullmatch(str(column.name)) and not types.is_numeric_dtype(column)
    return bool(is_named_date) and not (_holds_clocks(column) or _holds(column, is_quantity))


def packed_dates(column: pd.Series) -> pd.Series | None:
    """Whole numbers such as 20240131; or 202401, if named like a time or counting months."""
    values = column.dropna()
    digits = len(f"{values.iloc[0]:.0f}") if len(values) else 0
    if digits not in (6, 8, 10, 12, 14):
        return None
    years = values // 10 ** (digits - 4)
    if (values % 1).any() or not years.between(1700, 2200).all() or values.nunique() < 3:
        return None
    name = str(column.name)
    named_as_time = TIME_NAME.fullmatch(name) or re.search("(?i)month|yyyymm", name)
    if digits == 6 and not named_as_time and values.diff().abs().isin([1, 89]).mean() < EVEN_STEPS:
        return None
    # Some stations count the hours from 1 to 24.
    hours = column % 100 if digits == 10 else 0 * column
    texts = (column - hours).astype("Int64").astype("string")
    stamps = pd.to_datetime(texts, format="%Y%m%d%H%M%S"[: digits - 2], errors="coerce")
    if stamps.notna().sum() < len(values) or hours.max() > 24:
        return None
    return stamps + pd.to_timedelta(hours, unit="h")


def as_times(column: pd.Series, dayfirst: bool | None) -> tuple[pd.Series, str]:
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.to_timestamp(), ""
    if types.is_datetime64_any_dtype(column):
        if column.dt.tz is None:
            return column, ""
        # Days are local; anything finer is in UTC, where clocks do not change.
        local = column.dt.tz_localize(None)
        is_daily = (local - local.dt.normalize()).nunique() == 1
        return (local if is_daily else column.dt.tz_convert(None)), ""
    if types.is_timedelta64_dtype(column):
        return column.dt.total_seconds(), ""
    if (numbers := _numbers_in(column)) is not None:
        return _numbered_times(numbers)
    if _holds_clocks(column) and not _holds(column, is_date):
        seconds = time_of_day(column).dt.total_seconds()
        return seconds + DAY * (seconds.diff() < -DAY / 2).cumsum(), "as a time of day"
    if _holds(column, is_quantity) and not _holds(column, is_date):
        digits = column.astype("string").str.extract(r"(-?\d+(?:[.,]\d+)?)")[0]
        return pd.to_numeric(digits.str.replace(",", ".")).astype(float), ""
    return parse_dates(column, dayfirst)


def _numbered_times(numbers: pd.Series) -> tuple[pd.Series, str]:
    if (packed := packed_dates(numbers)) is not None:
        return packed, ""
    low, high = numbers.min(), numbers.max()
    for unit, scale in (("s", 1), ("ms", 1e3), ("us", 1e6), ("ns", 1e9)):
        if UNIX_SECONDS[0] < low / scale and high / scale < UNIX_SECONDS[1]:
            return pd.to_datetime(numbers, unit=unit), "as Unix time"
    if "date" in str(numbers.name).lower() and EXCEL_DAYS[0] < low and high < EXCEL_DAYS[1]:
        days = pd.to_datetime(numbers, unit="D", origin="1899-12-30")
        return days.dt.round("s"), "as a spreadsheet's day numbers"
    return numbers, ""


def time_of_day(column: pd.Series) -> pd.Series:
    pattern = r"(\d+)[:.h](\d+)(?:[:.](\d+(?:\.\d+)?))?\s*([ap])?"
    parts = column.astype("string").str.lower().str.extract(pattern)
    hours, minutes, seconds = (pd.to_numeric(parts[place]).astype(float) for place in range(3))
    hours = hours.where(
        parts[3].isna(), hours % 12 + 12 * parts[3].eq("p").fillna(False).astype(int)
    )
    return pd.to_timedelta(3600 * hours + 60 * minutes + seconds.fillna(0), unit="s")
