"""The usual step between rows, and the gaps. Regular closures and clock changes are none."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
from pandas.api import types

from .notes import Notes, counted

DAY = 86_400
SECONDS = {"week": 7 * DAY, "day": DAY, "hour": 3600, "minute": 60, "second": 1}
DAYS_A_MONTH = 365.25 / 12
# One zone for each common rule of when clocks change, in local time.
ZONES = (
    *("Europe/Berlin", "Europe/London", "Europe/Athens", "America/New_York", "Australia/Sydney"),
    *("Pacific/Auckland", "America/Sao_Paulo", "America/Santiago", "America/Mexico_City"),
    *("Asia/Jerusalem", "Africa/Cairo"),
)
COUNTED_IN = re.compile(r"(cycle|step|second|minute|hour|day|week|month|year|period)s?", re.I)
# A step this many times the usual one is a gap: above uneven months, below one missing row.
GAP = 1.5
# The longest regular closure of a large exchange (the lunar new year), in working days.
MAX_HOLIDAY_DAYS = 6
# No calendar closes on a greater share of its working days. More than that is missing data.
MAX_HOLIDAY_SHARE = 0.12
# A break between the same two times of day is a timetable's if this share of the days have it.
# In UTC, a market keeps its winter hours on a third of its nights, and a fifth are weekends.
BREAK_SHARE = 0.2
MIN_BREAKS = 4
# The share of a counter's steps that must be equal. Deleted rows make the others.
EVEN_STEPS = 0.9


@dataclass(frozen=True)
class Step:
    """A length of time; or else so many of a ``noun``."""

    length: pd.Timedelta | None = None
    noun: str = "row"
    size: float = 1

    def amount(self, n_steps: int) -> tuple[float, str]:
        """So many steps as a count and a unit, such as (90, "minute")."""
        if self.length is None:
            return n_steps * self.size, self.noun
        return _duration(self.length, n_steps)

    def times(self, n_steps: int) -> str:
        return counted(*self.amount(n_steps))


def find_gaps(
    times: pd.Series, is_first: np.ndarray, name: str, notes: Notes
) -> tuple[Step, np.ndarray]:
    """The usual step, and the rows that come over one and a half of it after the row before."""
    if is_first.all():
        return Step(), ~is_first
    steps = steps_of(times)
    usual = float(np.quantile(steps[~is_first], 0.5, method="lower"))
    if (working := _working_steps(times, is_first)) is not None:
        is_late = ~is_first & (working > 1)
        is_holiday = is_late & (working <= 1 + MAX_HOLIDAY_DAYS)
        n_closed = int((working[is_holiday] - 1).sum())
        if n_closed > MAX_HOLIDAY_SHARE * (len(times) + n_closed):
            is_holiday[:], n_closed = False, 0
        holidays = f" Nor is a holiday: {counted(n_closed, 'day')} here." if n_closed else ""
        notes.add(f"The rows are working days, so a weekend is not a gap.{holidays}")
        return Step(noun="working day"), is_late & ~is_holiday
    if types.is_datetime64_any_dtype(times):
        step = Step(pd.Timedelta(seconds=usual))
    else:
        is_yearly = name.startswith("unnamed") and times.between(1700, 2200).all()
        noun = COUNTED_IN.fullmatch("year" if is_yearly else name)
        step = Step(noun=noun[1].lower(), size=usual) if noun else Step()
    if n_short := int(np.sum(~is_first & (steps * GAP < usual))):
        is_uneven = n_short > (1 - EVEN_STEPS) * len(times)
        (notes.alert if is_uneven else notes.add)(
            f"{counted(n_short, 'row')} came sooner than the usual step of {step.times(1)}. To "
            "average the rows to even steps, use resample (--resample)."
        )
    gaps = np.asarray(~is_first & (steps > GAP * usual))
    if step.length is not None and usual < DAY / 2 and gaps.any():
        is_break = _daily_breaks(times, is_first, gaps)
        if is_break.any():
            notes.alert(
                f"The rows stop and start again at the same times on most days. These "
                f"{is_break.sum()} breaks are no gaps, so a lag can reach into the day before. To "
                "keep each window within a day, add a column of dates and name it as series."
            )
        gaps = gaps & ~is_break
    return step, gaps


def _daily_breaks(times: pd.Series, is_first: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """The gaps from a usual closing time to a usual opening time, such as a market's nights."""
    days = times.dt.normalize()
    clock, steps = (times - days).dt.total_seconds().to_numpy(), steps_of(times)
    rows = np.flatnonzero(gaps)
    n_days = np.sum(is_first | (days != days.shift()).to_numpy())
    # Only breaks within 24 hours show a timetable: whole days are also lost to faults.
    short = rows[steps[rows] < DAY]
    pairs, counts = np.unique(np.c_[clock[short - 1], clock[short]], axis=0, return_counts=True)
    closes, opens = pairs[counts >= max(MIN_BREAKS, BREAK_SHARE * n_days)].T
    dates = days.to_numpy().astype("datetime64[D]")
    is_break = np.zeros_like(gaps)
    is_break[rows] = (
        np.isin(clock[rows - 1], closes)
        & np.isin(clock[rows], opens)
        & (np.busday_count(dates[rows - 1], dates[rows]) <= 1 + MAX_HOLIDAY_DAYS)
    )
    return is_break


