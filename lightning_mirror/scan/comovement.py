"""Pairs of inputs whose moving together explains the residuals.

The score of copies a and b is sum_i r_i sum_t w_t da_it db_it, for changes d and weights w that
fade with the lag. Neither input need show any effect alone, so all pairs are scored at once.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .curves import hinge_knots
from .regression import PartialFit
from .sample import Feature
from .terms import Series, Term

# Bounds on the work, which grows with the square of the copies. The rows with the largest
# residuals hold most of the score.
MOST_COPIES = 416
MOST_ROWS = 1024
N_LAGS = 10
N_PAIRS = 8
# In root mean squares: changes have heavy tails, and a few rows must not decide.
LARGEST_CHANGE = 2.0


def comovement_terms(features: list[Feature], rest: PartialFit) -> list[Term]:
    """Unfitted terms for the best pairs of ``features``, which come most promising first."""
    features = [f for f in features if f.size == f.n_steps > 1 and not f.is_code.any()]
    counts = np.cumsum([len(feature.views) for feature in features])
    features = features[: np.searchsorted(counts, MOST_COPIES, side="right")]
    if len(features) < 2:
        return []
    n_steps, ends = features[0].n_steps, np.r_[0, counts[: len(features)]]
    n_lags = min(N_LAGS, n_steps - 1)
    profile = np.zeros(n_steps, np.float32)
    profile[-n_lags:] = np.exp(np.arange(-n_lags, 0) / N_LAGS)
    scores = np.abs(_scores(features, rest.whitening.adjoint(rest.residual), profile[-n_lags:]))
    tops = np.maximum.reduceat(np.maximum.reduceat(scores, ends[:-1]), ends[:-1], axis=1)
    firsts, seconds = np.triu_indices(len(features), 1)
    terms = []
    for place in np.argsort(-tops[firsts, seconds], kind="stable")[:N_PAIRS]:
        a, b = firsts[place], seconds[place]
        block = scores[ends[a] : ends[a + 1], ends[b] : ends[b + 1]]
        copy, other = divmod(int(block.argmax()), block.shape[1])
        term = Term(features[a], copy, profile / profile.sum(), Series(True, (features[b], other)))
        large = hinge_knots(term.inputs(copy, np.array([n_steps - 1])))[-1]
        terms.append(replace(term, series=term.series._replace(hinges={-large: 1, large: -1})))
    return terms


def _scores(features: list[Feature], residual: np.ndarray, profile: np.ndarray) -> np.ndarray:
    """(copies, copies), as a difference of two Gram matrices: those take half the work."""
    order = np.argsort(residual)
    half = min(MOST_ROWS, len(order)) // 2
    rows = np.r_[np.sort(order[:half]), np.sort(order[-half:])]
    weights = np.sqrt(profile[:, None] * np.abs(residual[rows]))
    # The two sides must weigh alike, or inputs that always move together would score.
    weights[:, :half] *= np.linalg.norm(weights[:, half:]) / (
        np.linalg.norm(weights[:, :half]) + 1e-20
    )
    low, high = [], []
    for feature in features:
        newest = feature.views[:, feature.n_steps - len(profile) - 1 : feature.n_steps]
        changes = np.diff(newest.take(rows, axis=2).astype(np.float32), axis=1)
        changes /= np.linalg.norm(changes) / changes.size**0.5 + np.float32(1e-6)
        changes.clip(-LARGEST_CHANGE, LARGEST_CHANGE, out=changes)
        changes *= weights * (changes.size**0.5 / (np.linalg.norm(changes) + np.float32(1e-6)))
        low.append(changes[:, :, :half].reshape(len(changes), -1))
        high.append(changes[:, :, half:].reshape(len(changes), -1))
    below, above = np.vstack(low), np.vstack(high)
    return above @ above.T - below @ below.T
