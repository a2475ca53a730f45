"""Dates and times, as people spell them."""

from __future__ import annotations

import re
import warnings

import numpy as np
import pandas as pd

MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
CLOCK = r"\d{1,2}(?:[:.h]\d{2}){1,2}(?:[.,]\d+)?(?:\s*[ap]\.?m\.?)?"
TRIPLE = r"^(\d{1,4})[-/.] ?(\d{1,2})[-/.] ?(\d{1,4})\.?(?:[ T,]+(\d.*))?$"
PERIOD = r"^(\d{4})[-/ ]?([QM])(\d{1,2})$"
DATE = re.compile(
    rf"{TRIPLE}|{PERIOD}|^\d{{4}}[-/]\d{{1,2}}$|^\d{{1,2}}/\d{{4}}$|^\d{{8}}[T ]\d.*"
    rf"|^(?=.*\d{{2}})[\w ,.]*?\b(?:{MONTHS})[a-z]*\b[-\w ,./:+]*$|^\d+[- ]?(?:{MONTHS})[- ]?\d+.*",
    re.IGNORECASE,
)
GAP = 1.5


def is_date(text: str) -> bool:
    return bool(DATE.match(text.strip()))


def is_clock(text: str) -> bool:
    return bool(re.fullmatch(CLOCK, text.strip(), re.IGNORECASE))


def parse_dates(column: pd.Series, dayfirst: bool | None) -> tuple[pd.Series, str]:
    """The timestamps, NaT where a cell is no date, and a remark on how they were read."""
    texts = column.astype("string").str.strip()
    texts = texts.where(texts.map(is_date, na_action="ignore").fillna(False).astype(bool))
    parts = texts.str.extract(TRIPLE)
    if parts[0].notna().sum() == texts.notna().sum():
        return _parse_triples(str(column.name), texts, parts, dayfirst)
    if (parts[0].str.len() < 4).any():
        raise ValueError(
            f"The column {str(column.name)!r} mixes spellings of dates, such as "
            f"{texts[parts[0].notna()].iloc[0]!r} and {texts[parts[0].isna()].dropna().iloc[0]!r}."
            " Save it with one."
        )
    periods = texts.str.upper().str.extract(PERIOD)
    if periods[0].notna().any():
        number = pd.to_numeric(periods[2])
        month = number.where(periods[1] == "M", 3 * number - 2).astype("Int64").astype("string")
        texts = periods[0] + "-" + month.str.zfill(2)
    # "Jan-59" names a month, which would otherwise be read as a day.
    texts = texts.str.replace(r"^([A-Za-z]+)[- ](\d{2})$", r"1 \1 \2", regex=True)
    return _not_future(_timestamps(texts), ~texts.str.contains(r"\d{4}")), ""


def _timestamps(texts: pd.Series) -> pd.Series:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        stamps = pd.to_datetime(texts, format="ISO8601", errors="coerce", utc=True)
        if (stamps.isna() & texts.notna()).any():
            stamps = pd.to_datetime(texts, format="mixed", errors="coerce", utc=True)
    return stamps.dt.tz_localize(None)


def _not_future(stamps: pd.Series, is_short: pd.Series) -> pd.Series:
    """A two-digit year more than a decade ahead belongs to the last century."""
    is_ahead = is_short.fillna(False) & (stamps.dt.year > pd.Timestamp.now().year + 10)
    return stamps.mask(is_ahead, stamps - pd.DateOffset(years=100)) if is_ahead.any() else stamps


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
        return _not_future(_timestamps((iso + clock).where(is_valid)), is_short)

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
            raise ValueError(
                f"Dates such as {texts.dropna().iloc[-1]!r} in the column {name!r} could be "
                f"{best} or {second}. Say which, with dayfirst (--dayfirst or --no-dayfirst)."
            )
        valid = {best: valid[best]}
    order, stamps = valid.popitem()
    return stamps, order


def _colons(match: re.Match[str]) -> str:
    return ":".join(part for part in match.groups() if part)


def _uneven_share(stamps: pd.Series) -> float:
    """How far the rows are from evenly spaced, as the share of their span that lies in gaps."""
    steps = np.abs(np.diff(stamps.dropna().dt.normalize().unique().to_numpy()).astype(float))
    return float(steps[steps > GAP * np.median(steps)].sum() / steps.sum()) if len(steps) else 0.0
