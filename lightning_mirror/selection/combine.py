"""Combining the statistics of independent draws into one set of q-values."""

from __future__ import annotations

import numpy as np

from .threshold import mirror_q_values, step_up_q_values

COMBINERS = ("inclusion", "e_values")
LEVELS = np.arange(1, 1000) / 1000


def by_inclusion_rates(selected: np.ndarray, fdr: float) -> np.ndarray:
    """Dai et al.'s rule, on (runs, features) selections, and then a majority vote.

    A feature's rate is the mean of 1{selected} / |selection|. The smallest rates that sum to at
    most ``fdr`` are dropped. So is any feature that under half of the runs select: that takes
    out those that a draw finds by luck, which are also those that differ from seed to seed.
    """
    rates = (selected / np.maximum(selected.sum(axis=1, keepdims=True), 1)).mean(axis=0)
    ranked = np.sort(rates)
    n_dropped = np.searchsorted(np.cumsum(ranked), fdr, side="right")
    if n_dropped == len(ranked):
        return np.zeros(len(rates), dtype=bool)
    return np.asarray((rates >= ranked[n_dropped]) & (selected.mean(axis=0) >= 0.5))


def by_e_values(runs: np.ndarray, selected: np.ndarray, fdr: float, n_decoys: int) -> np.ndarray:
    """Ren and Barber's rule: e_j = K p 1{M_j >= tau} / (1 + #{M <= -tau}), averaged, then e-BH."""
    thresholds = np.where(selected, runs, np.inf).min(axis=1, keepdims=True)
    losses = (runs <= -thresholds).sum(axis=1, keepdims=True)
    e_values = (n_decoys * runs.shape[1] * selected / (1 + losses)).mean(axis=0)
    return step_up_q_values(1 / np.maximum(e_values, 1e-12)) <= fdr


def combined_q_values(runs: np.ndarray, n_decoys: int, method: str) -> np.ndarray:
    """For each feature, the smallest level on a grid of 0.001 at which it is selected.

    Neither rule is quite monotone in the level; going by the smallest makes selections nest.
    """
    per_run = np.stack([mirror_q_values(run, n_decoys) for run in runs])
    if method == "inclusion":
        chosen = [by_inclusion_rates(per_run <= level, level) for level in LEVELS]
    else:
        chosen = [by_e_values(runs, per_run <= level / 2, level, n_decoys) for level in LEVELS]
    selected = np.stack(chosen)
    return np.where(selected.any(axis=0), LEVELS[selected.argmax(axis=0)], 1.0)
