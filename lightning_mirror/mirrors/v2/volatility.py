"""How large each feature's unexplained part is in each row."""

from __future__ import annotations

import torch
from torch import Tensor

from ..arrays import pieces
from ..layout import Layout
from ..tuning import V1


class Volatility:
    """A local scale for each feature, from the features that are volatile along with it.

    Real series are calm or stormy together, so noise that is borrowed from another time has to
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
        low, high = V1.SHARED_VOLATILITY
        share = ((excess.amax(dim=1, keepdim=True) - low) / (high - low)).clamp(0, 1)
        weights = correlation.square().fill_diagonal_(1)
        self.weights = share * weights / weights.sum(dim=1, keepdim=True)
        self.constant = 1 - share + V1.VOLATILITY_FLOOR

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
