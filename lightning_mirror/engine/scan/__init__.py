"""The scan: a quick search among all copies for what explains the target, to start the gate from.

A network finds a late or curved effect slowly, and more slowly still while the real feature is
one of many copies in its input. The scan may read the target because it cannot tell which copy
is real: see ``sample.Feature``.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from scipy.special import expit, softmax
from torch import Tensor

from ...core.progress import track
from ...data.design import CONTROL, Design
from ...tuning import scan as tuning
from .model import Contest
from .sample import Feature, choose_rows, read_features
from .search import chance_score, searches
from .targets import directions

__all__ = ["starting_weights"]


def starting_weights(
    copies: Callable[[Tensor], Tensor],
    design: Design,
    targets: Tensor,
    *,
    is_classes: bool,
    codes: np.ndarray,
    seed: int,
) -> Tensor:
    """(1 + decoys, features): each gate as open as its evidence, and shared by likelihood.

    Args:
        copies: gives those rows of ``design`` as (rows, 1 + decoys, time, columns), standardised.
        design: the training rows, in time order.
        targets: (rows, outputs) in any unit, or (rows,) class numbers.
        is_classes: which of the two.
        codes: marks the columns whose values are categories, in no order.
        seed: settles ties between copies.
    """

    def read(rows: np.ndarray) -> Tensor:
        return copies(torch.from_numpy(rows)).detach()

    n_copies = read(np.arange(1)).shape[1]
    rows = choose_rows(design, n_copies)
    follows = np.r_[False, (np.diff(design.rows[rows]) == 1) & (np.diff(design.series[rows]) == 0)]
    features = read_features(read, design, rows, n_copies, np.asarray(codes, bool), seed)
    values = targets.detach()[torch.from_numpy(rows)].cpu().double().numpy()
    found = [
        contests
        for target in track(directions(values, is_classes, follows), "Scan")
        for contests in searches(features, target, follows)
    ]
    weights, chance = np.zeros((n_copies, len(design.feature_names))), chance_score(features)
    for feature in features:
        if feature.number != CONTROL:
            weights[:, feature.number] = _gate(feature, [one[feature] for one in found], chance)
    return torch.from_numpy(weights.astype(np.float32))


def _gate(feature: Feature, contests: list[Contest], chance: float) -> np.ndarray:
    n_copies = len(feature.order)
    if not contests:
        return np.full(n_copies, 1 / n_copies)
    scores = np.array([contest.scores for contest in contests])
    openings = expit((scores.max(axis=1) - chance - tuning.HALF_OPEN) / tuning.OPENING_STEP)
    say = (openings + 1e-12) / (openings.max() + 1e-12)
    shares = softmax(say @ scores / (2 * tuning.TEMPERATURE))
    ajar = tuning.AJAR / max(contest.inflation for contest in contests)
    # Just under 1, so that rounding cannot carry a sum above it.
    opening = min(ajar + openings.max(), 1 - 1e-6)
    return feature.in_given_order(opening * shares)
