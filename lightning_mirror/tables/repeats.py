"""What to say about rows that share a time. Each remedy comes with what it does to the question."""

from __future__ import annotations

import numpy as np
import pandas as pd
from pandas.api import types

from ..core.arguments import quoted
from .calendars import is_calendar_name
from .notes import flags
from .panels import codes_of, telling_columns
from .reshape import VALUE_NAME
from .steps import time_in_words
from .tuning import PANEL_REPEATS


def repeats_in_words(times: pd.Series, is_repeat: pd.Series, names: list[str]) -> str:
    rows = "1 row repeats" if is_repeat.sum() == 1 else f"{is_repeat.sum()} rows repeat"
    return f"{rows} a timestamp, first {time_in_words(times[is_repeat].iloc[0])} in {quoted(names)}"


def remedy(
    features: pd.DataFrame,
    times: pd.Series,
    series: np.ndarray,
    time_names: list[str],
    targets: list[str],
) -> str:
    key = codes_of(series, times)
    is_repeat = pd.Series(key).duplicated().to_numpy()
    if features.assign(**{"\0": key}).duplicated().sum() == is_repeat.sum():
        return "They are exact copies. To keep one of each, use duplicates (--duplicates first)."
    if labels := telling_columns(features, key, targets):
        return _panel_remedy(features, labels, targets)
    if is_repeat.mean() >= PANEL_REPEATS:
        return (
            "No column tells them apart. If the rows are in order and evenly spaced, leave the "
            f"time out, so that a step is one row ({flags('ignore', time_names)}). To make a step "
            "one timestamp instead, average its rows with --duplicates mean."
        )
    cause = ""
    if types.is_datetime64_any_dtype(times):
        repeated = times[is_repeat]
        is_night = (repeated.dt.hour <= 3).all() and times.dt.hour.nunique() > 12
        if is_night and repeated.dt.month.isin([3, 4, 9, 10, 11]).all():
            cause = "A clock change for daylight saving may be the cause. "
    return (
        f"{cause}To average the rows of each timestamp, use duplicates (--duplicates mean); "
        "first or last keeps one of them."
    )


def _panel_remedy(features: pd.DataFrame, labels: list[str], targets: list[str]) -> str:
    as_panel = flags("series", labels)
    example = str(features[labels[0]].iloc[0])
    if is_long(features, labels, targets):
        return (
            f"The table is in long format, with a row for each {quoted(labels)}. If those are "
            "different quantities, name one as the target, and each becomes a column "
            f"({flags('target', [example])}). If they are one quantity at several places, name "
            f"the column as series, with {as_panel}."
        )
    if any(is_calendar_name(name) for name in labels):
        return (
            f"{quoted(labels)} tells them apart, and seems to be part of the time. If the rows "
            "are in order and evenly spaced, leave the time columns out with ignore, --ignore."
        )
    wide = flags("target", [f"{targets[0]} {example}"])
    return (
        f"The table holds a series for each {quoted(labels)}. To ask what predicts the target "
        f"within a series, name the column as series ({as_panel})."
        + (f" To predict one series from all of them, use {wide}." if len(labels) == 1 else "")
    )


def is_long(features: pd.DataFrame, labels: list[str], targets: list[str]) -> bool:
    """Whether the target is the table's one column of numbers, for whatever a row measures."""
    numbers = [n for n in features if types.is_numeric_dtype(features[n]) and n not in labels]
    return numbers == targets or bool(VALUE_NAME.fullmatch(targets[0]))
