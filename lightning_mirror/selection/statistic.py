"""The mirror statistic M_j, from the importance vectors of a feature and its decoys."""

from __future__ import annotations

import numpy as np


def signed_sum(plus: np.ndarray, minus: np.ndarray) -> float:
    """M = sign(<plus, minus>) (|plus| + |minus|), the paper's statistic for one feature."""
    return float(np.sign(np.vdot(plus, minus)) * (np.linalg.norm(plus) + np.linalg.norm(minus)))


def signed_sum_from_gram(gram: np.ndarray) -> np.ndarray:
    """``signed_sum`` for each feature, from the inner products of (real, decoy) importances.

    The branches X + N and X - N have importances (real + decoy) / 2 and (real - decoy) / 2.
    """
    real, decoy, cross = gram[:, 0, 0], gram[:, 1, 1], gram[:, 0, 1]
    plus, minus = (np.sqrt(np.maximum(real + decoy + sign * cross, 0)) for sign in (2, -2))
    return np.asarray(np.sign(real - decoy) * (plus + minus) / 2)


def winning_margin(importances: np.ndarray) -> np.ndarray:
    """The largest importance less the median of the others; positive if the real copy has it.

    ``importances`` is (features, 1 + decoys), the real copy first. A tie for first place
    scores 0, whoever is in it, so that the size of M_j says nothing of which copy is real.
    """
    ranked = np.sort(importances, axis=1)
    margin = ranked[:, -1] - np.median(ranked[:, :-1], axis=1)
    sign = np.where(importances.argmax(axis=1) == 0, 1.0, -1.0)
    return np.where(ranked[:, -1] > ranked[:, -2], sign * margin, 0.0)


def mirror_statistics(gram: np.ndarray) -> np.ndarray:
    """M from (features, copies, copies) inner products of importances, the real copy first."""
    if gram.shape[1] == 2:
        return signed_sum_from_gram(gram)
    return winning_margin(np.sqrt(np.einsum("jkk->jk", gram)))
