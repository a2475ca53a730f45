"""Numbers, names, units and times as a reader would say them."""

from __future__ import annotations

import math
import re

from ..selection.findings import Curve
from ..selection.result import Selection

LARGER_UNITS = {"second": (60, "minute"), "minute": (60, "hour"), "hour": (24, "day")}
EVERYDAY_WORDS = {
    "decoy": "comparison copy",
    "decoys": "comparison copies",
    "window": "example",
    "windows": "examples",
    "control": "background input",
    "controls": "background inputs",
    "refit": "second fit",
    "refits": "second fits",
}
# Quoted names, and words with what makes them a flag or an argument.
TOKEN = re.compile(r"(?<!\w)'[^']*'(?!\w)|[\w-]+[=(]?")


def number(value: float, sign: str = "") -> str:
    """Three significant digits, with no exponent in the everyday range."""
    if not math.isfinite(value):
        return "-"
    if 999.5 <= abs(value) < 1e12:
        return f"{float(f'{value:.3g}'):{sign},.0f}"
    return f"{value:{sign}.3g}"


def amount(selection: Selection, value: float) -> str:
    """A size, with its unit if that has a name."""
    unit = selection.question.get("unit") if selection.scale == "target" else None
    return f"{number(value)} {unit}" if unit else number(value)


def shown_name(name: str) -> str:
    """A file with no header has numbers for names, which read badly in a sentence."""
    return f"column {name}" if name.isdigit() else name


def unit(selection: Selection) -> str:
    if selection.scale == "standardised":
        return f"{selection.unit} (for wrapped loaders and classes, the model's own output)"
    target = selection.question.get("target")
    if selection.scale == "target" and target and not selection.question.get("unit"):
        return f"the unit of {shown_name(target)}"
    return selection.unit


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def in_everyday_words(text: str, selection: Selection) -> str:
    """A message without the method's own terms. Names, flags and arguments stay as they are."""
    names = {word for name in selection.feature_names for word in name.split()}

    def everyday(match: re.Match[str]) -> str:
        word = match[0]
        plain = None if word in names else EVERYDAY_WORDS.get(word.lower())
        return word if plain is None else plain if word.islower() else plain.capitalize()

    return TOKEN.sub(everyday, text)


def label(feature: str, column: str) -> str:
    """A text column's label, or else the name of a group's column."""
    return column.removeprefix(f"{feature}=")


def clock(selection: Selection) -> tuple[float, str]:
    """The length of a step, and its unit."""
    count, noun = selection.question.get("step_size") or (1, "step")
    return count, noun


def origin(selection: Selection) -> str:
    """What delays are counted back from."""
    asked = selection.question
    if "cases" in asked:
        return "the end of the recording"
    if "horizon" not in asked:
        return "the latest value"
    return "the first forecast step" if asked.get("forecast_steps", 1) > 1 else "the predicted step"


def delay(selection: Selection, name: str, nearest: int, furthest: int) -> tuple[int, int]:
    """A range of a feature's lags, as steps before ``origin``. Negative means after it."""
    asked = selection.question
    offset = asked.get("horizon", 0)
    if "lag_offset" in asked:
        offset = asked["lag_offset"] - (asked.get("forecast_steps", 1) - 1)
    offsets, ahead = [offset], asked.get("known_ahead")
    if ahead:
        columns = selection.members[name] or [name]
        offsets = [0 if _column_of(column, ahead) else offset for column in columns]
    return nearest + min(offsets), furthest + max(offsets)


def _column_of(column: str, names: list[str]) -> bool:
    return any(column == name or column.startswith(f"{name}=") for name in names)


def span(selection: Selection, nearest: int, furthest: int) -> str:
    """A ``delay`` in the data's own time, such as "5 to 7 hours before"."""
    count, noun = clock(selection)
    near, far = nearest * count, furthest * count
    while noun in LARGER_UNITS and not any(end % LARGER_UNITS[noun][0] for end in (near, far)):
        factor, larger = LARGER_UNITS[noun]
        if not (near or far):
            break
        near, far, noun = near / factor, far / factor, larger

    def length(value: float) -> str:
        return f"{abs(value):g} {noun}{'s' * (abs(value) != 1)}"

    if near == far:
        return f"{length(far)} {'before' if far > 0 else 'after'}" if far else "with no delay"
    if near < 0 < far:
        return f"{length(far)} before to {length(near)} after"
    first, last = sorted((abs(near), abs(far)))
    return f"{first:g} to {length(last)} {'before' if far > 0 else 'after'}"


def located(selection: Selection) -> dict[str, str]:
    """When each selected input acts, for those that are placed more sharply than the window."""
    whole, static = ((0, selection.n_steps - 1),), selection.question.get("static", ())
    return {
        name: " and ".join(span(selection, *delay(selection, name, *ends)) for ends in ranges)
        for name, ranges in selection.lags.items()
        if ranges != whole and name not in static
    }


def when(curve: Curve, selection: Selection) -> str:
    """Which of the window's values a curve is about."""
    if selection.n_steps == 1 or curve.feature in selection.question.get("static", ()):
        return ""
    return span(selection, *delay(selection, curve.feature, curve.lag, curve.lag))
