"""The time order of overlapping windows, from the values that they share."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..core.seeds import random_stream
from .sliding import chunks, is_sliding

# Rows are taken to be in order, or in reverse, if this share overlap their neighbour.
ORDERED_SHARE = 0.9
# Where nearly all rows overlap in memory, the rest are borders and nothing is hashed.
CONSECUTIVE_SHARE = 0.98
# An overlap proves something only while this share of the windows differ in that part.
DISTINCT_SHARE = 0.8
# An order counts as recovered if this share of the windows have found the one that follows them.
LINKED_SHARE = 0.5

FIRST = -1


@dataclass(frozen=True)
class Order:
    """``rows`` in time order, each ``advance`` steps after the one before, or FIRST in a series."""

    rows: np.ndarray
    advance: np.ndarray

    @property
    def series(self) -> np.ndarray:
        return np.cumsum(self.advance == FIRST) - 1


def recover_order(windows: np.ndarray, rows: np.ndarray) -> Order | None:
    """Of ``windows[rows]``, as positions in ``rows``. None if they do not overlap, or not clearly.

    Windows may be missing or repeated, and may come from several series. Where each was scaled
    by itself, the signs of its changes take the place of its values.
    """
    if windows.shape[1] < 2 or len(rows) < 3:
        return None
    gaps = np.diff(rows)
    overlaps = (gaps > 0) & (gaps < windows.shape[1])
    if is_sliding(windows) and overlaps.mean() >= CONSECUTIVE_SHARE:
        return Order(np.arange(len(rows)), np.append(FIRST, np.where(overlaps, gaps, FIRST)))
    order = _Overlaps(_step_keys(windows, rows, by_sign=False)).order()
    if order is None and windows.shape[1] > 2:
        order = _Overlaps(_step_keys(windows, rows, by_sign=True)).order()
    return order


def _step_keys(windows: np.ndarray, rows: np.ndarray, by_sign: bool) -> np.ndarray:
    """A hash of each step, (rows, time), from the columns that move along with the window."""
    some = windows[rows[:: 1 + len(rows) // 256]]
    is_static = (some == some[:, :1]).all(axis=(0, 1))
    is_positional = (some == some[:1]).all(axis=(0, 1))
    weights = random_stream(0, "order").integers(2**64, size=windows.shape[2], dtype=np.uint64)
    weights *= ~(is_static | is_positional)
    keys = []
    for chunk in chunks(windows, rows):
        values = np.sign(np.diff(chunk.astype(float), axis=1)) if by_sign else chunk
        # Adding zero makes -0 the same as 0.
        bits = (values.astype(np.float32) + np.float32(0)).view(np.uint32)
        keys.append(np.einsum("rtc,c->rt", bits ^ (bits >> 16), weights))
    return np.concatenate(keys)


class _Overlaps:
    """Polynomial hashes, by which any window's end can be compared with any other's start."""

    def __init__(self, keys: np.ndarray) -> None:
        self.n_rows, self.n_steps = keys.shape
        self.powers = np.cumprod(np.full(self.n_steps, 0x9E3779B97F4A7C15, dtype=np.uint64))
        self.sums = np.cumsum(keys * self.powers, axis=1)
        _, self.distinct, self.kind = np.unique(
            self.sums[:, -1], return_index=True, return_inverse=True
        )

    def ends(self, advance: int) -> tuple[np.ndarray, np.ndarray]:
        """Row b is ``advance`` steps after row a if a's tail equals b's head."""
        tails = self.sums[:, -1] - self.sums[:, advance - 1]
        return tails, self.sums[:, -1 - advance] * self.powers[advance - 1]

    def order(self) -> Order | None:
        farthest = self._farthest_advance()
        for rows in (np.arange(self.n_rows), np.arange(self.n_rows)[::-1]):
            advance = np.full(self.n_rows - 1, FIRST)
            for steps in range(max(farthest, 1), 0, -1):
                tails, heads = self.ends(steps)
                advance[tails[rows[:-1]] == heads[rows[1:]]] = steps
            if np.mean(advance != FIRST) >= ORDERED_SHARE:
                return Order(rows, np.append(FIRST, advance))
        return self._by_matching(farthest)

    def _farthest_advance(self) -> int:
        """Past this, so little of two windows overlaps that they could match by chance."""
        low, high = 0, self.n_steps - 1
        while low < high:
            middle = (low + high + 1) // 2
            n_unique = len(np.unique(self.ends(middle)[0][self.distinct]))
            if n_unique >= DISTINCT_SHARE * len(self.distinct):
                low = middle
            else:
                high = middle - 1
        return low

    def _by_matching(self, farthest: int) -> Order | None:
        """Link each distinct window to the nearest that follows it, where only one fits."""
        count = len(self.distinct)
        following, advance = np.full(count, -1), np.full(count, FIRST)
        for steps in range(1, farthest + 1):
            tails, heads = (ends[self.distinct] for ends in self.ends(steps))
            last, first = _unique(tails, following < 0), _unique(heads, advance == FIRST)
            _, a, b = np.intersect1d(tails[last], heads[first], True, return_indices=True)
            following[last[a]], advance[first[b]] = first[b], steps
        if np.mean(following >= 0) < LINKED_SHARE:
            return None
        place = np.full(count, -1)
        by_appearance, n_placed = np.argsort(self.distinct), 0
        # Starts first. Whatever is then left runs in a circle, which is cut anywhere.
        for window in (*by_appearance[advance[by_appearance] == FIRST], *by_appearance):
            if place[window] < 0:
                advance[window] = FIRST
            while window >= 0 and place[window] < 0:
                place[window], n_placed, window = n_placed, n_placed + 1, following[window]
        rows = np.argsort(place[self.kind], kind="stable")
        is_repeat = np.append(False, np.diff(self.kind[rows]) == 0)
        return Order(rows, np.where(is_repeat, 0, advance[self.kind[rows]]))


def _unique(keys: np.ndarray, is_free: np.ndarray) -> np.ndarray:
    """The free rows whose key no other free row has."""
    free = np.flatnonzero(is_free)
    _, first, counts = np.unique(keys[free], return_index=True, return_counts=True)
    return np.asarray(free[first[counts == 1]])
