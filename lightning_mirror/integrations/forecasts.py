"""Point forecasts, with a gradient, from quantiles and distributions."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress

import numpy as np
from torch import Tensor
from torch.distributions import Distribution, TransformedDistribution


def median_of(outputs: Tensor, quantiles: Iterable[float | Tensor]) -> Tensor:
    """The quantile nearest the median, of those along the last axis."""
    return outputs[..., int(np.argmin([abs(float(level) - 0.5) for level in quantiles]))]


def centre_of(distribution: Distribution) -> Tensor:
    """The mean. Without one, the image of the centre before any transform, or else the mode."""
    with suppress(NotImplementedError):
        # A Cauchy distribution answers with a constant NaN.
        if (mean := distribution.mean).isfinite().all():
            return mean
    if not isinstance(distribution, TransformedDistribution):
        return distribution.mode
    centre = centre_of(distribution.base_dist)
    for transform in distribution.transforms:
        centre = transform(centre)
    return centre
