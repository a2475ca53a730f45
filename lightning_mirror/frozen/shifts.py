"""Donor rows as recipe 1 chose them, and as recipe 2 did for the paper's mirror."""

from __future__ import annotations

from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..core.seeds import random_stream
from ..data.design import Design
from ..mirrors.arrays import runs
from ..mirrors.base import Draw
from ..mirrors.donors import SHIFT_MARGIN
from ..mirrors.layout import Layout
from ..mirrors.paper import PaperDraw, PaperMirror, Take


class Shifts:
    """Circular shifts in time, one for each feature and each of ``n_sets`` sets of noise.

    With one series, the offsets are spread evenly, in random order, and keep clear of zero.
    In a panel, a series takes a feature's noise from one other series, in that series' own
    order, so that no shift runs over the end of one series into the next. A series much longer
    than the donors is served in pieces.
    """

    def __init__(
        self,
        donor_series: np.ndarray,
        series: np.ndarray,
        n_features: int,
        n_sets: int,
        rng: np.random.Generator,
    ) -> None:
        donor_starts, donor_lengths = runs(donor_series)
        starts, lengths = runs(series)
        position = np.arange(len(series)) - np.repeat(starts, lengths)
        piece = np.cumsum(position % donor_lengths.max() == 0) - 1
        self.piece, self.position = torch.as_tensor(piece), torch.as_tensor(position)

        shape = (n_sets, n_features, piece[-1] + 1)
        order = rng.permuted(np.broadcast_to(np.arange(n_features)[:, None], shape[1:]), axis=0)
        slot = (order + rng.random()) / n_features + np.arange(n_sets)[:, None, None]
        fraction = SHIFT_MARGIN + (1 - 2 * SHIFT_MARGIN) * slot / n_sets
        n_donors = len(donor_starts)
        others = rng.integers(1, max(n_donors, 2), size=shape)
        donor = (np.arange(shape[2]) + others) % n_donors
        self.start = torch.as_tensor(donor_starts[donor], dtype=torch.int32)
        self.length = torch.as_tensor(donor_lengths[donor], dtype=torch.int32)
        self.offset = torch.as_tensor(fraction * donor_lengths[donor]).int()

    def take(self, values: Tensor, layout: Layout, rows: Tensor, noise_set: int) -> Tensor:
        """The noise of ``rows``, out of the donors' (values, rows)."""
        start, length, offset = (
            table[noise_set, layout.features][:, self.piece[rows]]
            for table in (self.start, self.length, self.offset)
        )
        source = start + (self.position[rows] + offset) % length
        sources = source.split([count for count, _ in layout.shapes])
        return layout.join(
            [
                part.gather(2, index[:, None].expand(-1, part.shape[1], -1))
                for part, index in zip(layout.split(values), sources, strict=True)
            ]
        )


def shifts_of(draw: Draw, donor_series: np.ndarray, design: Design, purpose: str) -> Shifts:
    n_sets, rng = draw.n_decoys + (draw.n_decoys > 1), random_stream(draw.seed, "shifts", purpose)
    return Shifts(donor_series, design.series, len(design.feature_names), n_sets, rng)


class _FirstPaperDraw(PaperDraw):
    def donor_series(self) -> np.ndarray:
        return self.sample.series

    def resampler(self, design: Design, purpose: str) -> Take:
        return partial(shifts_of(self, self.donor_series(), design, purpose).take, noise_set=0)


class _SecondPaperDraw(_FirstPaperDraw):
    def donor_series(self) -> np.ndarray:
        return np.zeros_like(self.sample.series)


class FirstPaperMirror(PaperMirror):
    draw_type = _FirstPaperDraw


class SecondPaperMirror(PaperMirror):
    draw_type = _SecondPaperDraw
