"""Inner products over rows and lags together, which see even effects and pure interactions."""

from __future__ import annotations

import numpy as np
import torch

from ..importance import Attributions
from ..tuning import DISTANCE_POWER


def statistics(attributions: Attributions) -> np.ndarray:
    """A column is weighted by how far its copies lie apart.

    Between near-equal copies the winner is a matter of luck, however much the model uses them.
    """
    sums, readout = attributions.sums, attributions.readout
    squares = sums.moment("square")
    cross = (sums.moment("product") if "product" in sums.totals else squares)[readout.first]
    moments = torch.stack([squares[readout.first], cross, cross, squares[readout.second]])
    weights = torch.as_tensor(attributions.distances) ** (2 * DISTANCE_POWER)
    return attributions.statistics(moments.unflatten(0, (2, 2)) * weights)
