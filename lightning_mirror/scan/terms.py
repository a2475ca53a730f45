"""A term is a curve of one filtered copy. This file fits one, given the rest of the model."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np

from .filters import free_directions, nearby_lags, smooth_filters
from .regression import PartialFit
from .sample import Feature
from .tuning import AIC_PENALTY, CODE_PIECES, FREE_LAGS, PIECES, USUAL_PIECES


@dataclass(frozen=True, eq=False)
class Term:
    """``curves`` is (1 + cofactors, pieces): the term's own effect, then its factor in each pair.

    ``free`` holds the directions in which the filter was fitted, if it was.
    """

    feature: Feature
    copy: int
    filter: np.ndarray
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
        """On one scale, or a worse fit could win by leaving tamer residuals."""
        inflation = min(self.inflation, other.inflation)
        return (self.chi_squared - other.chi_squared) / inflation > self.penalty - other.penalty

    @property
    def peak(self) -> int:
        return int(np.abs(self.filter).argmax())

    @property
    def is_code(self) -> bool:
        return bool(self.feature.is_code[self.peak // self.feature.n_steps])

    @property
    def filter_penalty(self) -> float:
        return 0.0 if self.free is None else AIC_PENALTY * (len(self.free) - 1)

    def index(self) -> np.ndarray:
        return self.feature.filtered(self.filter[None], self.copy)[0]

    def effects(self) -> np.ndarray:
        """Each curve at each row."""
        return self.curves @ ramps(self.index()[None], self.knots[None])[0]

    def columns(self, cofactors: np.ndarray, copies: slice) -> np.ndarray:
        """(copies, columns, rows): what refits the curves, and the filter to first order."""
        indices = self.feature.filtered(self.filter[None], copies)[:, 0]
        block = _times(ramps(indices, self.knots[None]), cofactors)
        if self.free is None:
            return block
        changes = self.feature.filtered(self.free, copies)
        changes *= self.slopes(indices, cofactors)[:, None]
        return np.concatenate([block, changes], axis=1)

    def slopes(self, indices: np.ndarray, cofactors: np.ndarray) -> np.ndarray:
        """Over a wide step, since a narrow piece's own slope is mostly noise."""
        step = np.float32(0.25 * indices[0].std() + 1e-6)
        rise = ramps(indices + step, self.knots[None]) - ramps(indices - step, self.knots[None])
        slopes = self.curves @ rise / (2 * step)
        return slopes[:, 0] + (slopes[:, 1:] * cofactors).sum(axis=1)


def new_term(feature: Feature, copy: int, view: int, ar_slope: float = 0.0) -> Term:
    term = Term(feature, copy, feature.filter_of(view))
    if ar_slope:
        term.filter[view - 1] = -ar_slope
    return replace(term, pieces=CODE_PIECES) if term.is_code else term


@cache
def _levels(pieces: int) -> np.ndarray:
    """Quantiles that crowd toward the tails, where a few rows can hold much of an effect."""
    even = np.linspace(0, 1, pieces + 1)
    return 0.25 * even + 0.75 * np.sin(even * np.pi / 2) ** 2


def place_knots(indices: np.ndarray, pieces: int) -> np.ndarray:
    """(candidates, pieces + 1). An index with few values gets a knot at each."""
    if pieces == 1:
        return np.column_stack([indices.min(axis=1), indices.max(axis=1)])
    ranked = np.sort(indices, axis=1)
    knots = ranked[:, np.rint(_levels(pieces) * (ranked.shape[1] - 1)).astype(int)]
    for row in np.flatnonzero((np.diff(knots) == 0).any(axis=1)):
        values = ranked[row, np.r_[True, np.diff(ranked[row]) > 0]]
        knots[row] = values[_spread_out(np.searchsorted(values, knots[row]), len(values))]
    return knots


def _spread_out(places: np.ndarray, n_values: int) -> np.ndarray:
    """Move knots that share a value: first beside it, where a curve may jump, then evenly."""
    if n_values <= len(places):
        return np.minimum(np.arange(len(places)), n_values - 1)
    shared = places[1:][np.diff(places) == 0]
    beside = np.clip(np.r_[shared - 1, shared + 1], 0, n_values - 1)
    spare = len(places) - len(np.union1d(places, beside))
    even = (np.linspace(0, n_values - 1, max(spare, 0) + 2)).astype(int)
    wanted = list(dict.fromkeys(np.r_[places, beside, even].tolist()))[: len(places)]
    return np.sort(np.pad(wanted, (0, len(places) - len(wanted)), "edge"))


def ramps(indices: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """(candidates, pieces, rows): each rises from 0 to 1 between two knots."""
    widths = np.diff(knots)[:, :, None]
    result = indices[:, None] - knots[:, :-1, None]
    result *= (widths > 1e-5) / np.maximum(widths, np.float32(1e-5))
    return np.clip(result, 0, 1, out=result)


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
    if all(term.feature is first.feature and term.copy == first.copy for term in terms):
        indices = first.feature.filtered(np.array([term.filter for term in terms]), first.copy)
    else:
        indices = np.array([term.index() for term in terms])
    knots = place_knots(indices, first.pieces)
    fits = rest.fit(_times(ramps(indices, knots), cofactors))
    penalties = np.array([term.filter_penalty for term in terms])
    fitted = []
    for place in np.argsort(penalties - fits.scores(first.inflation))[:count]:
        inflation = rest.inflation(fits, place)
        curves = fits.coefficients[place].reshape(-1, first.pieces)
        fitted.append(
            replace(
                terms[place],
                knots=knots[place],
                curves=curves,
                chi_squared=float(fits.chi_squared[place]),
                penalty=float(AIC_PENALTY * fits.freedom[place] + penalties[place]),
                inflation=inflation,
            )
        )
    return fitted


def refine(term: Term, rest: PartialFit, cofactors: np.ndarray, hint: int | None = None) -> Term:
    """The term with a better filter and number of pieces. ``hint`` is a view worth trying."""
    feature, n_steps = term.feature, term.feature.n_steps
    column, step = divmod(term.peak, n_steps)
    profiles = nearby_lags(n_steps, step)
    if not term.is_code:
        profiles = np.vstack([profiles, smooth_filters(n_steps, step)])
    filters = np.zeros((len(profiles), feature.size), np.float32)
    filters[:, column * n_steps : (column + 1) * n_steps] = profiles
    if hint is not None:
        filters = np.vstack([filters, feature.filter_of(hint)])
    coarse = replace(term, pieces=min(term.pieces, USUAL_PIECES))
    others = [replace(coarse, filter=weights, free=None) for weights in filters]
    best = best_of([coarse, *others], rest, cofactors)
    if best.pieces != term.pieces:
        term = best_of([term, replace(best, pieces=term.pieces)], rest, cofactors)
    else:
        term = best
    if term.is_code:
        return best_of([replace(term, pieces=CODE_PIECES)], rest, cofactors)
    for count in sorted({min(count, feature.size) for count in FREE_LAGS} - {1}):
        term = _with_free_filter(term, rest, cofactors, count)
    for pieces in [pieces for pieces in PIECES if pieces != term.pieces]:
        alternative = best_of([replace(term, pieces=pieces)], rest, cofactors)
        term = alternative if alternative.improves_on(term) else term
    return term


def _with_free_filter(term: Term, rest: PartialFit, cofactors: np.ndarray, count: int) -> Term:
    """One Gauss-Newton step on the filter, if it pays its penalty."""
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
