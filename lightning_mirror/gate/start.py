"""Where the gate starts, given the scan's evidence."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ..selection.evidence import Evidence

# The total weight of a feature with no evidence, for effects that the scan has no terms for.
BASE_OPENING = 0.1
# It shrinks, down to this, where residuals are slow or the targets of rows overlap: a network
# then fits any slow series by chance.
LEAST_OPENING = 1e-4


def starting_weights(evidence: Evidence) -> Tensor:
    """w_kj = belief_j share_kj + (1 - belief_j) base_j / copies, as (copies, features)."""
    base = max(BASE_OPENING / evidence.inflation, LEAST_OPENING)
    rest = np.maximum(0, 1 - evidence.beliefs) * base / len(evidence.shares)
    # Just under 1, so that rounding cannot carry a sum above it.
    return torch.from_numpy((evidence.beliefs * evidence.shares + rest) * (1 - 1e-6)).float()
