"""What the scan says of each feature's copies, and the statistic that follows from it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .statistic import winning_margin

# Weaker evidence buys no power, and the decoys are not exact enough for it.
LEAST_BELIEF = 0.1


@dataclass(frozen=True)
class Evidence:
    """Exchanging a feature with one of its decoys exchanges their entries, and changes no other.

    Attributes:
        beliefs: (features,), from 0 to 1: how sure it is that some copy explains the target.
        shares: (copies, features), the real copy first: the chance that it is that copy.
        scores: (copies, features): the log likelihood behind the shares. All 0 for a feature
            that the scan has no term for.
        explained: the share of the target's variance that the scan's terms explain.
        inflation: how far slow residuals or overlapping targets mislead a fit that takes the
            rows as independent. 1 if they do not.
    """

    beliefs: np.ndarray
    shares: np.ndarray
    scores: np.ndarray
    explained: float
    inflation: float

    def statistics(self) -> np.ndarray:
        """M_j = belief_j log(1 + the winning copy's lead), positive if the real copy wins."""
        leads = winning_margin(self.scores.T)
        beliefs = np.where(self.beliefs > LEAST_BELIEF, self.beliefs, 0)
        return np.asarray(beliefs * np.sign(leads) * np.log1p(np.abs(leads)))
