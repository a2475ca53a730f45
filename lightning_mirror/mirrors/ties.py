"""Allowing for the rounding of decoys, in columns that take few values or mostly one."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from .layout import Layout
from .tuning import V1


def noise_share(values: Tensor) -> Tensor:
    """A factor on the noise of each of (values, rows)."""
    low, high = values.aminmax(dim=1, keepdim=True)
    is_two_valued = (torch.minimum(values - low, high - values) < V1.SAME_SCORE).all(
        1, keepdim=True
    )
    return torch.where(is_two_valued, V1.TWO_VALUED_NOISE, 1.0)


def lingering(shocks: Tensor, values: Tensor, layout: Layout, series: np.ndarray) -> Tensor:
    """The shocks of tied features, blended with those of nearby rows of the same series.

    Each window of a decoy is rounded by itself, so it flickers from row to row where a real
    state persists. It would then fit autocorrelated noise less well than a null feature does.
    Rows that are independent to begin with stay so.
    """
    low, high = V1.TIED_SHARE
    commonest = (
        values[:, :: max(1, values.shape[1] // V1.COMMONEST_ROWS)].mode(dim=1, keepdim=True).values
    )
    tied = (((values == commonest).float().mean(dim=1) - low) / (high - low)).clamp(0, 1)
    if not tied.any():
        return shocks
    sums = values.unflatten(0, (-1, layout.n_steps)).sum(dim=1)
    sums -= sums.mean(dim=1, keepdim=True)
    memory = (sums[:, 1:] * sums[:, :-1]).sum(dim=1) / sums.square().sum(dim=1).clamp(min=1e-12)
    tied *= (memory / V1.FULL_MEMORY).clamp(0, 1).repeat_interleave(layout.n_steps)
    by_feature = torch.cat([part.mean(dim=1) for part in layout.split(tied[:, None])])
    weight, blended = V1.LINGERING * by_feature[layout.owner], shocks.clone()
    for lag in range(1, V1.LINGERING_REACH + 1):
        share = weight**lag * torch.as_tensor(series[lag:] == series[:-lag])
        blended[:, lag:] += share * shocks[:, :-lag]
        blended[:, :-lag] += share * shocks[:, lag:]
    return blended
