"""Adjusting the residuals that are resampled: for local volatility, and in short series."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ..data.design import Design
from .arrays import pieces, runs
from .layout import Layout

# Added to a scale of mean 1. Without it, decoys all but equal their features in calm rows.
VOLATILITY_FLOOR = 0.1
# Sizes that correlate below the first figure share no volatility; above the second, fully.
SHARED_VOLATILITY = (0.1, 0.3)


class Volatility:
    """A local scale for each feature, from the features that are volatile along with it.

    Real series are volatile at the same times, so noise that is taken from another time has to
    be rescaled. A feature with no such partner keeps a constant scale: rescaling would cost its
    noise memory, hand |x| to its decoy, and hide even effects.
    """

    def __init__(self, sizes: Tensor, links: Tensor, layout: Layout) -> None:
        """``sizes`` is (features, rows), and ``links`` is the innovations' correlation matrix."""
        self.typical = sizes.mean(dim=1, keepdim=True).clamp(min=1e-12)
        correlation = torch.corrcoef(sizes).reshape(len(sizes), -1).nan_to_num()
        correlation = correlation.clamp(min=0).fill_diagonal_(0)
        # Steady innovations that correlate by r have sizes that correlate by about r^2.
        squares = links.square_()
        for _ in range(2):
            squares = torch.cat([part.sum(dim=1) for part in layout.split(squares)]).T
        spread = squares.diagonal().sqrt().clamp(min=1e-12)
        excess = correlation - squares / spread / spread[:, None]
        low, high = SHARED_VOLATILITY
        share = ((excess.amax(dim=1, keepdim=True) - low) / (high - low)).clamp(0, 1)
        weights = correlation.square().fill_diagonal_(1)
        self.weights = share * weights / weights.sum(dim=1, keepdim=True)
        self.constant = 1 - share + VOLATILITY_FLOOR

    def __call__(self, sizes: Tensor) -> Tensor:
        return self.weights @ (sizes / self.typical) + self.constant


def sizes_of(innovations: Tensor, layout: Layout) -> Tensor:
    """Each feature's mean absolute innovation, as (features, rows)."""
    parts = layout.split(innovations)
    return torch.cat(
        [
            part[some].abs().mean(dim=1)
            for part in parts
            for some in pieces(len(part), part[0].numel())
        ]
    )


def simulate_(
    residuals: Tensor, layout: Layout, sample: Design, n_decoys: int, rng: np.random.Generator
) -> None:
    """Gaussian noise in place of (values, rows) of residuals, which could hold a row's target.

    It is windows of a white series, with the residuals' mean correlation between series at one
    time. Residuals are kept where they can come from other series, and those are unrelated.
    """
    assert sample.times is not None
    times, (starts, _) = sample.times - sample.times.min(), runs(sample.series)
    counts = np.bincount(times)
    n_pairs = max(1, int(counts @ (counts - 1)))
    steps = np.arange(layout.n_steps)[:, None]
    advance = np.diff(times, prepend=0).clip(0, layout.n_steps)
    advance[starts] = layout.n_steps
    own_steps = np.cumsum(advance) + steps
    for windows in layout.unflatten(residuals):
        sums = torch.zeros(layout.n_steps, len(counts)).index_add_(1, torch.tensor(times), windows)
        ratio = float(sums.square().sum() / windows.square().sum().clamp(min=1e-12))
        between = float(np.clip((ratio - 1) * len(times) / n_pairs, 0, 1))
        if len(starts) > n_decoys + 1 and between < 3 * (2 / n_pairs) ** 0.5:
            continue
        common = rng.standard_normal(len(counts) + layout.n_steps)[times + steps]
        own = rng.standard_normal(own_steps.max() + 1)[own_steps]
        windows.copy_(torch.from_numpy(between**0.5 * common + (1 - between) ** 0.5 * own))
