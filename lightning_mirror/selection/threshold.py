"""Thresholds and q-values, as pure functions of the statistics."""

from __future__ import annotations

import math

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


def fewest_selectable(n_decoys: int, fdr: float) -> int:
    """The floor of the mirror threshold: the smallest n with 1 / (K n) <= fdr."""
    near = max(math.floor(1 / (n_decoys * fdr)), 1)
    # The same division as in the q-values, so that rounding cannot make the two disagree.
    return near if 1 / (n_decoys * near) <= fdr else near + 1


def decoys_to_select(n_features: int, fdr: float) -> int:
    """The fewest decoys with which a selection can be as small as ``n_features``."""
    return fewest_selectable(n_features, fdr)


def floor_warning(n_tested: int, n_decoys: int, fdr: float) -> str | None:
    """What to say of a setting that cannot select anything, whatever the target; else None."""
    floor = fewest_selectable(n_decoys, fdr)
    if not 0 < n_tested < floor:
        return None
    decoys = "1 decoy" if n_decoys == 1 else f"{n_decoys} decoys"
    return (
        f"Nothing can be selected: with {decoys} a feature, a selection at FDR {fdr:g} needs at "
        f"least {floor} features, and only {n_tested} {'is' if n_tested == 1 else 'are'} tested. "
        "Use more decoys (n_decoys, --n-decoys) or a higher level: a single feature can be "
        f"selected once n_decoys times the level reaches 1."
    )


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