def are_working_days(times: pd.Series, is_first: np.ndarray) -> bool:
    return not is_first.all() and _working_steps(times, is_first) is not None


def steps_of(times: pd.Series) -> np.ndarray:
    is_dated = types.is_datetime64_any_dtype(times)
    ticks = (times - times.min()).dt.total_seconds() if is_dated else times
    return np.diff(ticks.to_numpy(dtype=float), prepend=np.nan)


def _working_steps(times: pd.Series, is_first: np.ndarray) -> np.ndarray | None:
    """Each step in working days, if the rows are daily but skip the same days of each week."""
    steps = steps_of(times)[~is_first]
    if not types.is_datetime64_any_dtype(times) or not np.median(steps) == DAY < steps.max() / GAP:
        return None
    # In UTC a local midnight moves by an hour in summer, perhaps into the day before.
    days = (times - (times.iloc[0] - times.iloc[0].normalize())).dt.round("D")
    per_weekday = np.bincount(days.dt.day_of_week, minlength=7)
    # Exchanges open on the odd Saturday.
    is_open = per_weekday > 0.1 * per_weekday.max()
    if is_open.all() or is_open.sum() < 4:
        return None
    dates = days.to_numpy().astype("datetime64[D]")
    return np.append(1, np.busday_count(dates[:-1], dates[1:], weekmask=is_open.tolist()))


def without_clock_changes(times: pd.Series, series: np.ndarray) -> tuple[pd.Series, str] | None:
    """Local times as standard time, and a note, if some zone's rules leave fewer faults.

    The rows are in the order of the file, which tells the two passes of a repeated hour apart.
    """
    if not types.is_datetime64_any_dtype(times) or len(times) < 3:
        return None
    steps = _ordered_steps(times, series)
    usual = float(np.median(steps[steps > 0])) if (steps > 0).any() else np.inf
    if usual > 3600 or not ((steps == 0) | (steps == usual + 3600)).any():
        return None
    n_skips, n_days = np.sum(steps == usual + 3600), times.dt.normalize().nunique()
    if (steps > 0).all() and n_skips >= max(MIN_BREAKS, BREAK_SHARE * n_days):
        return None  # An hour that is skipped so often is a lunch break.

    def n_faults(steps: np.ndarray) -> int:
        return int(np.sum((steps == 0) | (steps > GAP * usual)))

    rows = pd.DataFrame({"series": series, "time": times})
    is_summer = ~rows.duplicated(keep="first" if times.iloc[0] <= times.iloc[-1] else "last")
    best, fewest = None, n_faults(steps)
    # Meters label an hour by its end, so their clocks seem to change one step late.
    for late in (pd.Timedelta(0), pd.Timedelta(seconds=usual)):
        for zone in ZONES:
            local = (times - late).dt.tz_localize(
                zone, ambiguous=is_summer.to_numpy(), nonexistent="NaT"
            )
            offsets = times - late - local.dt.tz_convert(None)
            if local.isna().any() or offsets.nunique() == 1:
                continue
            standard = times - (offsets - offsets.min())
            after = _ordered_steps(standard, series)
            if n_faults(after) < fewest and (after == 0).sum() <= (steps == 0).sum():
                best, fewest = standard, n_faults(after)
    if best is None:
        return None
    order = np.lexsort((best.to_numpy(), series))
    shifts = (times - best).to_numpy()[order]
    first = times.iloc[order[np.argmax(shifts != shifts[0])]]
    return best, (
        f"The times are local, with a clock change for daylight saving on {first:%Y-%m-%d}. The "
        "hour that such a change repeats or skips is neither a duplicate nor a gap."
    )


def _ordered_steps(times: pd.Series, series: np.ndarray) -> np.ndarray:
    order = np.lexsort((times.to_numpy(), series))
    return steps_of(times.iloc[order])[1:][np.diff(series[order]) == 0]


def time_in_words(time: object) -> str:
    if isinstance(time, pd.Timestamp):
        return str(time).removesuffix(" 00:00:00")
    return f"{time:.15g}"


def _duration(step: pd.Timedelta, n_steps: int) -> tuple[float, str]:
    """Steps of about a whole number of months are calendar months."""
    seconds = step.total_seconds()
    months = round(seconds / DAY / DAYS_A_MONTH)
    if months and abs(seconds / DAY - months * DAYS_A_MONTH) < 2.4:
        months *= n_steps
        return (months // 12, "year") if months % 12 == 0 else (months, "month")
    total = seconds * n_steps
    for noun, size in SECONDS.items():
        if total >= size and total % size == 0 and (noun != "week" or seconds % size == 0):
            return int(total // size), noun
    return total, "second"
