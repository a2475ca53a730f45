"""Thresholds and q-values, as pure functions of the statistics."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

# The part of the level that goes to the held-out test of the user's model, where there is one.
HELD_OUT_SHARE = 0.16
# Time and memory grow with the number of decoys, and each is a little closer to its feature.
# These allow a single selection at a level of 0.05, beside the held-out test and without it.
MAX_DECOYS = 24
MAX_DECOYS_AT_WHOLE_LEVEL = 20
# Among this many features, one alone can be selected; among twice as many, two.
FEATURES_PER_DISCOVERY = 64
# However many features there are, this many can be selected on their own.
LARGEST_FLOOR = 3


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


def whole_level(mirror_level: Any, held_out: bool = True) -> Any:
    """The level of a selection whose mirror threshold works at ``mirror_level``.

    Everything divides here, and nothing multiplies, so that rounding cannot make two disagree.
    """
    return mirror_level / (1 - HELD_OUT_SHARE) if held_out else mirror_level


def joint_q_values(mirror_q: np.ndarray, p_values: np.ndarray) -> np.ndarray:
    """The q-values of two kinds of evidence under one level q, for the tested features.

    With s = ``HELD_OUT_SHARE``, S1 is what the mirror threshold selects at (1 - s) q. The
    selection is Benjamini-Hochberg at s q, with the p-values of S1 set to 0. S1 grows only at the
    breakpoints b = mirror_q / (1 - s), so q_j = min over b of max(b, BH_j(b) / s).
    """
    entries = whole_level(mirror_q)
    q_values = np.ones(len(p_values))
    for level in np.unique([0.0, *entries[entries < 1]]):
        step_up = step_up_q_values(np.where(entries <= level, 0.0, p_values))
        q_values = np.minimum(q_values, np.maximum(level, step_up / HELD_OUT_SHARE))
    return q_values


def fewest_selectable(n_decoys: int, fdr: float, held_out: bool = False) -> int:
    """The floor of the mirror threshold: the smallest n with 1 / (K n) within its level."""
    near = max(math.floor(whole_level(1 / n_decoys, held_out) / fdr), 1)
    return near if whole_level(1 / (n_decoys * near), held_out) <= fdr else near + 1


def decoys_to_select(n_features: int, fdr: float, held_out: bool = False) -> int:
    """The fewest decoys with which a selection can be as small as ``n_features``."""
    return fewest_selectable(n_features, fdr, held_out)


def automatic_decoys(n_features: int, fdr: float, held_out: bool = False) -> int:
    """The fewest decoys that allow a small selection. It never sees the target.

    Narrow problems often have a single driver, and decoys cost them little. ``held_out`` says
    that a held-out test takes its share of the level.
    """
    floor = min(LARGEST_FLOOR, max(1, math.ceil(n_features / FEATURES_PER_DISCOVERY)))
    most = MAX_DECOYS if held_out else MAX_DECOYS_AT_WHOLE_LEVEL
    return min(decoys_to_select(floor, fdr, held_out), most)


def floor_warning(n_tested: int, n_decoys: int, fdr: float, held_out: bool = False) -> str | None:
    """What to say if the mirror threshold cannot select anything, whatever the target."""
    floor = fewest_selectable(n_decoys, fdr, held_out)
    if not 0 < n_tested < floor:
        return None
    decoys = "1 decoy" if n_decoys == 1 else f"{n_decoys} decoys"
    start = "The scan can select nothing" if held_out else "Nothing can be selected"
    return (
        f"{start}: with {decoys} a feature, a selection at FDR {fdr:g} needs at "
        f"least {floor} features, and only {n_tested} {'is' if n_tested == 1 else 'are'} tested. "
        "Use more decoys (n_decoys, --n-decoys) or a higher level: at this level a single "
        f"feature can be selected with {decoys_to_select(1, fdr, held_out)} decoys."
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
