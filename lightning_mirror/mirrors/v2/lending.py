"""Which row of the fitted sample lends its noise to which row, feature by feature."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ..shifts import runs
from ..tuning import V1, V2, Storage


class Lending:
    """Circular shifts in time, one for each feature in each of ``n_sets`` sets of noise.

    A series takes a feature's noise from one series, in that series' own order, so that no shift
    runs over the end of one into the next. The lender is not much shorter than the borrower, and
    is drawn in proportion to its rows; series of equal length are permuted. All series shift
    alike, so what they have in common at one time they also have in common in the noise.
    """

    def __init__(
        self,
        lender_series: np.ndarray,
        series: np.ndarray | None,
        n_features: int,
        n_sets: int,
        rng: np.random.Generator,
    ) -> None:
        """``series`` is None where the lenders themselves borrow."""
        starts, lengths = runs(lender_series)
        longest_first = np.argsort(-lengths, kind="stable")
        self.starts, self.lengths = starts[longest_first], lengths[longest_first]
        self.lender_at = np.repeat(np.arange(len(lengths)), self.lengths)
        self.rows_before = np.cumsum(self.lengths) - self.lengths
        longest_piece = self.lengths[self.lender_at[int(V2.LEAST_SUPPLY * len(lender_series))]]

        starts, lengths = runs(lender_series if series is None else series)
        borrower = np.repeat(np.arange(len(starts)), lengths)
        self.position = np.arange(len(borrower)) - starts[borrower]
        self.piece = np.cumsum(self.position % longest_piece == 0) - 1
        firsts, sizes = runs(self.piece)
        self.sizes = sizes
        self.n_eligible = np.searchsorted(-self.lengths, -V2.SHORTEST_LENDER * sizes, "right")
        self.supply = np.cumsum(self.lengths)[self.n_eligible - 1]
        # Among few series, leaving its own out would tilt the levels that a series can be lent.
        avoids_itself = (self.n_eligible > n_sets) & (series is None)
        self.avoided = np.full(len(sizes), -1)
        self.avoided[avoids_itself] = np.argsort(longest_first)[borrower[firsts[avoids_itself]]]
        # Later pieces of a long series would otherwise repeat the noise of the first.
        self.phase = np.where(self.position[firsts] > 0, rng.random(len(sizes)), 0)

        # A ticket times a stride, plus a start, permutes the pieces without a table for each.
        shape, n_pieces = (n_sets, n_features), len(sizes)
        self.ticket = rng.permutation(n_pieces)
        strides = np.flatnonzero(np.gcd(np.arange(n_pieces), n_pieces) == 1)
        self.stride, self.first = rng.choice(strides, shape), n_pieces * rng.random(shape)
        self.fraction = _spread_shifts(n_sets, n_features, rng)
        self.table: np.ndarray | None = None
        if n_pieces * n_sets * n_features <= Storage.CHUNK_VALUES:
            self.table = self._loans(np.arange(n_pieces))

    def __call__(self, rows: Tensor) -> Tensor:
        """The lending rows, as (rows, sets, features)."""
        pieces = self.piece[rows.numpy()]
        start, length, offset = self._loans(pieces) if self.table is None else self.table[:, pieces]
        position = self.position[rows.numpy(), None, None].astype(np.int32)
        return torch.from_numpy(start + (position + offset) % length)

    def _loans(self, pieces: np.ndarray) -> np.ndarray:
        """Each lender's first row, length and offset, as (3, pieces, sets, features)."""
        pieces = pieces[:, None, None]
        turn = (self.ticket[pieces] * self.stride + self.first) / len(self.ticket) % 1
        spot = (turn * self.supply[pieces]).astype(int)
        lender = self.lender_at[spot]
        depth = (spot - self.rows_before[lender]) / self.lengths[lender]
        lender = (lender + (lender == self.avoided[pieces])) % self.n_eligible[pieces]
        start, length, size = self.starts[lender], self.lengths[lender], self.sizes[pieces]
        offset = ((self.fraction + self.phase[pieces]) * length).astype(int)
        # A lender that is long enough for several borrowers gives each a stretch of its own.
        offset += (depth * (length // size)).astype(int) * size
        return np.array([start, length, offset], dtype=np.int32)


def _spread_shifts(n_sets: int, n_features: int, rng: np.random.Generator) -> np.ndarray:
    """(sets, features) shares of a series, evenly spaced and clear of zero.

    There may be too many to lie a window apart. So the room goes to the shifts of one feature,
    whose noise would overlap, and each has other features for its neighbours.
    """
    places = rng.random(n_features) + V2.SHIFT_JITTER * rng.random((n_sets, n_features))
    order = places.argsort(axis=1).argsort(axis=1)
    slots = np.arange(n_sets)[:, None] + (order + rng.random()) / n_features
    return V1.SHIFT_MARGIN + (1 - 2 * V1.SHIFT_MARGIN) * rng.permuted(slots, axis=0) / n_sets
