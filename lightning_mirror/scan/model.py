"""The scan's model: a sum of terms and of products of two terms, one copy for each feature."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .regression import PartialFit, Regression, Whitening
from .sample import Feature
from .screen import Candidate
from .terms import Term, best_of


@dataclass(eq=False)
class Slot:
    """A term's place in the model, which stays while the term is improved or replaced."""

    term: Term


@dataclass(eq=False)
class Pair:
    """The product of two factors, each a standardised curve of a slot's index."""

    factors: dict[Slot, np.ndarray]

    def cofactor_of(self, slot: Slot) -> np.ndarray:
        return next(factor for other, factor in self.factors.items() if other is not slot)

    def product(self) -> np.ndarray:
        first, second = self.factors.values()
        return (first * second)[None]


def unit(values: np.ndarray) -> np.ndarray:
    return (values - values.mean()) / (values.std() + np.float32(1e-12))


class Model:
    def __init__(self, target: np.ndarray, rows: Whitening) -> None:
        self.target, self.regression = target, Regression(target, rows)
        self.slots: list[Slot] = []
        self.pairs: list[Pair] = []
        self.no_cofactors = np.empty((0, len(target)), np.float32)

    def rewhiten(self, rows: Whitening) -> None:
        """Keep the terms, and fit them to rows that are whitened otherwise."""
        self.regression = Regression(self.target, rows)
        for slot in self.slots:
            self.put(slot, slot.term)

    def copies(self) -> dict[Feature, int]:
        return {slot.term.feature: slot.term.copy for slot in self.slots}

    def included(self) -> dict[Feature, Candidate]:
        """The best term of each feature."""
        terms = sorted((slot.term for slot in self.slots), key=lambda term: term.score)
        return {t.feature: Candidate(t.score, t.feature, t.copy, t.peak) for t in terms}

    def drop_other_copies(self, term: Term) -> None:
        """Drop the terms of the feature's other copies."""
        for slot in self.slots_of(term.feature):
            if slot.term.copy != term.copy:
                self.drop(slot)

    def slots_of(self, feature: Feature) -> list[Slot]:
        return [slot for slot in self.slots if slot.term.feature is feature]

    def pairs_of(self, slot: Slot) -> list[Pair]:
        return [pair for pair in self.pairs if slot in pair.factors]

    def cofactors(self, slot: Slot) -> np.ndarray:
        return np.vstack([self.no_cofactors, *(p.cofactor_of(slot) for p in self.pairs_of(slot))])

    def without(self, *slots: Slot) -> PartialFit:
        pairs = [pair for slot in slots for pair in self.pairs_of(slot)]
        return self.regression.without({*slots, *pairs})

    def add(self, slot: Slot) -> None:
        self.drop_other_copies(slot.term)
        self.slots.append(slot)
        self.put(slot, slot.term)

    def put(self, slot: Slot, term: Term) -> None:
        """``term`` must have been fitted with the slot's cofactors."""
        slot.term = term
        alone = replace(term, curves=term.curves[:1])
        own_copy = slice(term.copy, term.copy + 1)
        self.regression.put(slot, alone.columns(self.no_cofactors, own_copy)[0])
        if pairs := self.pairs_of(slot):
            for pair, factor in zip(pairs, term.effects()[1:], strict=True):
                pair.factors[slot] = unit(factor)
                self.regression.put(pair, pair.product())

    def refit(self, slot: Slot) -> None:
        self.put(slot, best_of([slot.term], self.without(slot), self.cofactors(slot)))

    def join(self, pair: Pair) -> None:
        self.pairs.append(pair)
        self.regression.put(pair, pair.product())
        for slot in pair.factors:
            self.refit(slot)

    def part(self, pair: Pair) -> None:
        for slot in pair.factors:
            curves = np.delete(slot.term.curves, 1 + self.pairs_of(slot).index(pair), axis=0)
            slot.term = replace(slot.term, curves=curves)
        self.pairs.remove(pair)
        self.regression.remove(pair)

    def drop(self, slot: Slot) -> None:
        for pair in self.pairs_of(slot):
            self.part(pair)
        self.slots.remove(slot)
        self.regression.remove(slot)

    def score_copies(self, feature: Feature) -> np.ndarray:
        """The score of each copy in all of a feature's terms. The best takes them over."""
        slots = self.slots_of(feature)
        rest = self.without(*slots)
        blocks = [slot.term.columns(self.cofactors(slot), slice(None)) for slot in slots]
        fits = rest.fit(blocks[0] if len(blocks) == 1 else np.concatenate(blocks, axis=1))
        winner = int(fits.chi_squared.argmax())
        inflation = rest.inflation(fits, winner)
        if winner != slots[0].term.copy:
            for slot in slots:
                slot.term = replace(slot.term, copy=winner)
                self.refit(slot)
        behind = (fits.chi_squared[winner] - fits.chi_squared) / inflation
        return fits.scores(inflation)[winner] - behind
