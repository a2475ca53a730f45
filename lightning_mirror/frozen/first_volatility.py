"""How large each feature's unexplained part is in each row."""

from __future__ import annotations

import torch
from torch import Tensor

from ..mirrors.layout import Layout, product
from ..mirrors.tuning import V1


class Volatility:
    """A local scale for each feature, from the features that are volatile along with it.

    Real series are calm or stormy together, so noise that is borrowed from another time has to
    be rescaled. A feature with no such partner keeps a constant scale: scaling it by its own
    size alone would hand |x| to its decoy, and hide even effects.
    """

    def __init__(self, innovations: Tensor, layout: Layout) -> None:
        self.layout = layout
        sizes = self._sizes(innovations)
        self.typical = sizes.mean(dim=1, keepdim=True).clamp(min=1e-12)
        correlation = torch.corrcoef(sizes).reshape(len(sizes), -1).nan_to_num()
        correlation = correlation.clamp(min=0).fill_diagonal_(0)
        low, high = V1.SHARED_VOLATILITY
        share = ((correlation.amax(dim=1, keepdim=True) - low) / (high - low)).clamp(0, 1)
        weights = correlation.square().fill_diagonal_(1)
        self.weights = share * weights / weights.sum(dim=1, keepdim=True)
        self.constant = 1 - share + V1.VOLATILITY_FLOOR

    def _sizes(self, innovations: Tensor) -> Tensor:
        return torch.cat([part.abs().mean(dim=1) for part in self.layout.split(innovations)])

    def __call__(self, innovations: Tensor) -> Tensor:
        """(values, rows), the same for all values of a feature."""
        shared = product(self.weights, self._sizes(innovations) / self.typical)
        return (shared + self.constant)[self.layout.owner]
