"""Columns that are functions of time: an hour, its sine, a weekday, a trend.

The rest of such a column fixes each of its values, so no decoy can differ from it unnoticed.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

# A calendar's next value follows from the last two in this share of changes. Gaps cause the rest.
SUCCESSOR_SHARE = 0.9
# In this share of its spells, a value lasts as long as it usually does...
REGULAR_SHARE = 0.75
# ...give or take this much, which allows for months of 28 days and for missing hours.
SPELL_TOLERANCE = 0.12
# A cycle shows in no fewer spells than this, and a steady count in no fewer than the second.
FEWEST_CYCLE_SPELLS = 8
FEWEST_COUNT_SPELLS = 3
# Values this close, as a share of the column's range, are the same value.
SAME_VALUE = 1e-4


def is_calendar(values: np.ndarray, is_first: np.ndarray) -> bool:
    """``values`` is one column, step by step. ``is_first`` marks where a series begins."""
    reach = np.ptp(values)
    if not reach:
        return False
    levels = np.round((values - values.min()) / (reach * SAME_VALUE)).astype(np.int64)
    starts = np.flatnonzero(is_first | (np.diff(values, prepend=np.nan) != 0))
    lengths = np.diff(starts, append=len(values))
    # A spell at either end of a series is cut short, and so is not judged.
    is_whole = ~is_first[starts] & ~np.append(is_first[starts[1:]], True)
    whole = np.flatnonzero(is_whole)
    if len(whole) < FEWEST_COUNT_SPELLS:
        return False
    if _is_smooth(values[starts[whole]].astype(float)):
        return _is_regular(lengths[whole], np.zeros(len(whole)))
    before, now, after = (levels[starts[whole + shift]] for shift in (-1, 0, 1))
    return _is_cyclic(before, now, after) and _is_regular(lengths[whole], now)


def _is_smooth(values: np.ndarray) -> bool:
    """A line or a sinusoid: x[t - L] + x[t + L] is the same linear function of x[t] throughout."""
    tolerance = np.ptp(values) * SAME_VALUE
    if len(values) < FEWEST_CYCLE_SPELLS:
        return bool(np.ptp(np.diff(values)) <= tolerance)
    lag = max(1, len(values) // 16)
    middle, sides = values[lag:-lag], values[2 * lag :] + values[: -2 * lag]
    half = len(middle) // 3
    run, rise = (part[half:] - part[:-half] for part in (middle, sides))
    if not run.any():
        return False
    rest = sides - np.median(rise[run != 0] / run[run != 0]) * middle
    is_regular = np.mean(np.abs(rest - np.median(rest)) <= tolerance) >= REGULAR_SHARE
    return bool(is_regular and len(np.unique(values)) >= FEWEST_CYCLE_SPELLS)


def _is_cyclic(before: np.ndarray, now: np.ndarray, after: np.ndarray) -> bool:
    """Whether, where two values have been seen in turn before, the same one follows them."""
    if len(now) < FEWEST_CYCLE_SPELLS:
        return False
    size = round(1 / SAME_VALUE) + 1
    triples, counts = np.unique((before * size + now) * size + after, return_counts=True)
    contexts = np.flatnonzero(np.diff(triples // size, prepend=-1))
    n_repeats = len(now) - len(contexts)
    n_foreseen = np.sum(np.maximum.reduceat(counts, contexts) - 1)
    return bool(3 * n_repeats >= len(now) and n_foreseen >= SUCCESSOR_SHARE * n_repeats)


def _is_regular(lengths: np.ndarray, kinds: np.ndarray) -> bool:
    usual = pd.Series(lengths).groupby(kinds).transform("median").to_numpy()
    fits = np.abs(lengths - usual) <= SPELL_TOLERANCE * usual
    return bool(min(fits.mean(), np.average(fits, weights=lengths)) >= REGULAR_SHARE)
