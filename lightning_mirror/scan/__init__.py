"""The scan: a stepwise search among all copies for what explains the target.

It fits, to each output y of the target,

    y = sum of terms + sum of products of two or three terms + AR(1) noise,
    term = f(sum_t a_t g(u_t)),

where a is a filter over the steps t of a window, f and g are piecewise linear, and u is the levels
of one copy of a feature, its changes, or its changes times another's. This is projection pursuit
(Friedman and Stuetzle 1981) with the products of MARS (Friedman 1991). Each copy of a feature is
then scored by the likelihood with that copy in the feature's terms.

The search may read the target because it cannot tell which copy is real (``sample.Feature``).
Exchanging two copies therefore exchanges their scores: the flip-sign property of Candes et al.
(2018, section 3.2), for several decoys as in Gimenez and Zou (2019).

Copies come in as (rows, copies, time, columns), and scores go out as (copies, features). In
between, rows are always the last axis.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from scipy.special import softmax
from torch import Tensor

from ..core.ranks import ALONE, Ask, Ranks
from ..core.seeds import random_stream
from ..data.design import CONTROL, Design
from ..selection.evidence import Evidence
from .output import OutputFit, fit_outputs
from .regression import Whitening
from .sample import choose_rows, read_features
from .screen import Request, Screen, Screened
from .targets import counted_rows, list_outputs, read_targets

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
    shape, counted = (n_copies, len(design.feature_names)), counted_rows(targets, weights)
    if len(counted) < FEWEST_ROWS:
        return _evidence([], shape, 1.0)
    rows, follows = choose_rows(design, n_copies, counted)
    features = read_features(read, design, rows, n_copies, np.asarray(codes, bool), seed, ranks)

    def search(ask: Ask) -> Evidence:
        def screen(request: Request) -> Screened:
            return Screened.gathered(features, ask(request))

        columns = read_targets(targets, weights, rows, is_classes)
        outputs, overlap = list_outputs(*columns, follows, design.n_steps)
        plain, rng = Whitening(follows, _times(design, rows)), random_stream(seed, "scan")
        return _evidence(fit_outputs(features, outputs, plain, screen, rng), shape, overlap)

    return ranks.led(search, Screen(features if ranks.rank else ranks.share_of(features)).answer)


def _times(design: Design, rows: np.ndarray) -> np.ndarray | None:
    """Each row's time step, numbered from 0, in a panel whose series share inputs."""
    if design.sharing is None or design.times is None:
        return None
    return np.unique(design.times[rows], return_inverse=True)[1]


def _evidence(fits: list[OutputFit], shape: tuple[int, int], overlap: float) -> Evidence:
    """A feature's belief is its largest for any output. Scores add up, weighted by belief."""
    beliefs, shares, scores = np.zeros(shape[1]), np.full(shape, 1 / shape[0]), np.zeros(shape)
    for feature in dict.fromkeys(feature for fit in fits for feature in fit.support):
        if (j := feature.number) == CONTROL:
            continue
        found = [fit.support[feature] for fit in fits if feature in fit.support]
        each = np.array([one.belief for one in found])
        logs = each / (each.max() + 1e-300) @ [one.log_shares for one in found]
        beliefs[j], scores[:, j] = each.max(), feature.in_given_order(logs)
        shares[:, j] = feature.in_given_order(softmax(logs))
    explained = float(np.mean([fit.explained for fit in fits])) if fits else 0.0
    inflation = max([overlap, *(fit.inflation for fit in fits)])
    return Evidence(beliefs, shares, scores, explained, inflation)
