"""Times that are spread over several columns: year, month and day, or a date and an hour."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from .dates import FIRST_SHORT_YEAR, MONTH_NAMES
from .steps import DAY

PART_NAMES = {
    "year": "year|years|yr|yy|yyyy|y|jahr|année|annee|año|ano|anno|jaar|rok|год|年|년",
    "month": "month|mnth|mth|mon|mo|mm|m|monat|mois|mes|mês|mese|maand|месяц|月|월",
    "day": "day|dy|da|dd|d|dom|dayofmonth|tag|jour|dia|día|giorno|dag|день|日|일",
    "day of the year": "doy|yday|dayofyear|jday|julian|julianday|day",
    "quarter": "quarter|qtr|q|quartal|trimestre",
    "week": "week|wk|ww|weekofyear|woche|kw|semaine|semana",
    "hour": "hours?|hrs?|hh?|he|hourofday|hourending|hrmn|hhmm|stunde|heure|hora|ora|uur|时|時",
    "minute": "minute|minutes|min|mn|mi|mm|minuto|分",
    "second": "second|seconds|sec|ss|秒",
}
LIMITS = {
    "month": (1, 12),
    "day": (1, 31),
    "day of the year": (1, 366),
    "quarter": (1, 4),
    "week": (1, 53),
    "minute": (0, 59),
    "second": (0, 59),
}

Columns = Mapping[str, pd.Series]
"""The columns that hold whole numbers, as floats."""


def is_named(name: str, *parts: str) -> bool:
    """Whether a name, or its last word, is that of a part of a date: "Mnth", "obs_year"."""
    words = re.findall(r"[^\W\d_]+", re.sub(r"\s*[(\[].*", "", name).lower())
    pattern = "|".join(PART_NAMES[part] for part in parts or PART_NAMES)
    if len(words) == 2 and len(words[1]) > 2 and re.fullmatch(pattern, words[1]):
        return words[0] not in ("per", "of", "last", "next", "prev", "previous")
    return bool(re.fullmatch(pattern, "".join(words))) and not re.search(r"\d", name)


def is_calendar_name(name: str) -> bool:
    """As ``is_named``, but a single letter is as often a variable."""
    return is_named(name) and (len(name) > 1 or not name.isascii())


def month_numbers(column: pd.Series) -> pd.Series | None:
    """For a column of English month names."""
    positions, found = pd.factorize(column)
    if not 0 < len(found) <= 24:
        return None
    numbers = np.full(len(found), np.nan)
    for number, pattern in enumerate(MONTH_NAMES, start=1):
        numbers[[bool(re.fullmatch(pattern, str(name).strip(), re.I)) for name in found]] = number
    if np.isnan(numbers).mean() > 0.2:
        return None
    return pd.Series(np.append(numbers, np.nan)[positions], column.index)


def find_date(columns: Columns, is_given: bool = False) -> tuple[pd.Series, dict[str, str]] | None:
    """The dates that a year and its parts give, and which part each column is.

    A column is taken for the month, say, if it is in range, and is either named so or steps as
    a month does. ``is_given``: the user named these columns, so the range is enough.
    """
    for name in sorted(columns, key=lambda name: not is_named(name, "year")):
        years = _years(name, columns[name], is_given)
        if years is not None and (found := _rest_of_date(name, years, columns, is_given)):
            return found
    return None


def _years(name: str, column: pd.Series, is_given: bool) -> pd.Series | None:
    if _within(column, 1700, 2200):
        return column
    if (is_given or (is_named(name, "year") and is_calendar_name(name))) and _within(column, 0, 99):
        return FIRST_SHORT_YEAR + (column - FIRST_SHORT_YEAR) % 100
    return None


def _rest_of_date(
    year: str, years: pd.Series, columns: Columns, is_given: bool
) -> tuple[pd.Series, dict[str, str]] | None:
    parts = {year: "year"}
    trusts_names = is_given or is_named(year, "year")

    def take(part: str, counts: Callable[[pd.Series], bool]) -> pd.Series | None:
        fitting = [n for n in columns if n not in parts and _within(columns[n], *LIMITS[part])]
        named = [n for n in fitting if trusts_names and (is_given or is_named(n, part))]
        chosen = [n for n in named if is_given or is_calendar_name(n)] or [
            n for n in fitting if counts(columns[n])
        ]
        if not chosen:
            return None
        parts[chosen[0]] = part
        return columns[chosen[0]]

    def has_days(months: pd.Series) -> bool:
        return any(_counts_days(years, months, column) for column in columns.values())

    months = take(
        "month",
        lambda c: _steps_by_one(12 * years + c, 0.95) and (c.nunique() == 12 or has_days(c)),
    )
    if months is not None:
        days = take("day", lambda c: _counts_days(years, months, c))
        return _dates(years, months, 1 if days is None else days), parts
    start = _dates(years, 1, 1)
    days = take("day of the year", lambda c: c.max() >= 365 and _steps_by_one(365 * years + c, 0.7))
    if days is not None:
        return start + pd.to_timedelta(days - 1, unit="D"), parts
    if (quarters := take("quarter", lambda c: False)) is not None:
        return _dates(years, 3 * quarters - 2, 1), parts
    if (weeks := take("week", lambda c: False)) is not None:
        return start + pd.to_timedelta(7 * (weeks - 1), unit="D"), parts
    return None


def _counts_days(years: pd.Series, months: pd.Series, days: pd.Series) -> bool:
    # Working days step by one four times in five.
    return (
        _within(days, 1, 31)
        and days.max() >= 28
        and _steps_by_one(372 * years + 31 * months + days, 0.7)
    )


def _dates(years: pd.Series, months: pd.Series | int, days: pd.Series | int) -> pd.Series:
    parts = pd.DataFrame({"year": years, "month": months, "day": days})
    return pd.to_datetime(parts, errors="coerce")


def _within(column: pd.Series, low: float, high: float) -> bool:
    return bool(column.min() >= low and column.max() <= high)


def _steps_by_one(count: pd.Series, share: float) -> bool:
    """Whether a count, where it moves, mostly moves by one, and the same way."""
    steps = np.diff(count.dropna().to_numpy())
    steps = steps[steps != 0]
    return len(steps) > 0 and max(np.mean(steps == 1), np.mean(steps == -1)) >= share


def find_time_of_day(
    times: pd.Series, columns: Columns, series: np.ndarray, is_given: bool = False
) -> tuple[pd.Series, dict[str, str]]:
    """Adds hours, minutes and seconds from other columns, for as long as times repeat."""
    parts: dict[str, str] = {}

    def n_distinct(stamps: pd.Series) -> int:
        return int((~pd.DataFrame({"series": series, "time": stamps}).duplicated()).sum())

    for part, size, coarser in (("hour", 3600, "D"), ("minute", 60, "h"), ("second", 1, "min")):
        if (before := n_distinct(times)) == len(times):
            break
        if not times.dt.floor(coarser).equals(times):
            continue
        for name in sorted(columns, key=lambda name: not is_named(name, part)):
            is_known = is_given or (is_named(name, part) and is_calendar_name(name))
            if part == "hour":
                seconds = _seconds_of_day(name, columns[name], is_known)
            else:
                seconds = size * columns[name] if _within(columns[name], *LIMITS[part]) else None
            if name in parts or seconds is None or not (is_known or _divides_evenly(seconds, size)):
                continue
            finer = times + pd.to_timedelta(seconds, unit="s")
            # In a panel the times still repeat, but the column counts on with the rows.
            counts_on = is_known or _steps_by_one(seconds / size, 0.9)
            if n_distinct(finer) > (before if counts_on else 0.95 * len(times)):
                times, parts[name] = finer, part
                break
    return times, parts


def _divides_evenly(seconds: pd.Series, size: int) -> bool:
    """Whether minutes or seconds with no such name are the even parts of an hour or a minute."""
    values = np.sort(seconds.dropna().unique()) / size
    is_even = np.array_equal(values, np.arange(len(values)) * 60 / len(values))
    return size == 3600 or (is_even and len(values) > 1)


def _seconds_of_day(name: str, column: pd.Series, is_hour: bool) -> pd.Series | None:
    """From hours, from clock times such as 930 or 9.30, or from the numbered parts of a day."""
    values = np.sort(column.dropna().unique())
    if len(values) < 2 or values[0] < 0:
        return None
    is_whole = not (values % 1).any()
    named_as_time = is_hour or bool(re.search(r"(?i)time|zeit|period|interval|slot", name))
    steps = np.diff(values)
    covers_day = len(values) >= 4 and (steps == steps[0]).all() and len(values) * steps[0] == 24
    if is_whole and values[-1] <= 25 and (is_hour or (covers_day and values[-1] <= 24)):
        return 3600 * column
    if (
        is_whole
        and named_as_time
        and len(values) in (48, 50, 96, 100, 144, 288)
        and (steps == 1).all()
    ):
        n_parts = {50: 48, 100: 96}.get(len(values), len(values))  # A clock change adds an hour.
        return (column - values[0]) * DAY / n_parts
    if not named_as_time:
        return None
    packed = column if is_whole else (100 * column).round()
    if packed.max() <= 2400 and (packed.dropna() % 100 < 60).all() and packed.max() >= 100:
        is_half = not is_whole and set(packed.dropna() % 100) <= {0, 50}
        return 3600 * column if is_half else 3600 * (packed // 100) + 60 * (packed % 100)
    return 3600 * column if values[-1] <= 24 else None
