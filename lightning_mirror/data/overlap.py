"""Which validation windows share steps with the training windows. It never sees the target.

A model may know such a row's target by heart, and any real feature, null or not, then tells it
which row this is. Runs of steps are compared by their hashes.
"""

from __future__ import annotations

import numpy as np

from ..core.seeds import random_stream
from .design import Design
from .sliding import chunks

RUN_STEPS = 4
SIGN_STEPS = (4, 8, 16, 32)
# A kind of run proves an overlap only if at most this share of the rows match by chance.
CHANCE = 0.01


def overlaps(held: Design, training: Design) -> np.ndarray:
    """For each row of ``held``, whether its oldest or newest steps lie in a training window.

    All columns are compared together, each by itself (a panel's series may share only some), and
    by the signs of their changes (each window may have been scaled by itself).
    """
    n_steps, n_columns = held.n_steps, len(held.columns)
    length = min(RUN_STEPS, max(1, n_steps - 1))
    together = _matches(held, training, length, np.arange(n_columns))
    if n_steps == 1:
        return together[0] if _is_distinct(training) else np.zeros(len(held), bool)
    found = [together]
    if length > 1:
        found += [_matches(held, training, length, np.array([c])) for c in range(n_columns)]
    for steps in (steps for steps in SIGN_STEPS if steps < n_steps - 1):
        found.append(_matches(held, training, steps, np.arange(n_columns), by_sign=True))
        if found[-1][1] <= CHANCE:
            break
    sure = [is_match for is_match, chance in found if chance <= CHANCE]
    return np.any([np.zeros(len(held), bool), *sure], axis=0)


def _matches(
    held: Design, training: Design, length: int, columns: np.ndarray, by_sign: bool = False
) -> tuple[np.ndarray, float]:
    """The rows that match, and the share that would by chance."""
    known = np.unique(_keys(training, length, columns, by_sign))
    is_match = np.isin(_keys(held, length, columns, by_sign), known).any(axis=1)
    if length == 1:
        return is_match, float(not _is_distinct(training))
    # No run overlaps one that is read backwards. Calendars and rare events repeat without any
    # overlap, so what recurs in training counts as chance too.
    backwards = np.isin(_keys(held, length, columns, by_sign, backwards=True), known).any(axis=1)
    newest = _keys(training, length, columns, by_sign)[:, 1]
    return is_match, max(float(backwards.mean()), _recurring(newest, training.series))


def _recurring(keys: np.ndarray, series: np.ndarray) -> float:
    """The share of the rows whose run comes twice within one series."""
    pairs = keys + series.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    return 1 - len(np.unique(pairs)) / len(pairs)


def _is_distinct(training: Design) -> bool:
    keys = _keys(training, 1, np.arange(len(training.columns)), False)[:, 1]
    return _recurring(keys, np.zeros(len(keys))) <= CHANCE


def _keys(
    design: Design, length: int, columns: np.ndarray, by_sign: bool, backwards: bool = False
) -> np.ndarray:
    """(rows, 2): hashes of each window's oldest run, and of its newest."""
    weights = random_stream(0, "overlap").integers(
        2**64, size=length * len(columns), dtype=np.uint64
    )
    span, keys = length + by_sign, []
    for steps in (slice(None, span), slice(-span, None)):
        runs, parts = design.windows[:, steps], []
        for chunk in chunks(runs[:, :, columns[0] : columns[-1] + 1], design.rows):
            values = chunk[:, ::-1] if backwards else chunk
            values = np.sign(np.diff(values, axis=1)) if by_sign else values
            # Adding zero makes -0 the same as 0.
            bits = (
                (values.astype(np.float32) + np.float32(0)).view(np.uint32).reshape(len(chunk), -1)
            )
            parts.append((bits ^ (bits >> 16)) @ weights)
        keys.append(np.concatenate(parts))
    return np.column_stack(keys)
