"""The scan's model: a sum of terms and of products of terms, with one copy for each feature."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .regression import PartialFit, Regression, Whitening, standardised
from .sample import Feature
from .screen import Candidate
from .terms import Term, best_of


@dataclass(eq=False)
class Slot:
    """A term's place in the model, which stays while the term is improved or replaced."""

    term: Term


@dataclass(eq=False)
class Product:
    """Of two or three factors, each a standardised curve of a slot's index."""

    factors: dict[Slot, np.ndarray]

    def without(self, slot: Slot | None = None) -> np.ndarray:
        """(1, rows): the product of all factors but that of ``slot``."""
        others = [factor for other, factor in self.factors.items() if other is not slot]
        return np.prod(others, axis=0, keepdims=True)


class Model:
    def __init__(self, target: np.ndarray, whitening: Whitening) -> None:
        self.target, self.regression = target, Regression(target, whitening)
        self.slots: list[Slot] = []
        self.products: list[Product] = []
        self.no_cofactors = np.empty((0, len(target)), np.float32)

    @property
    def whitening(self) -> Whitening:
        return self.regression.whitening

    def rewhiten(self, whitening: Whitening) -> None:
        """Keep the terms, and fit them to rows that are whitened otherwise."""
        self.regression = Regression(self.target, whitening)
        for slot in self.slots:
            self.put(slot, slot.term)

    def included(self) -> dict[Feature, Candidate]:
        """The copy of each feature in the model, with the score of its best term."""
        terms = sorted((slot.term for slot in self.slots), key=lambda term: term.score)
        return {f: Candidate(t.score, f, c, t.peak) for t in terms for f, c in t.copies.items()}

    def of_other_copies(self, term: Term) -> list[Slot]:
        """The slots that cannot stay beside ``term``."""
        pairs = term.copies.items()
        return [s for s in self.slots if any(s.term.copies.get(f, c) != c for f, c in pairs)]

    def slots_of(self, feature: Feature) -> list[Slot]:
        return [slot for slot in self.slots if feature in slot.term.copies]

    def products_of(self, slot: Slot) -> list[Product]:
        return [product for product in self.products if slot in product.factors]

    def cofactors(self, slot: Slot) -> np.ndarray:
        return np.vstack([self.no_cofactors, *(p.without(slot) for p in self.products_of(slot))])

    def without(self, *slots: Slot) -> PartialFit:
        products = [product for slot in slots for product in self.products_of(slot)]
        return self.regression.without({*slots, *products})

    def add(self, slot: Slot) -> None:
        """The slot's term need not have been fitted."""
        for other in self.of_other_copies(slot.term):
            self.drop(other)
        self.slots.append(slot)
        if len(slot.term.knots):
            self.put(slot, slot.term)
        else:
            self.refit(slot)

    def put(self, slot: Slot, term: Term) -> None:
        """``term`` must have been fitted with the slot's cofactors."""
        slot.term, products = term, self.products_of(slot)
        # A factor's filter is fitted to its product, and must not also stand in for another term's.
        alone = replace(term, curves=term.curves[:1], free=None if products else term.free)
        own_copy = slice(term.copy, term.copy + 1)
        self.regression.put(slot, alone.columns(self.no_cofactors, own_copy)[0])
        for product, factor in zip(products, term.effects()[1:] if products else (), strict=True):
            product.factors[slot] = standardised(factor)
            self.regression.put(product, product.without())

    def refit(self, slot: Slot) -> None:
        self.put(slot, best_of([slot.term], self.without(slot), self.cofactors(slot)))

    def add_product(self, product: Product) -> None:
        self.products.append(product)
        self.regression.put(product, product.without())
        for slot in product.factors:
            self.refit(slot)

    def drop_product(self, product: Product) -> None:
        for slot in product.factors:
            curves = np.delete(slot.term.curves, 1 + self.products_of(slot).index(product), axis=0)
            slot.term = replace(slot.term, curves=curves)
        self.products.remove(product)
        self.regression.remove(product)

    def drop(self, slot: Slot) -> None:
        for product in self.products_of(slot):
            self.drop_product(product)
        self.slots.remove(slot)
        self.regression.remove(slot)

    def score_copies(self, feature: Feature) -> np.ndarray:
        """The score of each copy in all of a feature's terms. The best copy takes them over."""
        slots = self.slots_of(feature)
        rest = self.without(*slots)
        terms = [slot.term.led_by(feature) for slot in slots]
        blocks = [
            term.columns(self.cofactors(slot), slice(None))
            for slot, term in zip(slots, terms, strict=True)
        ]
        fits = rest.fit(blocks[0] if len(blocks) == 1 else np.concatenate(blocks, axis=1))
        winner = int(fits.chi_squared.argmax())
        inflation = rest.inflation(fits, winner)
        if winner != terms[0].copy:
            for slot in slots:
                slot.term = replace(slot.term.led_by(feature), copy=winner)
                self.refit(slot)
        behind = (fits.chi_squared[winner] - fits.chi_squared) / inflation
        return fits.scores(inflation)[winner] - behind
