"""Interactions: an existing term, or product of two, times a new factor (Friedman 1991, MARS)."""

from __future__ import annotations

from dataclasses import replace
from itertools import combinations

import numpy as np

from .model import Model, Product, Slot
from .regression import standardised
from .screen import shapes
from .terms import USUAL_PIECES, Term, refine

Parent = tuple[Slot, ...]
"""What a new factor would multiply. Its slots need not be in the model."""

MAX_PRODUCTS = 8
# Factors are sought for this many terms. Half as many of each other kind of parent are tried.
PARENTS = 6
N_FACTORS = 3
# The steps by which a term is moved either way, to see whether its delay varies.
SHIFT = 3
# Two terms are alike if their indices correlate by this much.
COLLINEAR = 0.7


def choose_parents(model: Model, outside: list[Term]) -> list[Parent]:
    """``outside`` are terms that explain the residuals' size, and may act in a product alone."""
    if len(model.products) >= MAX_PRODUCTS:
        return []
    inside = sorted(model.slots, key=lambda slot: -slot.term.score)
    inside = [slot for slot in inside if slot.term.series.other is None][:PARENTS]
    slots = [slot_for(model, term) for term in outside]
    singles = dict.fromkeys([*inside, *slots, *_delay_slots(model, inside[: PARENTS // 2])])
    return [(slot,) for slot in singles] + _pairs(model, slots[: PARENTS // 2])


def _pairs(model: Model, outside: list[Slot]) -> list[Parent]:
    """The parents of a third factor."""
    known = [tuple(p.factors) for p in model.products if len(p.factors) == 2][: PARENTS // 2]
    return list({frozenset(pair): pair for pair in [*known, *combinations(outside, 2)]}.values())


def _delay_slots(model: Model, slots: list[Slot]) -> list[Slot]:
    """To first order, a delay that varies is a factor times the index's derivative in time."""
    found = []
    for term in (slot.term for slot in slots):
        n_steps = term.feature.n_steps
        steps, weights = np.arange(n_steps), np.zeros_like(term.filter).reshape(-1, n_steps)
        for sign in (1, -1):
            moved = np.clip(steps + sign * SHIFT, 0, n_steps - 1)
            np.add.at(weights.T, moved, sign * term.filter.reshape(-1, n_steps).T)
        if np.abs(weights).sum() > 0.1 and not term.is_code and not term.series.of_changes:
            found.append(slot_for(model, Term(term.feature, term.copy, weights.ravel())))
    return found


def slot_for(model: Model, term: Term) -> Slot:
    """The model's own slot, if it has a term much like this one."""
    for slot in model.slots_of(term.feature):
        if slot.term.series.other is None and abs(slot.term.correlation(term)) > COLLINEAR:
            return slot
    return Slot(term)


def factor_shapes(term: Term) -> np.ndarray:
    """(shapes, rows), orthonormal: the saturating and the even shape, and the line's remainder."""
    curves = shapes(standardised(term.index))[:N_FACTORS]
    curves -= curves.mean(axis=1, keepdims=True)
    n_rows = curves.shape[1]
    for place in range(N_FACTORS):
        earlier = slice(place)
        curve = curves[place] - curves[earlier] @ curves[place] / n_rows @ curves[earlier]
        size = np.sqrt(curve @ curve / n_rows)
        curves[place] = curve / size if size > 1e-3 else 0
    return curves


def parent_shapes(parent: Parent) -> np.ndarray:
    """Those of its term; for two terms, only the product of their saturating shapes."""
    first, *others = (factor_shapes(slot.term) for slot in parent)
    for other in others:
        first *= other * np.array([[1], [0], [0]], np.float32)
    return first


def best_factors(parent: Parent, slot: Slot, coefficients: np.ndarray) -> Product:
    """The product nearest to a fit of all products of the parent's and the slot's shapes."""
    left, _, right = np.linalg.svd(coefficients.reshape(N_FACTORS, N_FACTORS))
    weights = [left[:, 0]] if len(parent) == 1 else [np.eye(N_FACTORS, dtype=np.float32)[0]] * 2
    pairs = zip((*parent, slot), (*weights, right[0]), strict=True)
    return Product({one: standardised(weight @ factor_shapes(one.term)) for one, weight in pairs})


def add_product(model: Model, product: Product) -> None:
    """With any of its slots that are new, and each factor refined beside the others."""
    for slot in product.factors:
        slot.term = replace(slot.term, pieces=max(slot.term.pieces, USUAL_PIECES))
        if slot in model.slots:
            model.refit(slot)
        else:
            slot.term = replace(slot.term, knots=np.empty(0))
            model.add(slot)
    model.add_product(product)
    for slot in product.factors:
        model.put(slot, refine(slot.term, model.without(slot), model.cofactors(slot)))
        model.score_copies(slot.term.feature)
