"""The posterior over which lags of one input act, and the ranges that can be claimed from it.

An effect is a sum of a few *profiles*: a single lag, or weights on a run of lags. For a set S of
profiles with Gram matrix G and scores b (both over the noise variance), and coefficients that
are N(0, v) a priori,

    log p(S | y) = log p(S) + b_S' (G_SS + I / v)^-1 b_S / 2 - log det(I + v G_SS) / 2 + constant.

The likely sets are listed by a beam search, as fine-mapping does for genes (FINEMAP, Benner et
al. 2016). A range is claimed if the sets that miss it have little probability together.
"""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.linalg import block_diag

from ..selection.claims import Ranges

MAX_PROFILES = 8
# The sets of each size that are kept, and of those the ones that are extended.
KEPT_SETS = 1_000
EXTENDED_SETS = (128, 32)
NEGLIGIBLE_LOG_ODDS = 6.0
# The prior odds of one more profile, and the share of single lags among the profiles.
FURTHER_ODDS = 0.5
SINGLE_SHARE = 0.6
# No working model is exact, and with enough rows its errors would pass for further lags. So an
# input's evidence levels off at this chi-squared (a coarsened posterior, Miller and Dunson 2019).
MAX_CHI_SQUARED = 2_000.0
# Those errors are what a faint second range usually is, so it must be this much surer to exist.
FURTHER_RANGE_SHARE = 0.01


@dataclass(frozen=True)
class Profiles:
    """Candidates for an input's effect, as combinations of some columns.

    Attributes:
        weights: (profiles, columns).
        spans: (profiles, 2): the nearest and the furthest lag that each reads.
        curves: numbers the fitted curves. A set pays once for each that it uses.
        prices: that payment, as a log probability: a fitted curve flatters the fit.
    """

    weights: np.ndarray
    spans: np.ndarray
    curves: np.ndarray
    prices: np.ndarray

    @classmethod
    def of_curve(cls, weights: np.ndarray, spans: np.ndarray, price: float = 0.0) -> Profiles:
        return cls(weights, spans, np.zeros(len(spans), int), np.full(len(spans), price))

    @classmethod
    def joined(cls, parts: list[Profiles]) -> Profiles:
        """Of the parts' columns side by side."""
        offsets = np.cumsum([0, *(part.curves.max() + 1 for part in parts[:-1])])
        return cls(
            block_diag(*(part.weights for part in parts)),
            np.concatenate([part.spans for part in parts]),
            np.concatenate([part.curves + n for part, n in zip(parts, offsets, strict=True)]),
            np.concatenate([part.prices for part in parts]),
        )


