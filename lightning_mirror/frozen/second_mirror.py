"""The matched mirror of recipe 2, as its differences from today's. Recipe 1 had its ties too."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..mirrors.layout import Layout
from ..mirrors.marginals import SAME_SCORE
from ..mirrors.matched import MatchedMirror
from ..mirrors.part import Part

# Rounding a decoy to 0 or 1 adds noise of its own, so such a column is given less beforehand.
TWO_VALUED_NOISE = 0.9
# The share of rows on the commonest value, from which ties start to count and count fully,
# and the rows on which that value is sought.
TIED_SHARE = (0.2, 0.5)
COMMONEST_ROWS = 200
# A tied feature's noise is blended with that of rows up to LINGERING_REACH away, by this
# weight a row. It applies in full from an autocorrelation of FULL_MEMORY.
LINGERING = 0.5
LINGERING_REACH = 2
FULL_MEMORY = 0.5


class SecondMatchedMirror(MatchedMirror):
    @staticmethod
    def series_levels(means: np.ndarray, *_: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Static decoys followed the means over all of a series' rows."""
        return means, np.zeros((means.shape[1],) * 2)

    def _part(self, *fitted: Any) -> Part:
        return _PartWithTies(self.sample.series, *fitted)


class _PartWithTies(Part):
    """Columns that take few values, or mostly one, had smaller and smoother noise."""

    def __init__(self, series: np.ndarray, layout: Layout, scores: Tensor, *fitted: Any) -> None:
        self._series, self._scores = series, scores
        super().__init__(layout, scores, *fitted)
        shares = layout.split(noise_share(self._values(scores)))
        self.colour = [share * block for share, block in zip(shares, self.colour, strict=True)]
        del self._scores

    def _unscaled_(self, innovations: Tensor, scale: Tensor) -> Tensor:
        residuals, values = super()._unscaled_(innovations, scale), self._values(self._scores)
        sizes, n_steps = self.layout.owner.bincount().tolist(), self.layout.n_steps
        for noise, own in zip(residuals.split(sizes), values.split(sizes), strict=True):
            alone = Layout({0: np.arange(len(own) // n_steps)}, n_steps)
            noise.copy_(lingering(noise, own, alone, self._series))
        return residuals


def noise_share(values: Tensor) -> Tensor:
    """A factor on the noise of each of (values, rows)."""
    low, high = values.aminmax(dim=1, keepdim=True)
    is_two_valued = (torch.minimum(values - low, high - values) < SAME_SCORE).all(1, keepdim=True)
    return torch.where(is_two_valued, TWO_VALUED_NOISE, 1.0)


def lingering(residuals: Tensor, values: Tensor, layout: Layout, series: np.ndarray) -> Tensor:
    """The residuals of tied features, blended with those of nearby rows of the same series.

    Each window of a decoy is rounded by itself, so it flickers from row to row where a real
    state persists. It would then fit autocorrelated noise less well than a null feature does.
    Rows that are independent to begin with stay so.
    """
    low, high = TIED_SHARE
    commonest = (
        values[:, :: max(1, values.shape[1] // COMMONEST_ROWS)].mode(dim=1, keepdim=True).values
    )
    tied = (((values == commonest).float().mean(dim=1) - low) / (high - low)).clamp(0, 1)
    if not tied.any():
        return residuals
    sums = values.unflatten(0, (-1, layout.n_steps)).sum(dim=1)
    sums -= sums.mean(dim=1, keepdim=True)
    memory = (sums[:, 1:] * sums[:, :-1]).sum(dim=1) / sums.square().sum(dim=1).clamp(min=1e-12)
    tied *= (memory / FULL_MEMORY).clamp(0, 1).repeat_interleave(layout.n_steps)
    by_feature = torch.cat([part.mean(dim=1) for part in layout.split(tied[:, None])])
    weight, blended = LINGERING * by_feature[layout.owner], residuals.clone()
    for lag in range(1, LINGERING_REACH + 1):
        share = weight**lag * torch.as_tensor(series[lag:] == series[:-lag])
        blended[:, lag:] += share * residuals[:, :-lag]
        blended[:, :-lag] += share * residuals[:, lag:]
    return blended
