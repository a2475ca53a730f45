"""The scan: a quick search among all copies for what explains the target, to start the gate from.

A network finds a late or curved effect slowly, and more slowly still while the real feature is
one of many copies in its input. The scan may read the target because it cannot tell which copy
is real: see ``sample.Feature``.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy.special import softmax
from torch import Tensor

from ...core.progress import track
from ...core.seeds import random_stream
from ...data.design import CONTROL, Design
from ...tuning import scan as tuning
from ..ranks import ALONE, Ask, Ranks
from .sample import Feature, choose_rows, read_features
from .screen import Findings, Screen, findings_of
from .targets import directions
from .verdicts import Verdicts, judge

__all__ = ["starting_weights"]


def starting_weights(
    copies: Callable[[Tensor], Tensor],
    design: Design,
    targets: Tensor,
    *,
    is_classes: bool,
    codes: np.ndarray,
    seed: int,
    ranks: Ranks = ALONE,
) -> Tensor:
    """(1 + decoys, features): each gate as open as its evidence, and shared by likelihood.

    Args:
        copies: gives those rows of ``design`` as (rows, 1 + decoys, time, columns), standardised.
        design: the training rows, in time order.
        targets: (rows, outputs) in any unit, or (rows,) class numbers.
        is_classes: which of the two.
        codes: marks the columns whose values are categories, in no order.
        seed: settles ties between copies.
        ranks: all of them must call this together, and get the same weights.
    """

    def read(rows: np.ndarray) -> Tensor:
        return copies(torch.from_numpy(rows)).detach()

    n_copies = read(np.arange(1)).shape[1]
    rows = choose_rows(design, n_copies)
    follows = np.r_[False, (np.diff(design.rows[rows]) == 1) & (np.diff(design.series[rows]) == 0)]
    features = read_features(read, design, rows, n_copies, np.asarray(codes, bool), seed, ranks)

    def search(ask: Ask) -> Tensor:
        def screen(*request: Any) -> Findings:
            return findings_of(features, ask(request))

        values = targets.detach()[torch.from_numpy(rows)].cpu().double().numpy()
        rng = random_stream(seed, "scan")
        columns, overlap = directions(values, is_classes, follows)
        found = [judge(features, one, follows, screen, rng) for one in track(columns, "Scan")]
        inflation = max([overlap, *(verdicts.inflation for verdicts in found)])
        ajar = max(tuning.AJAR / inflation, tuning.LEAST_AJAR)
        weights = np.zeros((n_copies, len(design.feature_names)))
        for feature in features:
            if feature.number != CONTROL:
                weights[:, feature.number] = feature.in_given_order(_gate(feature, found, ajar))
        return torch.from_numpy(weights.astype(np.float32))

    return ranks.led(search, Screen(features if ranks.rank else ranks.share_of(features)).answer)


def _gate(feature: Feature, found: list[Verdicts], ajar: float) -> np.ndarray:
    """As open as the surest direction of the target says; each has a say in the shares."""
    n_copies = len(feature.order)
    if not found:
        return np.full(n_copies, ajar / n_copies)
    beliefs = np.array([verdicts.of[feature].belief for verdicts in found])
    say = beliefs / (beliefs.max() + 1e-300)
    shares = softmax(say @ np.array([verdicts.of[feature].log_shares for verdicts in found]))
    if any(feature in verdicts.suspects for verdicts in found):
        ajar *= tuning.SUSPECT_AJAR / tuning.AJAR
    weights = beliefs.max() * shares + max(0, 1 - beliefs.max()) * ajar / n_copies
    # Just under 1, so that rounding cannot carry a sum above it.
    return weights * (1 - 1e-6)
