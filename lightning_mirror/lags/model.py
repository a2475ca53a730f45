"""The working model that lags are judged in: y = sum of curves + products of two curves + noise.

Each curve is of one input, at one lag or averaged over a run of lags. Terms are chosen stepwise
by least squares. The model decides nothing itself: it gives the curves to try at other lags, and
takes the other inputs' effects out of the way.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from .inputs import Input

# What a fitted degree of freedom costs, in chi-squared: a little over Akaike's 2.
PRICE = 2.5
MAX_ROUNDS = 4
MAX_TERMS_AN_INPUT = 4
MAX_TERMS = 64
MAX_PRODUCT_TRIALS = 5
# Products are sought among the strongest inputs, at about this many lags of each.
PAIRED_INPUTS = 7
PAIRED_LAGS = 32
# Inputs that correlate by this much are tried in each other's place.
ALIKE = 0.6
# Keeps single precision safe where terms are nearly collinear.
RIDGE = 1e-5
# Residuals are cut off at this many standard deviations (Huber's pseudo-observations).
OUTLIER = 4.0


@dataclass(frozen=True)
class Whitening:
    """Weighs the rows, and takes out an AR(1) ``memory`` where a row ``follows`` another."""

    follows: np.ndarray
    weights: np.ndarray | None
    memory: float = 0.0

    def __call__(self, values: np.ndarray) -> np.ndarray:
        if self.memory:
            white = values * np.where(self.follows, 1, math.sqrt(1 - self.memory**2)).astype("f4")
            white[..., 1:] -= values[..., :-1] * (self.memory * self.follows[1:]).astype("f4")
            values = white
        return values if self.weights is None else values * np.sqrt(self.weights, dtype="f4")

    def transposed(self, white: np.ndarray) -> np.ndarray:
        """(rows,): its product with any values is that of ``white`` with the whitened values."""
        white = white if self.weights is None else white * np.sqrt(self.weights)
        later = np.r_[(self.memory * self.follows * white)[1:], 0]
        own = np.where(self.follows, 1, math.sqrt(1 - self.memory**2))
        return np.asarray(own * white - later, np.float32)


class Curve(NamedTuple):
    """``heights`` weigh the pieces of an input's basis, for one of its filters."""

    input: Input
    filter: int
    heights: np.ndarray
    is_straight: bool

    def values(self) -> np.ndarray:
        values = self.heights.astype(np.float32) @ self.input.basis[self.filter]
        return np.asarray(values / (values.std() + np.float32(1e-20)))


@dataclass(eq=False)
class Term:
    """One curve, or the product of two. ``columns`` is (degrees of freedom, rows), whitened.

    A refit that leaves the columns as they are keeps the ``key``, under which products are cached.
    """

    curves: tuple[Curve, ...]
    columns: np.ndarray
    gain: float = 0.0
    key: object = field(default_factory=object)


class Rest:
    """The least-squares fit of the target on some terms. It reuses the products of ``earlier``."""

    def __init__(self, terms: list[Term], target: np.ndarray, earlier: Rest | None) -> None:
        self.terms, self.columns = terms, np.vstack([term.columns for term in terms])
        keys = [(term.key, k) for term in terms for k in range(len(term.columns))]
        self.places = {key: place for place, key in enumerate(keys)}
        old = np.array([earlier.places.get(key, -1) if earlier else -1 for key in keys])
        gram = earlier.gram[old][:, old] if earlier else np.empty((len(old), len(old)))
        gram[old < 0] = self.columns[old < 0] @ self.columns.T
        gram[:, old < 0] = gram[old < 0].T
        self.gram: np.ndarray = gram
        for ridge in RIDGE * 10.0 ** np.arange(5):
            shifted = gram + np.diag(ridge * gram.diagonal() + 1e-6)
            factor, failed = lapack.dpotrf(shifted, lower=True, clean=True)
            if not failed:
                break
        self.root = lapack.dtrtri(factor, lower=True)[0]
        self.residual = self.residualise(self.residualise(target))
        self.squares = float(self.residual @ self.residual) + 1e-9 * len(target)
        self.freedom = max(len(target) - len(gram), 1)

    def residualise(self, values: np.ndarray) -> np.ndarray:
        slopes = (values @ self.columns.T) @ self.root.T @ self.root
        return np.asarray(values - slopes.astype(np.float32) @ self.columns)


class Fits(NamedTuple):
    """For each filter, the best curve's ``heights``, and its chi-squared less its price."""

    heights: np.ndarray
    gains: np.ndarray
    is_straight: np.ndarray


