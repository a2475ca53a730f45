"""Dates and times, as people spell them."""

from __future__ import annotations

import re
import unicodedata
import warnings

import numpy as np
import pandas as pd

from .numbers import MOSTLY
from .steps import GAP

MONTH_NAMES = (
    *("jan(?:uary)?", "feb(?:ruary)?", "mar(?:ch)?", "apr(?:il)?", "may", "june?", "july?"),
    *("aug(?:ust)?", "sep(?:t|tember)?", "oct(?:ober)?", "nov(?:ember)?", "dec(?:ember)?"),
)
MONTHS = "|".join(MONTH_NAMES)
CLOCK = r"\d{1,2}(?:[:.h]\d{2}){1,2}(?:[.,]\d+)?(?:\s*[ap]\.?m\.?)?"
TRIPLE = r"^(\d{1,4})[-/.] ?(\d{1,2})[-/.] ?(\d{1,4})\.?(?:[ T,]+(\d.*))?$"
PERIOD = r"^(\d{4})[-/ :]?([QMSHW])(\d{1,2})$"
QUARTER_FIRST = r"^(Q[1-4])[-/ ]?(\d{4})$"
EAST_ASIAN = r"^(\d{4})[年년] ?(\d{1,2})[月월](?: ?(\d{1,2})[日일])?"
DATE = re.compile(
    rf"{QUARTER_FIRST}|{EAST_ASIAN}|"
    rf"{TRIPLE}|{PERIOD}|^\d{{4}}[-/]\d{{1,2}}$|^\d{{1,2}}/\d{{4}}$|^\d{{8}}[T ]\d.*"
    rf"|^(?=.*\d{{2}})[\w ,.]*?\b(?:{MONTHS})\b[-\w ,./:+]*$|^\d+[- ]?(?:{MONTHS})[- ]?\d+.*",
    re.IGNORECASE,
)
MONTHS_IN = {"M": 1, "Q": 3, "S": 6, "H": 6}
OFFSET = r"(?<=\d)\s*(?:Z|[+-]\d{2}:?\d{2}|(?<=:\d\d)[+-]\d{2})$"
# A two-digit year is read as one of the hundred years from this one. It is fixed, and not taken
# from the clock, so that a file gives the same rows whenever it is read.
FIRST_SHORT_YEAR = 1937
DASHES = dict.fromkeys([*range(0x2010, 0x2016), 0x2212], "-")
SEPARATED_DATE = re.compile(
    rf"(?:(\d{{4}}|\d\d?) ?([\W_]) ?([0-3]?\d|{MONTHS}) ?\2 ?(\d{{4}}|\d\d?)"
    r"|(\d{4})([01]\d)([0-3]\d)(?=[-_]\d{4}))(?!\d)(.*)",
    re.IGNORECASE,
)
SEPARATED_CLOCK = re.compile(r"(?:T|[\W_]{1,3})(\d\d?)(?:([-_:. ]?)(\d\d)(?:\2(\d\d))?)?(?!\d)(.*)")


def is_date(text: str) -> bool:
    return bool(DATE.match(text.strip()))


def is_clock(text: str) -> bool:
    return bool(re.fullmatch(CLOCK, text.strip(), re.IGNORECASE))


