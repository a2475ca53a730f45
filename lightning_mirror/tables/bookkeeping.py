"""What a table holds besides measurements: row numbers, ids and rows of totals.

Row numbers and ids are correlated with any trend, and so would be selected.
"""

from __future__ import annotations

import re

import numpy as np
import pandas as pd
from pandas.api import types

from .panels import codes_of
from .steps import EVEN_STEPS
from .text import MIN_TABLE_ROWS
from .timeline import MAX_FOOTER_ROWS, is_time_name

ID_NAME = re.compile(r"(?i:(.*[ _.])?(id|no|nr|key|index|idx|row|record|serial)\.?)|.*[a-z]I[dD]")
SUMMARY = re.compile(r"(grand )?totals?:?|sum|summe|gesamt|average|mean|mittelwert", re.IGNORECASE)


def whole_numbers(column: pd.Series, floats_count: bool) -> np.ndarray | None:
    if not (types.is_integer_dtype(column) or (floats_count and types.is_float_dtype(column))):
        return None
    values = column.to_numpy(dtype=float, na_value=np.nan)
    with np.errstate(invalid="ignore"):
        return None if len(values) < MIN_TABLE_ROWS or (values % 1).any() else values


def is_row_number(name: str, values: np.ndarray, series: np.ndarray) -> bool:
    """For rows in order of series and time."""
    distinct = np.unique(values)
    if len(distinct) == len(values) and (_is_even(np.diff(distinct)) or ID_NAME.fullmatch(name)):
        return True
    is_first = np.diff(series, prepend=-1) != 0
    steps = np.diff(values)[~is_first[1:]]
    if len(steps) < MIN_TABLE_ROWS or not ((steps > 0).all() or (steps < 0).all()):
        return False
    # An age also rises by one a year, but from another start in each series.
    return _is_even(steps) and len(set(values[is_first])) == 1


def is_elapsed_time(column: pd.Series, series: np.ndarray) -> bool:
    """Whether fractions rise evenly, as elapsed seconds do; or, if named so, a decimal date."""
    if not types.is_float_dtype(column) or len(column) < MIN_TABLE_ROWS:
        return False
    steps = np.diff(column.to_numpy(dtype=float, na_value=np.nan))[np.diff(series) == 0]
    if not len(steps) or not (steps > 0).all():
        return False
    slack = 0.2 if is_time_name(str(column.name)) else 1e-6
    return bool(np.isclose(steps, np.median(steps), slack, 0).mean() >= EVEN_STEPS)


def is_series_id(column: pd.Series, series: np.ndarray) -> bool:
    """Whether a column is one more name, or running number, for each series of a panel."""
    n_series = series.max() + 1
    if n_series < 2 or column.nunique() != n_series or codes_of(series, column).max() >= n_series:
        return False
    if not types.is_numeric_dtype(column):
        return True
    is_running = (np.diff(np.unique(column.to_numpy(dtype=float, na_value=np.nan))) == 1).all()
    return bool((is_running and n_series > 2) or ID_NAME.fullmatch(str(column.name)))


def only_rises(values: np.ndarray) -> bool:
    """True of an id with gaps and of a running total, which cannot be told apart."""
    return bool((np.diff(values) > 0).all())


def _is_even(steps: np.ndarray) -> bool:
    return bool(np.mean(steps == np.median(steps)) >= EVEN_STEPS)


def n_total_rows(frame: pd.DataFrame) -> int:
    """How many of the last rows are labelled as a summary, or hold the sums of those above."""
    n_rows = len(frame)
    while n_rows > max(MIN_TABLE_ROWS, len(frame) - MAX_FOOTER_ROWS) and _ends_in_total(
        frame.iloc[:n_rows]
    ):
        n_rows -= 1
    return len(frame) - n_rows


def _ends_in_total(frame: pd.DataFrame) -> bool:
    is_sum = []
    for _, column in frame.items():
        last, above = column.iloc[-1], column.iloc[:-1]
        if isinstance(last, str) and SUMMARY.fullmatch(last.strip()) and not above.eq(last).any():
            return True
        if types.is_numeric_dtype(column) and pd.notna(last) and last != 0:
            is_sum.append(np.isclose(float(last), float(above.sum()), rtol=1e-4, atol=0))
    return bool(sum(is_sum) >= max(2, len(is_sum) / 2))