class Candidates:
    """An input's whitened basis, perhaps times another curve: (filters, pieces, rows)."""

    def __init__(self, source: Input, values: np.ndarray) -> None:
        self.input, self.values = source, values
        self._known: dict[object, np.ndarray] = {}
        self.flat = values.reshape(-1, values.shape[2])
        self.grams = (values @ values.transpose(0, 2, 1)).astype(float)

    def fit(self, rest: Rest) -> Fits:
        n_filters, n_pieces, _ = self.values.shape
        overlaps = self._overlaps(rest.terms) @ rest.root.T
        overlaps = overlaps.reshape(n_filters, n_pieces, -1)
        ridge = RIDGE * self.grams * np.eye(n_pieces) + 1e-6 * np.eye(n_pieces)
        grams = self.grams + 10 * ridge - overlaps @ overlaps.transpose(0, 2, 1)
        scores = (self.flat @ rest.residual).reshape(n_filters, n_pieces).astype(float)

        def chi_squared(explained: np.ndarray) -> np.ndarray:
            return np.asarray(
                -rest.freedom * np.log1p(-np.clip(explained / rest.squares, 0, 0.9999))
            )

        heights = np.linalg.solve(grams, scores[:, :, None])[:, :, 0]
        curved = chi_squared((heights * scores).sum(axis=1)) - PRICE * n_pieces
        straight = chi_squared(scores.sum(axis=1) ** 2 / grams.sum(axis=(1, 2))) - PRICE
        is_straight = (straight >= curved) & (not self.input.is_code)
        heights[is_straight] = 1.0
        return Fits(heights, np.where(is_straight, straight, curved), is_straight)

    def best(self, rest: Rest) -> tuple[Curve, float]:
        """The best curve, and its gain beyond what the best filter would have by chance."""
        fits = self.fit(rest)
        best = int(fits.gains.argmax())
        curve = Curve(self.input, best, fits.heights[best], bool(fits.is_straight[best]))
        return curve, float(fits.gains[best]) - 2 * math.log(4 * len(fits.gains))

    def _overlaps(self, terms: list[Term]) -> np.ndarray:
        """Products with the terms' columns. Those not yet known take one pass over the values."""
        if new := [term for term in terms if term.key not in self._known]:
            products = self.flat @ np.vstack([term.columns for term in new]).T
            ends = np.cumsum([len(term.columns) for term in new])
            self._known |= zip((t.key for t in new), np.split(products, ends[:-1], 1), strict=True)
        return np.hstack([self._known[term.key] for term in terms])


