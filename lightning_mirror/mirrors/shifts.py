"""Which row of the fitted sample lends its noise to which row, feature by feature."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from .layout import Layout
from .tuning import V1


def runs(series: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first row and the length of each run of equal labels."""
    starts = np.flatnonzero(np.diff(series, prepend=series[0] - 1))
    return starts, np.diff(starts, append=len(series))


class Shifts:
    """Circular shifts in time, one for each feature and each of ``n_sets`` sets of noise.

    With one series, the offsets are spread evenly, in random order, and keep clear of zero.
    In a panel, a series takes a feature's noise from one other series, in that series' own
    order, so that no shift runs over the end of one series into the next. A series much longer
    than the lenders is served in pieces.
    """

    def __init__(
        self,
        lender_series: np.ndarray,
        series: np.ndarray,
        n_features: int,
        n_sets: int,
        rng: np.random.Generator,
    ) -> None:
        lender_starts, lender_lengths = runs(lender_series)
        starts, lengths = runs(series)
        position = np.arange(len(series)) - np.repeat(starts, lengths)
        piece = np.cumsum(position % lender_lengths.max() == 0) - 1
        self.piece, self.position = torch.as_tensor(piece), torch.as_tensor(position)

        shape = (n_sets, n_features, piece[-1] + 1)
        order = rng.permuted(np.broadcast_to(np.arange(n_features)[:, None], shape[1:]), axis=0)
        slot = (order + rng.random()) / n_features + np.arange(n_sets)[:, None, None]
        fraction = V1.SHIFT_MARGIN + (1 - 2 * V1.SHIFT_MARGIN) * slot / n_sets
        n_lenders = len(lender_starts)
        others = rng.integers(1, max(n_lenders, 2), size=shape)
        lender = (np.arange(shape[2]) + others) % n_lenders
        self.start = torch.as_tensor(lender_starts[lender], dtype=torch.int32)
        self.length = torch.as_tensor(lender_lengths[lender], dtype=torch.int32)
        self.offset = torch.as_tensor(fraction * lender_lengths[lender]).int()

    def take(self, values: Tensor, layout: Layout, rows: Tensor, noise_set: int) -> Tensor:
        """The noise of ``rows``, out of the lenders' (values, rows)."""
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
