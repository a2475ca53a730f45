"""Stepwise search for the model: add terms and pairs, then let each defend its place."""

from __future__ import annotations

import math
from dataclasses import replace
from itertools import chain

import numpy as np

from . import tuning
from .model import Model, Pair, Slot, unit
from .regression import PartialFit
from .sample import Feature
from .screen import N_SHAPES, Candidate, Screened, Screening, shapes
from .terms import Term, best_of, fit_all, new_term, refine

# The first responses of every screen: what explains the residuals, and what their size.
MEAN, SCALE = 0, 1
N_FACTORS = 3


def null_score(features: list[Feature]) -> float:
    """About the best score that any copy of any feature gets for a target of pure noise."""
    return 2 * math.log(sum(len(feature.views) * feature.size for feature in features))


class Search:
    def __init__(self, features: list[Feature], model: Model, screen: Screening) -> None:
        self.model, self.screen = model, screen
        self.entry = null_score(features) - tuning.ENTRY_MARGIN
        # Both members of a pair are the best of many.
        self.pair_entry = 2 * self.entry + tuning.ENTRY_MARGIN
        self.outside_parents: list[Term] = []
        self.tried: dict[Feature, Term] = {}
        self.candidates: list[Candidate] = []
        self.scale_scores: dict[Feature, np.ndarray] = {}

    def run(self, n_rounds: int) -> dict[Feature, np.ndarray]:
        """Improve the model, and return the score of every copy of every feature."""
        model = self.model
        for number in range(n_rounds):
            before = model.without().squares
            slots, parents = list(model.slots), self._parents()
            screened = self.screen(model.regression.rows, self._responses(slots, parents))
            for response, slot in enumerate(slots, SCALE + 1):
                self._refit_or_swap(slot, screened, response)
            self._add_terms(screened)
            self._add_pairs(parents, screened, SCALE + 1 + len(slots))
            self._prune()
            self._merge()
            self._choose_outside_parents(screened)
            gain = math.log(before / model.without().squares)
            if number and gain < max(tuning.SMALL_GAIN, self.entry / len(model.target)):
                break
        inside = {}
        for feature in model.copies():
            # Each further term of a feature, and each cofactor, was also the best of many.
            picks = sum(1 + len(model.pairs_of(slot)) for slot in model.slots_of(feature))
            inside[feature] = model.score_copies(feature) - (picks - 1) * (
                self.entry + tuning.ENTRY_MARGIN
            )
        self.candidates = screened.ranked(MEAN, {}, len(screened.scores))
        self.scale_scores = {
            feature: scores[:, SCALE] for feature, scores in screened.scores.items()
        }
        return self._scores_outside(screened) | inside

    def terms_outside(self) -> list[Term]:
        """A term for each feature that is not in the model, the most promising first."""
        inside = self.model.copies()
        return [new_term(*one[1:]) for one in self.candidates if one.feature not in inside]

    def _parents(self) -> list[Slot]:
        """Terms to seek cofactors for. Those not in the model may act through a product alone."""
        if len(self.model.pairs) >= tuning.MAX_PAIRS:
            return []
        inside = sorted(self.model.slots, key=lambda slot: -slot.term.score)[: tuning.PARENTS]
        return inside + [Slot(term) for term in self.outside_parents]

    def _responses(self, slots: list[Slot], parents: list[Slot]) -> list[np.ndarray]:
        residual = self.model.without().residual
        responses = [residual[None], np.abs(residual)[None]]
        for slot in slots:
            missing = self.model.without(slot).residual
            responses.append(np.vstack([missing, missing * self.model.cofactors(slot)]))
        return responses + [_factors(slot.term)[1:] * residual for slot in parents]

    def _choose_outside_parents(self, screened: Screened) -> None:
        included = self.model.included()
        found: dict[Feature, Term] = {}
        for response, count in ((SCALE, tuning.PARENTS * 2 // 3), (MEAN, tuning.PARENTS)):
            for candidate in screened.ranked(response, included, tuning.CANDIDATES):
                if (
                    len(found) < count
                    and (slot := self._slot_for(candidate)) not in self.model.slots
                ):
                    found.setdefault(candidate.feature, slot.term)
        self.outside_parents = list(found.values())

    def _has_room(self, term: Term) -> bool:
        slots = self.model.slots_of(term.feature)
        most = tuning.MAX_TERMS_A_FEATURE + len(term.feature.is_code) - 1
        return len(slots) < most and len(self.model.slots) < tuning.MAX_TERMS

    def _exceeds_other_copies(self, term: Term, score: float) -> bool:
        slots = self.model.slots_of(term.feature)
        return all(slot.term.copy == term.copy or slot.term.score < score for slot in slots)

    def _add_terms(self, screened: Screened) -> None:
        model = self.model
        candidates = screened.ranked(MEAN, model.included(), tuning.CANDIDATES)
        waiting = [new_term(*candidate[1:]) for candidate in candidates]
        self.tried, first_score = {}, 0.0
        while waiting := [term for term in waiting if self._has_room(term)]:
            rest = model.without()
            fitted = self._first_fits(waiting, rest)
            self.tried |= {term.feature: term for term in fitted}
            # Refining a term can about double its score.
            best, *waiting = fitted
            waiting = [term for term in waiting if term.score > self.entry / 2]
            if best.score < max(self.entry / 2, tuning.RESCREEN_SHARE * first_score):
                break
            self.tried[best.feature] = term = refine(best, rest, model.no_cofactors)
            if term.score > self.entry and self._exceeds_other_copies(term, term.score):
                first_score = first_score or term.score
                model.add(Slot(term))
                model.score_copies(term.feature)

    def _first_fits(self, terms: list[Term], rest: PartialFit) -> list[Term]:
        """Each term as a line or as a curve, whichever is better; the best term first."""
        best: dict[Feature, Term] = {}
        batches = [[term for term in terms if term.is_code]] + [
            [replace(term, pieces=pieces) for term in terms if not term.is_code]
            for pieces in (1, tuning.USUAL_PIECES)
        ]
        for batch in filter(None, batches):
            for term in fit_all(batch, rest, self.model.no_cofactors, len(batch)):
                if term.feature not in best or term.score > best[term.feature].score:
                    best[term.feature] = term
        return sorted(best.values(), key=lambda term: -term.score)

    def _refit_or_swap(self, slot: Slot, screened: Screened, response: int) -> None:
        """Refit a term, and give its place to another feature if that does better.

        An early pick is often a neighbour of the feature that really acts, or a poor lag.
        """
        model, feature = self.model, slot.term.feature
        rest, cofactors = model.without(slot), model.cofactors(slot)
        hint = screened.best(feature, response, slot.term.copy).view
        term = refine(slot.term, rest, cofactors, hint)
        taken = {other.term.feature for pair in model.pairs_of(slot) for other in pair.factors}
        candidates = screened.ranked(response, model.included(), 4)
        alternatives = [
            new_term(*one[1:]) for one in candidates if one.feature not in {feature, *taken}
        ]
        alternatives = [
            replace(r, pieces=tuning.USUAL_PIECES) for r in alternatives if self._has_room(r)
        ]
        alternative = best_of(alternatives, rest, cofactors) if alternatives else None
        if (
            alternative is not None
            and alternative.chi_squared > tuning.SWAP_SHARE * term.chi_squared
        ):
            alternative = refine(alternative, rest, cofactors)
            copy = model.copies().get(alternative.feature, alternative.copy)
            if alternative.improves_on(term) and copy == alternative.copy:
                term = alternative
        if term.score < self.entry:
            model.drop(slot)
        else:
            model.put(slot, term)
            model.score_copies(term.feature)

    def _add_pairs(self, parents: list[Slot], screened: Screened, first_response: int) -> None:
        model, included = self.model, self.model.included()
        waiting: list[tuple[Slot, Slot]] = []
        for response, parent in enumerate(parents, first_response):
            candidates = screened.ranked(response, included, 3)
            others = [one for one in candidates if one.feature is not parent.term.feature]
            waiting += [(parent, self._slot_for(candidate)) for candidate in others[:2]]
        while len(model.pairs) < tuning.MAX_PAIRS:
            waiting = [pair for pair in waiting if self._can_join(*pair)]
            if not waiting:
                return
            rest = model.without()
            known = {slot: _factors(slot.term) for slot in set(chain(*waiting))}
            factors = np.array([[known[slot] for slot in pair] for pair in waiting])
            products = factors[:, 0, :, None] * factors[:, 1, None]
            fits = rest.fit(products.reshape(len(waiting), N_FACTORS**2, -1))
            scores = fits.scores()
            best = int(scores.argmax())
            score = fits.scores(rest.inflation(fits, best))[best]
            if scores[best] < self.pair_entry:
                return
            left, _, right = np.linalg.svd(fits.coefficients[best].reshape(N_FACTORS, N_FACTORS))
            curves = unit(left[:, 0] @ factors[best, 0]), unit(right[0] @ factors[best, 1])
            is_free = all(self._exceeds_other_copies(slot.term, score) for slot in waiting[best])
            if score > self.pair_entry and is_free:
                self._join(waiting[best], curves)
            scores[best] = 0
            waiting = [waiting[place] for place in np.flatnonzero(scores > self.pair_entry)]

    def _slot_for(self, candidate: Candidate) -> Slot:
        """The model's own term for a candidate, if it has one much like it."""
        term = new_term(*candidate[1:])
        for slot in self.model.slots_of(candidate.feature):
            if np.mean(unit(slot.term.index()) * unit(term.index())) > tuning.COLLINEAR:
                return slot
        return Slot(term)

    def _can_join(self, first: Slot, second: Slot) -> bool:
        model = self.model
        is_known = any(second in pair.factors for pair in model.pairs_of(first))
        fit = all(slot in model.slots or self._has_room(slot.term) for slot in (first, second))
        return fit and not is_known and first.term.feature is not second.term.feature

    def _join(self, slots: tuple[Slot, Slot], factors: tuple[np.ndarray, np.ndarray]) -> None:
        model = self.model
        for slot in slots:
            if slot not in model.slots:
                model.drop_other_copies(slot.term)
                model.slots.append(slot)
            slot.term = replace(slot.term, pieces=max(slot.term.pieces, tuning.USUAL_PIECES))
            model.refit(slot)
        model.join(Pair(dict(zip(slots, factors, strict=True))))
        for slot in slots:
            model.put(slot, refine(slot.term, model.without(slot), model.cofactors(slot)))
            model.score_copies(slot.term.feature)

    def _prune(self) -> None:
        model = self.model
        for pair in list(model.pairs):
            rest = model.regression.without({pair})
            fits = rest.fit(pair.product()[None])
            penalty = tuning.AIC_PENALTY * (sum(slot.term.pieces for slot in pair.factors) - 2)
            if fits.scores(rest.inflation(fits, 0))[0] - penalty < self.pair_entry:
                model.part(pair)
        for slot in sorted(model.slots, key=lambda slot: slot.term.score):
            term = best_of([slot.term], model.without(slot), model.cofactors(slot))
            slot.term = term
            if term.score < self.entry:
                model.drop(slot)

    def _merge(self) -> None:
        """Drop a term if a stronger one much like it can do the work of both.

        A neighbour makes up for a coarse curve or a wrong copy, and then hides the need for better.
        """
        model = self.model
        slots = sorted(model.slots, key=lambda slot: slot.term.chi_squared)
        indices = np.array([unit(slot.term.index()) for slot in slots])
        for place, weak in enumerate(slots[:-1]):
            likeness = np.abs(indices[place + 1 :] @ indices[place]) / indices.shape[1]
            strong = slots[place + 1 + int(likeness.argmax())]
            if likeness.max() < tuning.COLLINEAR or any(
                weak in p.factors for p in model.pairs_of(strong)
            ):
                continue
            rest, cofactors = model.without(weak, strong), model.cofactors(strong)
            term = best_of([replace(strong.term, pieces=max(tuning.PIECES))], rest, cofactors)
            if len(model.slots_of(term.feature)) == 1:
                fits = rest.fit(replace(term, free=None).columns(cofactors, slice(None)))
                term = replace(term, copy=int(fits.chi_squared.argmax()))
            term = refine(term, rest, cofactors)
            both = replace(
                strong.term,
                chi_squared=len(model.target) * math.log(rest.squares / model.without().squares),
                penalty=strong.term.penalty + weak.term.penalty + self.entry,
            )
            if term.improves_on(both):
                model.drop(weak)
                model.put(strong, term)

    def _scores_outside(self, screened: Screened) -> dict[Feature, np.ndarray]:
        """For features that are not in the model, the screen's rough scores must do."""
        rows = self.model.regression.rows
        memory = rows.autocorrelation(self.model.without().residual)
        inflation = (1 + memory) / (1 - memory)
        copy_scores = {}
        for feature, scores in screened.scores.items():
            rough = scores[:, MEAN] / inflation - tuning.AIC_PENALTY * N_SHAPES
            best = self.tried[feature].score if feature in self.tried else rough.max()
            copy_scores[feature] = rough - rough.max() + min(best, self.entry)
        return copy_scores


def _factors(term: Term) -> np.ndarray:
    """Uncorrelated, standardised shapes of a term's index, the straight one's remainder first."""
    curves = shapes(unit(term.index()))[:N_FACTORS]
    for place, earlier in ((1, []), (2, [1]), (0, [1, 2])):
        curve = curves[place] - curves[place].mean()
        curve -= curves[earlier] @ curve / len(curve) @ curves[earlier]
        curves[place] = unit(curve) if curve.std() > 1e-3 else 0
    return curves