class Model:
    def __init__(self, inputs: Sequence[Input], target: np.ndarray, whiten: Whitening) -> None:
        self.whiten, self.target = whiten, whiten(target)
        self.intercept = Term((), whiten(np.ones((1, len(target)), np.float32)))
        self.candidates: dict[Input, Candidates] = {}
        self.terms: list[Term] = []
        self._rest: Rest | None = None
        self.offer(inputs)

    def offer(self, inputs: Sequence[Input]) -> None:
        self.candidates |= {one: Candidates(one, self.whiten(one.basis)) for one in inputs}

    def without(self, *dropped: Term) -> Rest:
        terms = [self.intercept, *(term for term in self.terms if term not in dropped)]
        if self._rest is None or self._rest.terms != terms:
            self._rest = Rest(terms, self.target, self._rest)
        return self._rest

    def candidates_for(self, curves: Sequence[Curve], side: int, source: Input) -> Candidates:
        """An input's curves, in the place of one of a term's."""
        if len(curves) == 1:
            return self.candidates[source]
        return Candidates(source, self.whiten(source.basis * curves[1 - side].values()))

    def grow(self) -> None:
        """Give each input one more term if it earns it, then refit all, until nothing is added."""
        for _ in range(MAX_ROUNDS):
            rest, before = self.without(), list(self.terms)
            gains = {one: part.best(rest)[1] for one, part in self.candidates.items()}
            for source in sorted(gains, key=lambda one: -gains[one]):
                own = [t for t in self.terms if [c.input for c in t.curves] == [source]]
                if gains[source] <= 0 or len(own) >= MAX_TERMS_AN_INPUT:
                    continue
                curve, gain = self.candidates[source].best(self.without())
                if gain > 0 and len(self.terms) < MAX_TERMS:
                    self.terms.append(self._term((curve,), gain))
            if self.terms == before:
                break
            self._refit()
            if len(self.terms) <= len(before):
                break

    def add_products(self) -> None:
        """Without its term, a product of correlated inputs shows as curves at the wrong lags."""
        nominees = self._likeliest_products()
        for _ in range(MAX_PRODUCT_TRIALS):
            if not nominees:
                return
            curves = nominees.pop(0)
            term = self._improved(self._term(curves, 0.0), self.without())
            # Both of its lags, and both of its curves, were the best of many.
            if term.gain > PRICE * len(curves[0].heights) + 2 * math.log(
                len(curves[0].input.spans)
            ):
                self.terms.append(term)
                self._refit()
                self._refit()
                nominees = self._likeliest_products()

    def limit_outliers(self) -> None:
        rest = self.without()
        limited = rest.residual
        # Each cut lowers the standard deviation, which the largest outliers had inflated.
        for _ in range(4):
            limit = OUTLIER * math.sqrt(float(limited @ limited) / rest.freedom)
            limited = limited.clip(-limit, limit)
        self.target, self._rest = self.target - rest.residual + limited, None

    def _refit(self) -> None:
        for term in sorted(self.terms, key=lambda term: term.gain):
            better = self._improved(term, self.without(term))
            place = self.terms.index(term)
            self.terms[place : place + 1] = [better] if better.gain > 0 else []

    def _improved(self, term: Term, rest: Rest) -> Term:
        curves, gain = list(term.curves), 0.0
        for side in range(len(curves)):
            taken = [curve.input.feature for curve in curves if curve is not curves[side]]
            sources = [one for one in self._alike(curves[side].input) if one.feature not in taken]
            found = [self.candidates_for(curves, side, one).best(rest) for one in sources]
            curves[side], gain = max(found, key=lambda one: one[1])
        old, new = term.curves[0], curves[0]
        is_same = old.input is new.input and old.filter == new.filter
        if len(curves) == 1 and is_same and old.is_straight == new.is_straight:
            return Term((new,), term.columns, gain, term.key)
        return self._term(tuple(curves), gain)

    def _alike(self, source: Input) -> list[Input]:
        """The input and its closest others. An early pick is often a neighbour of the right one."""
        others = [one for one in self.candidates if one is not source]
        likeness = np.array([abs(float(one.newest @ source.newest)) for one in others])
        return [source, *(others[k] for k in np.argsort(-likeness)[:2] if likeness[k] > ALIKE)]

    def _term(self, curves: tuple[Curve, ...], gain: float) -> Term:
        if len(curves) == 2:
            return Term(curves, self.whiten(curves[0].values() * curves[1].values())[None], gain)
        columns = self.candidates[curves[0].input].values[curves[0].filter]
        return Term(curves, columns.sum(axis=0)[None] if curves[0].is_straight else columns, gain)

    def _likeliest_products(self) -> list[tuple[Curve, Curve]]:
        """By score tests of simple shapes at single lags: those that pass chance, best first."""
        # Whitening the products would cost far more than its transpose on the residual.
        residual = self.whiten.transposed(self.without().residual)
        variance, found = float(residual @ residual) + 1e-20, []
        for (first, a), (second, b) in combinations(self._shapes, 2):
            if first[0].input.feature != second[0].input.feature:
                scores = np.square((a * residual) @ b.T) / variance
                i, j = np.unravel_index(scores.argmax(), scores.shape)
                found.append((scores[i, j] - 2 * math.log(scores.size), (first[i], second[j])))
        return [curves for gain, curves in sorted(found, key=lambda one: -one[0]) if gain > 0]

    @cached_property
    def _shapes(self) -> list[tuple[list[Curve], np.ndarray]]:
        """For the strongest inputs, a rising and a V-shaped curve at each lag, and its values."""
        gains = dict.fromkeys(self.candidates, 0.0)
        for term in self.terms:
            gains[term.curves[0].input] += term.gain
        shapes = []
        for source in sorted(gains, key=lambda one: -gains[one])[:PAIRED_INPUTS]:
            n_steps, n_pieces = source.spans.max() + 1, source.basis.shape[1]
            # At equal spread the pieces add up to something like ranks, which tames the tails.
            rising = 1 / (source.basis[0].std(axis=1) + 1e-3)
            bent = rising * np.sign(np.arange(n_pieces) - (n_pieces - 1) / 2)
            heights = np.eye(n_pieces)[:2] if source.is_code else [rising, bent][:n_pieces]
            lags = {*range(0, n_steps, 1 + n_steps // PAIRED_LAGS)}
            lags |= {t.curves[0].filter for t in self.terms if t.curves[0].input is source}
            curves = [Curve(source, lag, one, False) for lag in sorted(lags) for one in heights]
            values = (np.array(heights, "f4") @ source.basis[sorted(lags)]).reshape(len(curves), -1)
            shapes.append((curves, values / (values.std(axis=1, keepdims=True) + 1e-20)))
        return shapes
