"""The paper's statistic, which averages over the rows first and so sees only mean slopes."""

from __future__ import annotations

import numpy as np
import torch

from ..importance import Attributions


def statistics(attributions: Attributions) -> np.ndarray:
    means = attributions.means
    return attributions.statistics(torch.einsum("aotc,botc->abc", means, means) / means.shape[1])
