"""Combining the statistics of independent draws into one set of q-values."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .threshold import mirror_q_values, step_up_q_values

COMBINERS = ("inclusion", "e_values")
LEVELS = np.arange(1, 1000) / 1000


def by_inclusion_rates(runs: np.ndarray, selected: np.ndarray, fdr: float) -> np.ndarray:
    """Dai et al.'s rule, on (runs, features) statistics and selections.

    A feature's rate is the mean of 1{selected} / |selection|. The weakest features are dropped,
    as long as their rates sum to at most ``fdr``. Weakest means by the mean of max(M, 0), which
    varies less between seeds than the rates themselves, by which Dai et al. rank.
    """
    rates = (selected / np.maximum(selected.sum(axis=1, keepdims=True), 1)).mean(axis=0)
    strength = np.maximum(runs, 0).mean(axis=0)
    order = np.argsort(strength)
    n_dropped = np.searchsorted(np.cumsum(rates[order]), fdr + 1e-12, side="right")
    if n_dropped == len(order):
        return np.zeros(len(order), dtype=bool)
    return np.asarray((strength >= strength[order[n_dropped]]) & (rates > 0))


def by_e_values(
    runs: np.ndarray, selected: np.ndarray, fdr: float, n_decoys: Sequence[int]
) -> np.ndarray:
    """Ren and Barber's rule: e_j = K p 1{M_j >= tau} / (1 + #{M <= -tau}), averaged, then e-BH."""
    thresholds = np.where(selected, runs, np.inf).min(axis=1, keepdims=True)
    losses = (runs <= -thresholds).sum(axis=1, keepdims=True)
    e_values = (np.array(n_decoys)[:, None] * runs.shape[1] * selected / (1 + losses)).mean(axis=0)
    return step_up_q_values(1 / np.maximum(e_values, 1e-12)) <= fdr


def q_values_of_runs(runs: np.ndarray, n_decoys: Sequence[int]) -> np.ndarray:
    """Each run on its own, with its own number of decoys."""
    return np.stack([mirror_q_values(*run) for run in zip(runs, n_decoys, strict=True)])


def measured_mean(values: Sequence[np.ndarray], weights: Sequence[int]) -> np.ndarray:
    """The weighted mean of what is not NaN, and NaN where everything is."""
    totals = np.dot(weights, ~np.isnan(values))
    return np.asarray(np.dot(weights, np.nan_to_num(values)) / np.where(totals, totals, np.nan))


def combined_q_values(runs: np.ndarray, n_decoys: Sequence[int], method: str) -> np.ndarray:
    """For each feature, the smallest level on a grid of 0.001 at which it is selected.

    Neither rule is quite monotone in the level; going by the smallest makes selections nest.
    """
    per_run = q_values_of_runs(runs, n_decoys)
    if method == "inclusion":
        chosen = [by_inclusion_rates(runs, per_run <= level, level) for level in LEVELS]
    else:
        chosen = [by_e_values(runs, per_run <= level / 2, level, n_decoys) for level in LEVELS]
    selected = np.stack(chosen)
    return np.where(selected.any(axis=0), LEVELS[selected.argmax(axis=0)], 1.0)
