"""Which validation windows share steps with the training windows. It never sees the target.

A model may know such a row's target by heart, and any real feature, null or not, then tells it
which row this is. Runs of steps are compared by their hashes.
"""

from __future__ import annotations

from functools import cache

import numpy as np
import pandas as pd

from ..core.seeds import random_stream
from .design import Design
from .sliding import chunks

RUN_STEPS = 4
# The runs that are taken from each validation window. Of a training window they are its two ends.
N_RUNS = 6
MAX_COLUMNS = 256
COUNTER_ROWS = 64
SIGN_STEPS = (4, 8, 16, 32)
# A kind of run proves an overlap only if at most this share of the rows match by chance.
CHANCE = 0.01


def overlaps(held: Design, training: Design) -> np.ndarray:
    """For each row of ``held``, whether some of its steps lie in a training window.

    All columns are compared together, each by itself (a panel's series may share only some), and
    by the signs of their changes (each window may have been scaled by itself).
    """
    length, every = min(RUN_STEPS, max(1, held.n_steps - 1)), slice(None)
    found = [_matches(held, training, length, every)]
    for column in np.flatnonzero(~_is_counter(training))[: MAX_COLUMNS * (length > 1)]:
        found.append(_matches(held, training, length, slice(column, column + 1)))
    for steps in (steps for steps in SIGN_STEPS if steps < held.n_steps - 1):
        found.append(_matches(held, training, steps, every, by_sign=True))
        if found[-1][1] <= CHANCE:
            break
    sure = [is_match for is_match, chance in found if chance <= CHANCE]
    return np.any([np.zeros(len(held), bool), *sure], axis=0)


def _is_counter(design: Design) -> np.ndarray:
    """Columns that rise in a straight line. A position starts afresh in each series and split."""
    rows = np.linspace(0, len(design) - 1, COUNTER_ROWS).astype(int)
    changes = np.diff(design.windows[design.rows[rows]].astype(float), axis=1)
    if changes.shape[1] < 2:
        return np.zeros(len(design.columns), bool)
    usual = np.median(changes, axis=(0, 1))
    return np.asarray((np.abs(changes - usual) < 0.01 * np.abs(usual)).mean(axis=(0, 1)) > 0.5)


def _matches(
    held: Design, training: Design, length: int, columns: slice, by_sign: bool = False
) -> tuple[np.ndarray, float]:
    """The rows that match, and the share that would by chance."""
    last = held.n_steps - length - by_sign

    def keys(design: Design, count: int, direction: int = 1) -> np.ndarray:
        starts = np.linspace(0, last, count).astype(int)
        runs = [design.windows[:, at : at + length + by_sign, columns] for at in starts]
        return np.array([_hashes(run[:, ::direction], design.rows, by_sign) for run in runs])

    ends = keys(training, 2)
    known = pd.Index(np.unique(ends))

    def is_known(found: np.ndarray) -> np.ndarray:
        return np.asarray((known.get_indexer(found.ravel()) >= 0).reshape(found.shape).any(axis=0))

    # Calendars and rare events repeat without any overlap, and so recur within a training series.
    in_series = ends[1] + training.series.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    chance = 1 - len(np.unique(in_series)) / len(in_series)
    if length + by_sign > 1:
        # No run overlaps one that is read backwards.
        chance = max(chance, is_known(keys(held, N_RUNS, -1)).mean())
    return is_known(keys(held, N_RUNS)), float(chance)


def _hashes(runs: np.ndarray, rows: np.ndarray, by_sign: bool) -> np.ndarray:
    hashes = []
    for chunk in chunks(runs, rows):
        values = np.sign(np.diff(chunk.astype(float), axis=1)) if by_sign else chunk
        # Adding zero makes -0 the same as 0.
        bits = (values.astype(np.float32) + np.float32(0)).view(np.uint32).reshape(len(chunk), -1)
        hashes.append((bits ^ (bits >> 16)) @ _weights(bits.shape[1]))
    return np.concatenate(hashes)


@cache
def _weights(count: int) -> np.ndarray:
    return random_stream(0, "overlap").integers(2**64, size=count, dtype=np.uint64)