@cache
def lag_filters(n_steps: int, is_fine: bool) -> tuple[np.ndarray, np.ndarray]:
    """(filters, lags) weights and (filters, 2) spans: each single lag, then flat and fading runs.

    Runs start at evenly spaced lags, the nearest first. ``is_fine`` gives many more of them.
    """
    ratio, n_starts, overlap = (2**0.5, 24, 4) if is_fine else (2.0, 6, 2)
    widths = np.round((2 if is_fine else 3) * ratio ** np.arange(40)).astype(int)
    weights, lags = list(np.eye(n_steps)), np.arange(n_steps)
    for width in np.unique(np.minimum(widths, n_steps)) if n_steps > 1 else ():
        starts = range(0, n_steps - width + 1, max(1, width // overlap))
        for start in starts[:n_starts]:
            weights.append((lags >= start) * (lags < start + width) / width)
            if width > 3 and (is_fine or start == 0):
                fading = weights[-1] * np.exp(-3 * np.abs(lags - start) / width)
                weights.append(fading / fading.sum())
    table = np.array(weights)
    is_read = table > 0
    return table, np.c_[is_read.argmax(axis=1), n_steps - 1 - is_read[:, ::-1].argmax(axis=1)]


class Posterior:
    """``misses[a, b]`` is the probability that no lag from a to b acts.

    ``gram`` is (columns, columns) and ``scores`` (columns,), both over the noise variance.
    """

    def __init__(
        self, gram: np.ndarray, scores: np.ndarray, profiles: Profiles, n_steps: int
    ) -> None:
        # Each gap between a set's spans is missed, and so is every range within it.
        gaps = np.zeros((n_steps + 1, n_steps + 1))
        sizes = _likely_sets(gram, scores, profiles)
        peak = max(logs.max() for _, logs in sizes)
        total = sum(np.exp(logs - peak).sum() for _, logs in sizes)
        for sets, logs in sizes:
            spans = profiles.spans[sets]
            spans = np.take_along_axis(spans, spans[:, :, :1].argsort(axis=1), axis=1)
            starts = np.c_[np.zeros(len(sets), int), np.maximum.accumulate(spans[:, :, 1], 1) + 1]
            stops = np.c_[spans[:, :, 0], np.full(len(sets), n_steps)]
            np.add.at(gaps, (starts, stops), np.exp(logs - peak)[:, None] / total)
        self.misses = gaps.cumsum(axis=0)[:-1, :0:-1].cumsum(axis=1)[:, ::-1]

    def ranges(self, error: float) -> Ranges:
        """The narrowest separate ranges that each miss with a probability of at most ``error``.

        Each then takes in the lags beside it that more likely act than not, so that a spread
        effect reads as one. Widening cannot make a claim false.
        """
        holds = np.triu(self.misses <= error)
        nearest = np.flatnonzero(holds.any(axis=1))
        furthest = holds[nearest].argmax(axis=1)
        is_claimed = np.zeros(len(holds), bool)
        for one in np.lexsort((self.misses[nearest, furthest], furthest - nearest)):
            span = slice(nearest[one], furthest[one] + 1)
            if not is_claimed[span].any():
                is_claimed[span] = True
        widened = runs_of(is_claimed | (self.misses.diagonal() < 0.5))
        ranges = [(a, b) for a, b in widened if is_claimed[a : b + 1].any()]
        while len(ranges) > 1:
            # From the range before it to the one after: does anything act there at all?
            starts = [0, *(b + 1 for _, b in ranges[:-1])]
            stops = [*(a - 1 for a, _ in ranges[1:]), len(holds) - 1]
            doubts = self.misses[starts, stops]
            if doubts.max() <= FURTHER_RANGE_SHARE * error:
                break
            del ranges[int(doubts.argmax())]
        return tuple(ranges)


def runs_of(mask: np.ndarray) -> Ranges:
    """The first and the last place of each run of True."""
    return tuple((run.start(), run.end() - 1) for run in re.finditer(b"\x01+", mask.tobytes()))


def _likely_sets(
    gram: np.ndarray, scores: np.ndarray, profiles: Profiles
) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each size from 0 up, (sets, size) profile numbers and their log probabilities."""
    sets, logs = np.zeros((1, 0), int), np.zeros(1)
    found = [(sets, logs)]
    weights = profiles.weights
    products = weights @ gram
    norms = np.einsum("pc,pc->p", products, weights)
    # At unit length a profile's score is its z value, and the best one gives the size to expect.
    unit = (norms > 1e-9 * norms.max()) / np.sqrt(np.maximum(norms, 1e-300))
    z = unit * (weights @ scores)
    z /= np.sqrt(1 + np.max(z**2) / MAX_CHI_SQUARED)
    variance = max(np.max(z**2), 1.0)
    weights, products = weights * unit[:, None], products * unit[:, None]
    is_single = profiles.spans[:, 0] == profiles.spans[:, 1]
    shares = np.where(is_single, SINGLE_SHARE, 1 - SINGLE_SHARE)
    priors = np.log(FURTHER_ODDS * shares / np.bincount(is_single)[is_single.astype(int)])
    keys = np.random.default_rng(0).integers(2**58, size=len(z))

    for size in range(min(MAX_PROFILES, len(z))):
        width = EXTENDED_SETS[size > 1]
        sets, logs = sets[:width], logs[:width]
        used, places = np.unique(sets, return_inverse=True)
        cross = (products[used] @ weights.T)[places.reshape(sets.shape)]
        within = np.take_along_axis(cross, sets[:, None, :], axis=2) + np.eye(size) / variance
        solved = np.linalg.inv(within) @ cross
        left = np.maximum(1 - np.einsum("skp,skp->sp", cross, solved), 0) + 1 / variance
        unexplained = z - np.einsum("sk,skp->sp", z[sets], solved)
        is_paid = (profiles.curves[sets][:, :, None] == profiles.curves).any(axis=1)
        gains = (unexplained**2 / left - np.log(variance * left)) / 2
        extended = logs[:, None] + gains + priors - profiles.prices * ~is_paid
        np.put_along_axis(extended, sets, -np.inf, axis=1)

        flat = extended.ravel()
        best = np.argpartition(-flat, min(KEPT_SETS, len(flat) - 1))[:KEPT_SETS]
        parents, added = np.divmod(best, len(z))
        # A set is reached once for each order of its profiles.
        distinct = np.unique(keys[sets].sum(axis=1)[parents] + keys[added], return_index=True)[1]
        distinct = distinct[np.argsort(-flat[best[distinct]])]
        distinct = distinct[np.isfinite(flat[best[distinct]])]
        sets, logs = np.c_[sets[parents[distinct]], added[distinct]], flat[best[distinct]]
        found.append((sets, logs))
        if size and logs[0] < max(other.max() for _, other in found) - NEGLIGIBLE_LOG_ODDS:
            break
    return found
