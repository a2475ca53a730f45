"""Thresholds and q-values, as pure functions of the statistics."""

from __future__ import annotations

import numpy as np


def mirror_q_values(statistics: np.ndarray, n_decoys: int = 1) -> np.ndarray:
    """q_j = min over 0 < t <= M_j of (1 + #{M <= -t}) / (K #{M >= t}), capped at 1.

    Selecting ``q_j <= q`` is the mirror threshold at level q. K is the number of decoys.
    """
    positive = statistics > 0
    wins = np.sort(statistics[positive])
    losses = np.sort(-statistics[statistics < 0])
    wins_above = len(wins) - np.searchsorted(wins, wins)
    losses_above = len(losses) - np.searchsorted(losses, wins)
    best_so_far = np.minimum.accumulate((1 + losses_above) / (n_decoys * wins_above))
    q_values = np.ones(len(statistics))
    q_values[positive] = best_so_far[np.searchsorted(wins, statistics[positive])]
    return np.minimum(q_values, 1.0)


def step_up_q_values(p_values: np.ndarray) -> np.ndarray:
    """Benjamini-Hochberg: q_(i) = min over k >= i of p p_(k) / k, capped at 1."""
    order = np.argsort(p_values)
    scaled = p_values[order] * len(order) / np.arange(1, len(order) + 1)
    q_values = np.empty(len(order))
    q_values[order] = np.minimum.accumulate(scaled[::-1])[::-1]
    return np.minimum(q_values, 1.0)


def false_discovery_proportion(selected: np.ndarray, truth: np.ndarray) -> float:
    """The share of selected features that are null; 0 for an empty selection."""
    return float(np.sum(selected & ~truth) / max(np.sum(selected), 1))


def power(selected: np.ndarray, truth: np.ndarray) -> float:
    """The share of true features that are selected; 0 where there are none."""
    return float(np.sum(selected & truth) / max(np.sum(truth), 1))
