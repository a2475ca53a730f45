"""Units of measure in column names, and steps of time in words."""

from __future__ import annotations

import re

import pandas as pd

# Brackets also hold places and sources, as in "Sales (North)", so a unit has to look like one.
UNIT_SIGN = re.compile("[%\u2030\u00b0\u2103\u2109$\u20ac\u00a3\u00a5]")
SYMBOL = (
    "[GMkhdcmu\u00b5\u03bcn]?(?:m|g|s|l|L|W|Wh|VA|[Vv][Aa][Rr]|J|Pa|bar|V|A|Hz|N|mol|t|B|S|\u03a9)"
    "|K|C|F|h|d|(?i:deg(?:rees?)? ?[CFT]?|celsius|fahrenheit|kelvin|pp[mbt]v?|rpm|mph|kph|kn|knots"
    "|psia?|atm|db|in|inch(?:es)?|ft|feet|mi|miles|lbs?|cfs|lux|ha|sec|min|hr|yr|percent|pct|usd|eur"
    "|gbp|jpy|cny|chf|inr|(?:second|minute|hour|day|year|met(?:er|re)|tonne|ton|thousand|million"
    "|billion|dollar|euro)s?)"
)
FACTOR = rf"(?:{SYMBOL})(?:(?:\^|\*\*)?-?\d|[\u00b2\u00b3])?"
UNIT = re.compile(rf"{FACTOR}(?:(?: per |[/*. \u00b7]){FACTOR})*")
BRACKETED = re.compile(r"[(\[]([^()\[\]]{1,30})[)\]]\s*$")
SECONDS = {"week": 604_800, "day": 86_400, "hour": 3600, "minute": 60, "second": 1}
DAYS_A_MONTH = 365.25 / 12


def is_unit(text: str) -> bool:
    return bool(UNIT_SIGN.search(text) or UNIT.fullmatch(text.strip()))


def unit_in_name(name: str) -> str | None:
    """The "degC" of "T (degC)"."""
    found = BRACKETED.search(name)
    return found[1].strip() if found and is_unit(found[1]) else None


def counted(number: float, noun: str) -> str:
    return f"{number:,.10g} {noun}{'' if number == 1 else 's'}"


def duration(step: pd.Timedelta, n_steps: int = 1) -> str:
    """Such as "90 minutes". Steps of about a whole number of months are calendar months."""
    seconds = step.total_seconds()
    months = round(seconds / 86_400 / DAYS_A_MONTH)
    if months and abs(seconds / 86_400 - months * DAYS_A_MONTH) < 2.4:
        months *= n_steps
        return counted(months // 12, "year") if months % 12 == 0 else counted(months, "month")
    total = seconds * n_steps
    for noun, size in SECONDS.items():
        if total >= size and total % size == 0 and (noun != "week" or seconds % size == 0):
            return counted(total // size, noun)
    return counted(total, "second")