def with_usual_separators(column: pd.Series, is_named_time: bool) -> pd.Series:
    """Rewrites a column of dates such as 2024_01_31, 31 01 2024 or 2024-01-31 18-30.

    Any other column is returned as it is. Without a whole date and a year of four digits the
    cells could be codes, so the column must then be named as a time.
    """

    def rewritten(cell: object) -> str | None:
        text = unicodedata.normalize("NFKC", str(cell)).translate(DASHES).strip()
        if is_named_time and re.fullmatch(r"\d{4}[-_ ](?:[01]?\d|[QW]\d\d?)", text):
            return f"{text[:4]}-{text[5:]}"
        if not (date := SEPARATED_DATE.fullmatch(text)):
            return None
        parts = date.group(1, 3, 4) if date[1] else date.group(5, 6, 7)
        has_year = any(re.fullmatch(r"(1[7-9]|2[01])\d\d", part) for part in parts)
        if not (has_year or (is_named_time and date[2] != ":")):
            return None
        if not (clock := SEPARATED_CLOCK.fullmatch(date[8])):
            return None if date[8] else "-".join(parts)
        return f"{'-'.join(parts)} {clock[1]}:{clock[3] or '00'}:{clock[4] or '00'}{clock[5]}"

    cells = column.dropna()
    sample = [str(cell) for cell in cells.iloc[:: 1 + len(cells) // 20]]
    odd_clock = r"[ T]\d\d?[-_]\d\d(?:[-_]\d\d)?$|\d{4}[:_]\d\d:"
    unusual = [cell for cell in sample if not is_date(cell) or re.search(odd_clock, cell)]
    if not unusual or sum(rewritten(cell) is not None for cell in unusual) < MOSTLY * len(sample):
        return column
    return column.map({cell: rewritten(cell) or cell for cell in cells.unique()})


def in_one_span(times: pd.Series) -> pd.Series:
    """Joins two-digit years that run from 36 to 37, and so were put a century apart."""
    years = times.dt.year
    found = np.unique(years.dropna())
    if not 1 < len(found) < 100 or (found[0], found[-1] - 99) != (FIRST_SHORT_YEAR,) * 2:
        return times
    is_late = years > found[np.argmax(np.diff(found))]
    is_moved, shift = (is_late, -100) if is_late.mean() < 0.5 else (~is_late, 100)
    return times.mask(is_moved, times + pd.DateOffset(years=shift))


def period_in_name(name: str) -> str | None:
    """The year or date that a column is named after, as in "1990" or "1990 [YR1990]"."""
    if year := re.fullmatch(r"[XY]?((?:1[7-9]|2[01])\d\d)(?:\.0| \[YR\d{4}\])?", name.strip()):
        return year[1]
    return name.strip() if is_date(name) else None


def parse_dates(
    column: pd.Series, dayfirst: bool | None, keeps_local_days: bool = True
) -> tuple[pd.Series, str]:
    """The timestamps, NaT where a cell is no date, and a remark on how they were read."""
    # A panel repeats each date many times, and the work is in reading them.
    positions, found = pd.factorize(column)
    texts = pd.Series(found, name=column.name).astype("string").str.strip()
    stamps, how = _parse_distinct(_respelt(texts, keeps_local_days), dayfirst)
    return stamps.reindex(positions).set_axis(column.index), how


def _respelt(texts: pd.Series, keeps_local_days: bool) -> pd.Series:
    """Only the dates, in spellings that pandas knows."""
    texts = texts.where(texts.map(is_date, na_action="ignore").fillna(False).astype(bool))
    example = texts.dropna().iloc[0] if texts.notna().any() else ""
    if re.match(EAST_ASIAN, example):
        texts = texts.str.replace(EAST_ASIAN, lambda m: f"{m[1]}-{m[2]}-{m[3] or 1}", regex=True)
    if re.match(QUARTER_FIRST, example, re.IGNORECASE):
        texts = texts.str.upper().str.replace(QUARTER_FIRST, r"\2\1", regex=True)
    if ":" not in example:
        return texts
    if re.search(r" [A-Z]{3,4}$", example):
        # A zone's letters are ambiguous. Without them, the time is local as in any other file.
        texts = texts.str.replace(r" [A-Z]{3,4}$", "", regex=True)
    if keeps_local_days and re.search(OFFSET, example):
        # Days are local, so one row a day keeps its date. Anything finer is in UTC.
        local = texts.str.replace(re.compile(OFFSET), "", regex=True)
        if local.str.extract(r"(\d{1,2}:\d\d.*)$")[0].nunique() == 1:
            return local
    return texts


def _parse_distinct(texts: pd.Series, dayfirst: bool | None) -> tuple[pd.Series, str]:
    is_midnight = texts.str.contains(r"[ T]24:00(?::00)?$").fillna(False).astype(bool)
    if is_midnight.any():
        stamps, how = _parse_distinct(
            texts.str.replace(r"24(:00(:00)?)$", _zero, regex=True), dayfirst
        )
        return stamps + pd.to_timedelta(is_midnight.astype(int), unit="D"), how
    name = str(texts.name)
    if texts.str.match(r"\d{4}-\d\d-\d\d(?:[ T]\d\d:|$)").fillna(True).all():
        return _timestamps(texts), ""
    parts = texts.str.extract(TRIPLE)
    if parts[0].notna().sum() == texts.notna().sum():
        return _parse_triples(name, texts, parts, dayfirst)
    if (parts[0].str.len() < 4).any():
        raise ValueError(
            f"The column {name!r} mixes spellings of dates, such as "
            f"{texts[parts[0].notna()].iloc[0]!r} and {texts[parts[0].isna()].dropna().iloc[0]!r}."
            " Save it with one."
        )
    periods = texts.str.upper().str.extract(PERIOD)
    if periods[1].eq("W").any():
        weeks = periods[0] + "-" + periods[2].str.zfill(2) + "-1"
        return pd.to_datetime(weeks, format="%G-%V-%u", errors="coerce"), ""
    if periods[0].notna().any():
        months = periods[1].map(MONTHS_IN).astype(float)
        first = (pd.to_numeric(periods[2]) - 1) * months + 1
        month = first.astype("Int64").astype("string")
        texts = periods[0] + "-" + month.str.zfill(2)
    # "Jan-59" names a month, which would otherwise be read as a day.
    texts = texts.str.replace(r"^([A-Za-z]+)[- ](\d{2})$", r"1 \1 \2", regex=True)
    return _with_century(_timestamps(texts), ~texts.str.contains(r"\d{4}")), ""


def _timestamps(texts: pd.Series) -> pd.Series:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        stamps = pd.to_datetime(texts, format="ISO8601", errors="coerce", utc=True)
        if (stamps.isna() & texts.notna()).any():
            stamps = pd.to_datetime(texts, format="mixed", errors="coerce", utc=True)
    return stamps.dt.tz_localize(None)


def _with_century(stamps: pd.Series, is_short: pd.Series) -> pd.Series:
    """Undoes the century that the parser chose for two-digit years, which depends on the clock."""
    years = stamps.dt.year.where(is_short.fillna(False) & (stamps.dt.year >= 1900))
    shifts = FIRST_SHORT_YEAR + (years - FIRST_SHORT_YEAR) % 100 - years
    for shift in set(shifts.dropna()) - {0}:
        stamps = stamps.mask(shifts == shift, stamps + pd.DateOffset(years=int(shift)))
    return stamps


def _parse_triples(
    name: str, texts: pd.Series, parts: pd.DataFrame, dayfirst: bool | None
) -> tuple[pd.Series, str]:
    clock = parts[3].str.replace(r"^(\d{1,2})[.h](\d{2})(?:\.(\d{2}))?", _colons, regex=True)
    clock = (" " + clock).fillna("")

    def read(year: int, month: int, day: int) -> pd.Series:
        is_short = parts[year].str.len() <= 2
        years = parts[year].mask(is_short.fillna(False), "20" + parts[year].str.zfill(2))
        iso = years + "-" + parts[month].str.zfill(2) + "-" + parts[day].str.zfill(2)
        is_valid = pd.to_datetime(iso, format="%Y-%m-%d", errors="coerce").notna()
        return _with_century(_timestamps((iso + clock).where(is_valid)), is_short)

    if (parts[0].str.len() == 4).any():
        return read(0, 1, 2), ""
    orders = {"day first": (2, 1, 0), "month first": (2, 0, 1), "year first": (0, 1, 2)}
    if dayfirst is not None:
        order = "day first" if dayfirst else "month first"
        return read(*orders[order]), order
    if (parts[2].str.len() == 4).any():
        del orders["year first"]
    readings = {order: read(*places) for order, places in orders.items()}
    most = max(stamps.notna().sum() for stamps in readings.values())
    valid = {order: stamps for order, stamps in readings.items() if stamps.notna().sum() == most}
    if len(valid) > 1:
        # 1/2/2024 is settled if only one reading gives evenly spaced rows.
        uneven = {order: _uneven_share(stamps) for order, stamps in valid.items()}
        best, second = sorted(uneven, key=uneven.__getitem__)[:2]
        if uneven[best] * 4 >= uneven[second] and not valid[best].equals(valid[second]):
            # Or if under only one the rows run on through midnight.
            unbroken = [order for order, stamps in valid.items() if _passes_midnight(stamps)]
            if len(unbroken) != 1:
                raise ValueError(
                    f"Dates such as {texts.dropna().iloc[-1]!r} in the column {name!r} could be "
                    f"{best} or {second}. Say which, with dayfirst (--dayfirst or --no-dayfirst)."
                )
            best = unbroken[0]
        valid = {best: valid[best]}
    order, stamps = valid.popitem()
    return stamps, order


def _zero(match: re.Match[str]) -> str:
    return f"00{match[1]}" if match.string[match.start() - 1] in " T" else match[0]


def _colons(match: re.Match[str]) -> str:
    return ":".join(part for part in match.groups() if part)


def _uneven_share(stamps: pd.Series) -> float:
    """How far the rows are from evenly spaced, as the share of their span that lies in gaps."""
    steps = np.abs(np.diff(stamps.dropna().dt.normalize().unique().to_numpy()).astype(float))
    return float(steps[steps > GAP * np.median(steps)].sum() / steps.sum()) if len(steps) else 0.0


def _passes_midnight(stamps: pd.Series) -> bool:
    """Whether rows that are less than a day apart go on into another date without a gap."""
    times = np.unique(stamps.dropna().to_numpy())
    steps, is_new_day = np.diff(times), np.diff(times.astype("datetime64[D]")).astype(bool)
    if is_new_day.all():
        return False
    return bool((steps[is_new_day] <= GAP * np.median(steps[~is_new_day])).any())
