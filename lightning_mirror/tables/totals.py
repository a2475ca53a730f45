"""Totals below a table that has no dates, whose absence would give them away."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd
from pandas.api import types

from .tuning import MAX_FOOTER_ROWS, MIN_TABLE_ROWS

SUMMARY = re.compile(r"(grand )?totals?:?|sum|summe|gesamt|average|mean|mittelwert", re.IGNORECASE)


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
