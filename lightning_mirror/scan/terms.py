"""A term is f(sum_t a_t g(u_t)), for a series u of one copy. This file fits one, given the rest.

With f alone it is a ridge function, as in projection pursuit (Friedman and Stuetzle 1981); with g
too, a Hammerstein-Wiener model.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .curves import ABSOLUTE, Hinges, bent, hinge_knots, place_knots, ramps
from .filters import free_directions, nearby_lags, smooth_filters
from .regression import AIC_PENALTY, PartialFit, standardised
from .sample import Feature
from .screen import Candidate

# The pieces of f: a line, a smooth, a usual and a detailed curve; and one for each category.
PIECES = (1, 3, 8, 24)
USUAL_PIECES = 8
CODE_PIECES = 64
# A filter is fitted freely in the few lags around its peak, or in all, pooled to this many.
FREE_LAGS = (5, 32)


class Series(NamedTuple):
    """g(u). u is a copy's levels, its changes, or its changes times those of an ``other`` copy."""

    of_changes: bool = False
    other: tuple[Feature, int] | None = None
    hinges: Hinges = {}  # noqa: RUF012


LEVELS = Series()
CHANGE_SIZES = Series(True, None, ABSOLUTE)


@dataclass(frozen=True, eq=False)
class Term:
    """``filter`` is a. ``curves`` is (1 + products, pieces): f, then the factor in each product.

    ``free`` holds the directions in which the filter was fitted, if it was.
    """

    feature: Feature
    copy: int
    filter: np.ndarray
    series: Series = LEVELS
    pieces: int = USUAL_PIECES
    free: np.ndarray | None = None
    knots: np.ndarray = field(default_factory=lambda: np.empty(0))
    curves: np.ndarray = field(default_factory=lambda: np.empty(0))
    chi_squared: float = 0.0
    penalty: float = 0.0
    inflation: float = 1.0

    @property
    def score(self) -> float:
        return self.chi_squared / self.inflation - self.penalty

    def improves_on(self, other: Term) -> bool:
        """On one scale, or a worse fit could win by leaving residuals with less inflation."""
        inflation = min(self.inflation, other.inflation)
        return (self.chi_squared - other.chi_squared) / inflation > self.penalty - other.penalty

    @cached_property
    def copies(self) -> dict[Feature, int]:
        other = self.series.other
        return {self.feature: self.copy} | ({other[0]: other[1]} if other else {})

    def led_by(self, feature: Feature) -> Term:
        """The same term, written with ``feature`` as its own and not as the other."""
        if feature is self.feature:
            return self
        series = self.series._replace(other=(self.feature, self.copy))
        return replace(self, feature=feature, copy=self.copies[feature], series=series)

    @property
    def peak(self) -> int:
        return int(np.abs(self.filter).argmax())

    @property
    def is_code(self) -> bool:
        return bool(self.feature.is_code[self.peak // self.feature.n_steps])

    @property
    def index_penalty(self) -> float:
        """For what was fitted inside f."""
        n_weights = 0 if self.free is None else len(self.free) - 1
        return AIC_PENALTY * (n_weights + max(len(self.series.hinges) - 2, 0))

    def inputs(self, copy: int | slice, steps: np.ndarray) -> np.ndarray:
        """u, as (steps, rows) for one copy, or (copies, steps, rows) for a slice of them."""
        of_changes, other, _ = self.series
        values = (self.feature.changes if of_changes else self.feature.levels)(copy, steps)
        return values * other[0].changes(other[1], steps) if other else values

    def filtered(self, filters: np.ndarray, copy: int | slice) -> np.ndarray:
        steps = np.flatnonzero(filters.any(axis=0))
        values = bent(self.inputs(copy, steps), self.series.hinges)
        # numpy has no quick matrix product for a single step.
        return filters[:, steps] * values if len(steps) == 1 else filters[:, steps] @ values

    @cached_property
    def index(self) -> np.ndarray:
        """The argument of f in each row."""
        return self.filtered(self.filter[None], self.copy)[0]

    def effects(self) -> np.ndarray:
        """Each curve at each row."""
        return self.curves @ ramps(self.index[None], self.knots[None])[0]

    def columns(self, cofactors: np.ndarray, copies: slice) -> np.ndarray:
        """(copies, columns, rows): what refits the curves, and the filter to first order."""
        filters = self.filter[None] if self.free is None else np.vstack([self.filter, self.free])
        filtered = self.filtered(filters, copies)
        block = _times(ramps(filtered[:, 0], self.knots[None]), cofactors)
        if self.free is None:
            return block
        filtered[:, 1:] *= self.slopes(filtered[:, 0], cofactors)[:, None]
        return np.concatenate([block, filtered[:, 1:]], axis=1)

    def slopes(self, indices: np.ndarray, cofactors: np.ndarray) -> np.ndarray:
        """Over a wide step, since a narrow piece's own slope is mostly noise."""
        step = np.float32(0.25 * indices[0].std() + 1e-6)
        rise = ramps(indices + step, self.knots[None]) - ramps(indices - step, self.knots[None])
        slopes = self.curves @ rise / (2 * step)
        return slopes[:, 0] + (slopes[:, 1:] * cofactors).sum(axis=1)

    def correlation(self, other: Term) -> float:
        return float(np.mean(standardised(self.index) * standardised(other.index)))


def new_term(candidate: Candidate) -> Term:
    _, feature, copy, view, ar_slope = candidate
    weights, of_changes = feature.filter_of(view)
    if ar_slope:
        weights[view - 1] = -ar_slope
    term = Term(feature, copy, weights, CHANGE_SIZES if of_changes else LEVELS)
    return replace(term, pieces=CODE_PIECES) if term.is_code else term


def _times(block: np.ndarray, cofactors: np.ndarray) -> np.ndarray:
    if not len(cofactors):
        return block
    centred = block - block.mean(axis=2, keepdims=True)
    return np.concatenate([block, *(centred * cofactor for cofactor in cofactors)], axis=1)


def best_of(terms: list[Term], rest: PartialFit, cofactors: np.ndarray) -> Term:
    """Fit the curves of terms with equally many pieces, and keep the best."""
    return fit_all(terms, rest, cofactors, count=1)[0]


def fit_all(terms: list[Term], rest: PartialFit, cofactors: np.ndarray, count: int) -> list[Term]:
    """The best ``count`` of these terms, fitted, best first."""
    first = terms[0]
    if len(terms) > 1 and all(t.copies == first.copies and t.series is first.series for t in terms):
        indices = first.filtered(np.array([term.filter for term in terms]), first.copy)
    else:
        indices = np.array([term.index for term in terms])
    knots = place_knots(indices, first.pieces)
    fits = rest.fit(_times(ramps(indices, knots), cofactors))
    penalties = np.array([term.index_penalty for term in terms])
    return [
        replace(
            terms[place],
            knots=knots[place],
            curves=fits.coefficients[place].reshape(-1, first.pieces),
            chi_squared=float(fits.chi_squared[place]),
            penalty=float(AIC_PENALTY * fits.freedom[place] + penalties[place]),
            inflation=rest.inflation(fits, place),
        )
        for place in np.argsort(penalties - fits.scores(first.inflation))[:count]
    ]


def with_best_copy(term: Term, rest: PartialFit, cofactors: np.ndarray) -> Term:
    fits = rest.fit(replace(term, free=None).columns(cofactors, slice(None)))
    return replace(term, copy=int(fits.chi_squared.argmax()))


def refine(term: Term, rest: PartialFit, cofactors: np.ndarray, hint: Term | None = None) -> Term:
    """The term with a better filter, inner curve and number of pieces, each tried in turn."""
    feature, n_steps = term.feature, term.feature.n_steps
    column, step = divmod(term.peak, n_steps)
    profiles = nearby_lags(n_steps, step)
    if not term.is_code:
        profiles = np.vstack([profiles, smooth_filters(n_steps, step)])
    filters = np.zeros((len(profiles), feature.size), np.float32)
    filters[:, column * n_steps : (column + 1) * n_steps] = profiles
    coarse = replace(term, pieces=min(term.pieces, USUAL_PIECES))
    others = [replace(coarse, filter=weights, free=None) for weights in filters]
    if hint is not None and hint.series is term.series:
        others.append(replace(coarse, filter=hint.filter, free=None))
    best = best_of([coarse, *others], rest, cofactors)
    if best.pieces != term.pieces:
        best = best_of([term, replace(best, pieces=term.pieces)], rest, cofactors)
    if best.is_code:
        return best_of([replace(best, pieces=CODE_PIECES)], rest, cofactors)
    for count in sorted({min(count, feature.size) for count in FREE_LAGS} - {1}):
        best = _with_free_filter(best, rest, cofactors, count)
    best = _with_inner_curve(best, rest, cofactors)
    place = PIECES.index(min(best.pieces, max(PIECES)))
    for pieces in PIECES[max(place - 1, 0) : place] + PIECES[place + 1 : place + 2]:
        other = best_of([replace(best, pieces=pieces)], rest, cofactors)
        best = other if other.improves_on(best) else best
    return best


def _with_free_filter(term: Term, rest: PartialFit, cofactors: np.ndarray, count: int) -> Term:
    """One Gauss-Newton step on the filter, if it improves the score."""
    feature = term.feature
    free = free_directions(len(feature.is_code), feature.n_steps, term.peak, count)
    widest = free if term.free is None or len(term.free) < len(free) else term.free
    fits = rest.fit(replace(term, free=free).columns(cofactors, slice(term.copy, term.copy + 1)))
    if fits.scores(term.inflation)[0] <= term.score:
        return term
    weights = term.filter + fits.coefficients[0, -len(free) :] @ free
    moved = replace(term, filter=weights / (np.abs(weights).sum() + np.float32(1e-20)), free=widest)
    moved = best_of([moved], rest, cofactors)
    return moved if moved.improves_on(term) else term


def _with_inner_curve(term: Term, rest: PartialFit, cofactors: np.ndarray) -> Term:
    """One Gauss-Newton step on g, if it improves the score. For one lag, f can do g's work."""
    steps = np.flatnonzero(term.filter)
    if len(steps) < 2:
        return term
    values, hinges = term.inputs(term.copy, steps), term.series.hinges or {-np.inf: 1.0}
    knots = list(hinges) if len(hinges) > 2 else hinge_knots(values[-1])
    knots = list(dict.fromkeys([*hinges, *knots]))
    moves = np.array([term.filter[steps] @ values.clip(knot, np.inf) for knot in knots])
    moves -= moves.mean(axis=1, keepdims=True)
    block = _times(ramps(term.index[None], term.knots[None]), cofactors)[0]
    fits = rest.fit(np.vstack([block, moves * term.slopes(term.index[None], cofactors)])[None])
    if fits.scores(term.inflation)[0] <= term.score:
        return term
    slopes = fits.coefficients[0, -len(knots) :].tolist()
    hinges = {knot: hinges.get(knot, 0) + slope for knot, slope in zip(knots, slopes, strict=True)}
    moved = best_of([replace(term, series=term.series._replace(hinges=hinges))], rest, cofactors)
    return moved if moved.improves_on(term) else term
