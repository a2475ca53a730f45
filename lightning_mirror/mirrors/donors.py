"""Resampling residuals by circular shifts: which row of the sample is the donor for which row."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from .arrays import Storage, runs

# Shifts keep this share of a series away from no shift at all, where noise is the row's own.
SHIFT_MARGIN = 0.1
# A feature's shifts stray from even spacing by about this share of the space between them,
# so that they fall in step neither with another feature's nor with a season.
SHIFT_JITTER = 0.5
# A donor series has at least this share of its recipient's length, so little noise repeats.
SHORTEST_DONOR = 0.5
# Series longer than those that hold this share of the rows are cut into pieces, or a few rows
# would be the donors of all.
LEAST_DONOR_SHARE = 0.1


class Donors:
    """Circular shifts in time, one for each feature in each of ``n_sets`` sets of noise.

    A series takes a feature's noise from one series, in that series' own order, so that no shift
    runs over the end of one into the next. The donor is not much shorter than the recipient, and
    is drawn in proportion to its rows; series of equal length are permuted. All series shift
    alike, so what they have in common at one time they also have in common in the noise.
    """

    def __init__(
        self,
        donor_series: np.ndarray,
        series: np.ndarray | None,
        n_features: int,
        n_sets: int,
        rng: np.random.Generator,
    ) -> None:
        """``series`` is None where the recipients are the sample's own rows."""
        starts, lengths = runs(donor_series)
        longest_first = np.argsort(-lengths, kind="stable")
        self.starts, self.lengths = starts[longest_first], lengths[longest_first]
        self.donor_at = np.repeat(np.arange(len(lengths)), self.lengths)
        self.rows_before = np.cumsum(self.lengths) - self.lengths
        longest_piece = self.lengths[self.donor_at[int(LEAST_DONOR_SHARE * len(donor_series))]]

        starts, lengths = runs(donor_series if series is None else series)
        recipient = np.repeat(np.arange(len(starts)), lengths)
        self.position = np.arange(len(recipient)) - starts[recipient]
        self.piece = np.cumsum(self.position % longest_piece == 0) - 1
        firsts, sizes = runs(self.piece)
        self.sizes = sizes
        self.n_eligible = np.searchsorted(-self.lengths, -SHORTEST_DONOR * sizes, "right")
        self.eligible_rows = np.cumsum(self.lengths)[self.n_eligible - 1]
        # Among few series, leaving its own out would tilt the levels that a series can receive.
        avoids_itself = (self.n_eligible > n_sets) & (series is None)
        self.avoided = np.full(len(sizes), -1)
        self.avoided[avoids_itself] = np.argsort(longest_first)[recipient[firsts[avoids_itself]]]
        # Later pieces of a long series would otherwise repeat the noise of the first.
        self.phase = np.where(self.position[firsts] > 0, rng.random(len(sizes)), 0)

        # The affine map (a i + b) mod n, for a coprime to n, permutes n pieces with no table.
        shape, n_pieces = (n_sets, n_features), len(sizes)
        self.shuffled = rng.permutation(n_pieces)
        coprimes = np.flatnonzero(np.gcd(np.arange(n_pieces), n_pieces) == 1)
        self.multiplier, self.increment = rng.choice(coprimes, shape), n_pieces * rng.random(shape)
        self.fraction = _spread_shifts(n_sets, n_features, rng)
        self.table: np.ndarray | None = None
        if n_pieces * n_sets * n_features <= Storage.CHUNK_VALUES:
            self.table = self._shifts(np.arange(n_pieces))

    def __call__(self, rows: Tensor) -> Tensor:
        """The donor rows, as (rows, sets, features)."""
        pieces = self.piece[rows.numpy()]
        start, length, offset = (
            self._shifts(pieces) if self.table is None else self.table[:, pieces]
        )
        position = self.position[rows.numpy(), None, None].astype(np.int32)
        return torch.from_numpy(start + (position + offset) % length)

    def _shifts(self, pieces: np.ndarray) -> np.ndarray:
        """Each donor's first row, length and offset, as (3, pieces, sets, features)."""
        pieces = pieces[:, None, None]
        quantile = (
            (self.shuffled[pieces] * self.multiplier + self.increment) / len(self.shuffled) % 1
        )
        row = (quantile * self.eligible_rows[pieces]).astype(int)
        donor = self.donor_at[row]
        within = (row - self.rows_before[donor]) / self.lengths[donor]
        donor = (donor + (donor == self.avoided[pieces])) % self.n_eligible[pieces]
        start, length, size = self.starts[donor], self.lengths[donor], self.sizes[pieces]
        offset = ((self.fraction + self.phase[pieces]) * length).astype(int)
        # A donor that is long enough for several recipients gives each a stretch of its own.
        offset += (within * (length // size)).astype(int) * size
        return np.array([start, length, offset], dtype=np.int32)


def _spread_shifts(n_sets: int, n_features: int, rng: np.random.Generator) -> np.ndarray:
    """(sets, features) shares of a series, evenly spaced and clear of zero.

    There may be too many to lie a window apart. So the room goes to the shifts of one feature,
    whose noise would overlap, and each has other features for its neighbours.
    """
    places = rng.random(n_features) + SHIFT_JITTER * rng.random((n_sets, n_features))
    order = places.argsort(axis=1).argsort(axis=1)
    slots = np.arange(n_sets)[:, None] + (order + rng.random()) / n_features
    return SHIFT_MARGIN + (1 - 2 * SHIFT_MARGIN) * rng.permuted(slots, axis=0) / n_sets
