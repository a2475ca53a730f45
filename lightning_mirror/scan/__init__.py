"""The scan: a quick search among all copies for what explains the target.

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

from ..core.progress import track
from ..core.ranks import ALONE, Ask, Ranks
from ..core.seeds import random_stream
from ..data.design import CONTROL, Design
from ..selection.evidence import Evidence
from .output import OutputFit, fit_output
from .regression import Whitening
from .sample import Feature, choose_rows, read_features
from .screen import Screen, Screened, gather_screens
from .targets import counted_rows, directions, read_targets

__all__ = ["scan"]

FEWEST_ROWS = 10


def scan(
    copies: Callable[[Tensor], Tensor],
    design: Design,
    targets: Tensor,
    *,
    is_classes: bool,
    codes: np.ndarray,
    seed: int,
    ranks: Ranks = ALONE,
    weights: Tensor | None = None,
) -> Evidence:
    """The evidence for each copy of each feature.

    Args:
        copies: gives those rows of ``design`` as (rows, 1 + decoys, time, columns), standardised.
        design: the training rows, in time order.
        targets: (rows, outputs) in any unit, or (rows,) class numbers.
        is_classes: which of the two.
        codes: marks the columns whose values are categories, in no order.
        seed: settles ties between copies.
        ranks: all of them must call this together, and get the same result.
        weights: shaped like ``targets``, at least 0. Entries of weight 0 may hold anything.
    """

    def read(rows: np.ndarray) -> Tensor:
        return copies(torch.from_numpy(rows)).detach()

    n_copies = read(np.arange(1)).shape[1]
    counted = counted_rows(targets, weights)
    if len(counted) < FEWEST_ROWS:
        return _evidence([], [], (n_copies, len(design.feature_names)), 1.0)
    rows, follows = choose_rows(design, n_copies, counted)
    features = read_features(read, design, rows, n_copies, np.asarray(codes, bool), seed, ranks)

    def search(ask: Ask) -> Evidence:
        def screen(*request: Any) -> Screened:
            return gather_screens(features, ask(request))

        values, sizes = read_targets(targets, weights, rows)
        rng = random_stream(seed, "scan")
        columns, sizes, overlap = directions(values, sizes, is_classes, follows)
        found = [
            fit_output(features, column, Whitening.weighted(follows, size), screen, rng)
            for column, size in track(list(zip(columns, sizes, strict=True)), "Scan")
        ]
        inflation = max([overlap, *(fit.inflation for fit in found)])
        return _evidence(features, found, (n_copies, len(design.feature_names)), inflation)

    return ranks.led(search, Screen(features if ranks.rank else ranks.share_of(features)).answer)


def _evidence(
    features: list[Feature], found: list[OutputFit], shape: tuple[int, int], inflation: float
) -> Evidence:
    """The surest direction of the target gives the belief. Their scores add up, by belief."""
    beliefs, explains_variance = np.zeros(shape[1]), np.zeros(shape[1], bool)
    shares, scores = np.full(shape, 1 / shape[0]), np.zeros(shape)
    for feature in features if found else ():
        if (j := feature.number) == CONTROL:
            continue
        each = np.array([fit.of[feature].belief for fit in found])
        logs = each / (each.max() + 1e-300) @ [v.of[feature].log_shares for v in found]
        beliefs[j], scores[:, j] = each.max(), feature.in_given_order(logs)
        shares[:, j] = feature.in_given_order(softmax(logs))
        explains_variance[j] = any(feature in fit.explains_variance for fit in found)
    explained = float(np.mean([fit.explained for fit in found])) if found else 0.0
    return Evidence(beliefs, shares, scores, explained, inflation, explains_variance)
