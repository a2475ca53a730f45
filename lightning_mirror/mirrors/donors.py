"""Resampling residuals by circular shifts: which row of the sample is the donor for which row."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ..data.design import Design
from .arrays import Storage, runs

# Shifts keep this share of a series away from no shift at all, where noise is the row's own.
SHIFT_MARGIN = 0.1
# A lone target may lie any number of steps ahead, so shifts allow for this share of a series.
UNKNOWN_HORIZON = 0.2
# In less than this share of a series, the decoys' shifts would lie too close to each other.
LEAST_RANGE = 0.4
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

    The residuals of a later window hold the recipient's target, if its past is an input. So rows
    with known times are shifted by the clock, and past both the window and the horizon.
    """

    def __init__(
        self, sample: Design, design: Design | None, n_sets: int, rng: np.random.Generator
    ) -> None:
        """``design`` is None where the recipients are the sample's own rows."""
        n_features, recipients = len(sample.feature_names), design or sample
        starts, lengths = runs(sample.series)
        longest_first = np.argsort(-lengths, kind="stable")
        self.starts, self.lengths = starts[longest_first], lengths[longest_first]
        self.donor_at = np.repeat(np.arange(len(lengths)), self.lengths)
        self.rows_before = np.cumsum(self.lengths) - self.lengths
        longest_piece = self.lengths[self.donor_at[int(LEAST_DONOR_SHARE * len(sample))]]

        starts, lengths = runs(recipients.series)
        recipient = np.repeat(np.arange(len(starts)), lengths)
        self.position = np.arange(len(recipient)) - starts[recipient]
        self.piece = np.cumsum(self.position % longest_piece == 0) - 1
        firsts, sizes = runs(self.piece)
        self.sizes = sizes
        self.n_eligible = np.searchsorted(-self.lengths, -SHORTEST_DONOR * sizes, "right")
        self.eligible_rows = np.cumsum(self.lengths)[self.n_eligible - 1]
        # Among few series, leaving its own out would tilt the levels that a series can receive.
        avoids_itself = (self.n_eligible > n_sets) & (design is None)
        self.avoided = np.full(len(sizes), -1)
        self.avoided[avoids_itself] = np.argsort(longest_first)[recipient[firsts[avoids_itself]]]
        # Later pieces of a long series would otherwise repeat the noise of the first.
        self.phase = np.where(self.position[firsts] > 0, rng.random(len(sizes)), 0)

        # The affine map (a i + b) mod n, for a coprime to n, permutes n pieces with no table.
        shape, n_pieces = (n_sets, n_features), len(sizes)
        self.shuffled = rng.permutation(n_pieces)
        coprimes = np.flatnonzero(np.gcd(np.arange(n_pieces), n_pieces) == 1)
        self.multiplier, self.increment = rng.choice(coprimes, shape), n_pieces * rng.random(shape)
        self.clock: _Clock | None = None
        if sample.times is not None and recipients.times is not None:
            self.clock = _Clock(sample, recipients.times)
            self.position = recipients.times // sample.stride
        low, high = SHIFT_MARGIN, 1 - SHIFT_MARGIN
        if sample.times is not None and not is_too_short(sample):
            low, high = _safe_shares(sample)
        self.fraction = low + (high - low) * _spread_shifts(n_sets, n_features, rng) / n_sets
        # The sample's common noise is shifted already, and a second shift could undo the first.
        self.n_unshifted = int(design is not None and self.clock is not None)
        self.fraction[: self.n_unshifted] = 0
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
        place = (position + offset) % length
        if self.clock is not None:
            shifted = (part[:, self.n_unshifted :] for part in (place, start, length))
            self.clock.move_clear_(rows.numpy(), *shifted)
        return torch.from_numpy(start + place)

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
        # A donor that is long enough for several recipients gives each a stretch of its own.
        period, offset = length, (within * (length // size)).astype(int) * size
        if (clock := self.clock) is not None:
            period = np.where(2 * length < clock.length, length, clock.length)
            offset *= len(self.sizes) * length >= 2 * self.eligible_rows[pieces]
            offset -= clock.donors[start]
        offset += ((self.fraction + self.phase[pieces]) * period).astype(int)
        return np.array([start, length, offset], dtype=np.int32)


class _Clock:
    """The times of donors and recipients, counted in rows."""

    def __init__(self, sample: Design, times: np.ndarray) -> None:
        assert sample.times is not None
        self.donors, self.recipients = (
            (steps // sample.stride).astype(np.int32) for steps in (sample.times, times)
        )
        self.length = _typical_length(sample)
        self.behind, self.ahead = _overlap(sample)

    def move_clear_(
        self, rows: np.ndarray, place: np.ndarray, start: np.ndarray, length: np.ndarray
    ) -> None:
        """Series of other lengths, gaps and stretches can still bring a donor too near."""
        width = self.behind + self.ahead
        lead = self.donors[start + place] - self.recipients[rows, None, None] + self.behind
        near = np.nonzero((lead > 0) & (lead < width) & (length > 2 * width))
        place[near] = (place[near] + width) % length[near]


def _typical_length(sample: Design) -> int:
    lengths = runs(sample.series)[1]
    return int(np.median(np.repeat(lengths, lengths)))


def _overlap(sample: Design) -> tuple[int, int]:
    """The rows back to the first window clear of a row's own, and on to one past its target."""
    spans = (sample.n_steps, sample.n_steps + sample.horizon)
    return -(-spans[0] // sample.stride), -(-spans[1] // sample.stride)


def _safe_shares(sample: Design) -> tuple[float, float]:
    """The least and the greatest shift, as shares of a series."""
    behind, ahead = np.array(_overlap(sample)) / _typical_length(sample)
    return max(ahead, behind + UNKNOWN_HORIZON), 1 - max(behind, SHIFT_MARGIN)


def is_too_short(sample: Design) -> bool:
    """Whether the series leave too few shifts that keep clear of a row's target."""
    if sample.times is None or _typical_length(sample) == 1:
        return False
    low, high = _safe_shares(sample)
    return high - low < LEAST_RANGE


def _spread_shifts(n_sets: int, n_features: int, rng: np.random.Generator) -> np.ndarray:
    """(sets, features) places from 0 to the number of sets, evenly spaced.

    There may be too many to lie a window apart. So the room goes to the shifts of one feature,
    whose noise would overlap, and each has other features for its neighbours.
    """
    places = rng.random(n_features) + SHIFT_JITTER * rng.random((n_sets, n_features))
    order = places.argsort(axis=1).argsort(axis=1)
    slots = np.arange(n_sets)[:, None] + (order + rng.random()) / n_features
    return rng.permuted(slots, axis=0)
