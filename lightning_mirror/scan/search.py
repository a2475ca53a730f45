"""Stepwise search for the model: add terms and pairs, then let each defend its place."""

from __future__ import annotations

import math
from dataclasses import replace
from itertools import chain

import numpy as np

from . import tuning
from .model import Model, Pair, Slot, unit
from .regression import Rest
from .sample import Feature
from .screen import N_SHAPES, Findings, Nominee, Screening, shapes
from .terms import Term, best_of, fit_all, new_term, refine

# The first questions of every screen: what explains the residuals, and what their size.
MEAN, SPREAD = 0, 1
N_FACTORS = 3


def chance_score(features: list[Feature]) -> float:
    """About the best score that any copy of any feature gets for a target of pure noise."""
    return 2 * math.log(sum(len(feature.views) * feature.size for feature in features))


class Search:
    def __init__(self, features: list[Feature], model: Model, screen: Screening) -> None:
        self.model, self.screen = model, screen
        self.entry = chance_score(features) - tuning.LENIENCY
        # Both members of a pair are the best of many.
        self.pair_entry = 2 * self.entry + tuning.LENIENCY
        self.outsiders: list[Term] = []
        self.tried: dict[Feature, Term] = {}
        self.nominees: list[Nominee] = []
        self.spreads: dict[Feature, np.ndarray] = {}

    def run(self, n_rounds: int) -> dict[Feature, np.ndarray]:
        """Improve the model, and return the score of every copy of every feature."""
        model = self.model
        for number in range(n_rounds):
            before = model.without().squares
            slots, anchors = list(model.slots), self._anchors()
            findings = self.screen(model.regression.rows, self._questions(slots, anchors))
            for question, slot in enumerate(slots, SPREAD + 1):
                self._defend(slot, findings, question)
            self._add_terms(findings)
            self._add_pairs(anchors, findings, SPREAD + 1 + len(slots))
            self._prune()
            self._merge()
            self._note_outsiders(findings)
            gain = math.log(before / model.without().squares)
            if number and gain < max(tuning.SMALL_GAIN, self.entry / len(model.target)):
                break
        inside = {}
        for feature in model.copies():
            # Each further term of a feature, and each partner, was also the best of many.
            picks = sum(1 + len(model.pairs_of(slot)) for slot in model.slots_of(feature))
            inside[feature] = model.contest(feature) - (picks - 1) * (self.entry + tuning.LENIENCY)
        self.nominees = findings.ranked(MEAN, {}, len(findings.scores))
        self.spreads = {feature: scores[:, SPREAD] for feature, scores in findings.scores.items()}
        return self._contests_outside(findings) | inside

    def terms_outside(self) -> list[Term]:
        """A term for each feature that is not in the model, the most promising first."""
        inside = self.model.copies()
        return [new_term(*one[1:]) for one in self.nominees if one.feature not in inside]

    def _anchors(self) -> list[Slot]:
        """Terms to seek partners for. Those not in the model may act through a product alone."""
        if len(self.model.pairs) >= tuning.MAX_PAIRS:
            return []
        inside = sorted(self.model.slots, key=lambda slot: -slot.term.score)[: tuning.ANCHORS]
        return inside + [Slot(term) for term in self.outsiders]

    def _questions(self, slots: list[Slot], anchors: list[Slot]) -> list[np.ndarray]:
        residual = self.model.without().residual
        questions = [residual[None], np.abs(residual)[None]]
        for slot in slots:
            missing = self.model.without(slot).residual
            questions.append(np.vstack([missing, missing * self.model.partners(slot)]))
        return questions + [_factors(slot.term)[1:] * residual for slot in anchors]

    def _note_outsiders(self, findings: Findings) -> None:
        held = self.model.held()
        found: dict[Feature, Term] = {}
        for question, count in ((SPREAD, tuning.ANCHORS * 2 // 3), (MEAN, tuning.ANCHORS)):
            for nominee in findings.ranked(question, held, tuning.NOMINEES):
                if len(found) < count and (slot := self._slot_for(nominee)) not in self.model.slots:
                    found.setdefault(nominee.feature, slot.term)
        self.outsiders = list(found.values())

    def _has_room(self, term: Term) -> bool:
        slots = self.model.slots_of(term.feature)
        most = tuning.MAX_TERMS_A_FEATURE + len(term.feature.is_code) - 1
        return len(slots) < most and len(self.model.slots) < tuning.MAX_TERMS

    def _outdoes_other_copies(self, term: Term, score: float) -> bool:
        slots = self.model.slots_of(term.feature)
        return all(slot.term.copy == term.copy or slot.term.score < score for slot in slots)

    def _add_terms(self, findings: Findings) -> None:
        model = self.model
        nominees = findings.ranked(MEAN, model.held(), tuning.NOMINEES)
        waiting = [new_term(*nominee[1:]) for nominee in nominees]
        self.tried, first_score = {}, 0.0
        while waiting := [term for term in waiting if self._has_room(term)]:
            rest = model.without()
            fitted = self._first_fits(waiting, rest)
            self.tried |= {term.feature: term for term in fitted}
            # Refining a term can about double its score.
            best, *waiting = fitted
            waiting = [term for term in waiting if term.score > self.entry / 2]
            if best.score < max(self.entry / 2, tuning.STALE * first_score):
                break
            self.tried[best.feature] = term = refine(best, rest, model.no_partners)
            if term.score > self.entry and self._outdoes_other_copies(term, term.score):
                first_score = first_score or term.score
                model.add(Slot(term))
                model.contest(term.feature)

    def _first_fits(self, terms: list[Term], rest: Rest) -> list[Term]:
        """Each term as a line or as a curve, whichever is better; the best term first."""
        best: dict[Feature, Term] = {}
        batches = [[term for term in terms if term.is_code]] + [
            [replace(term, pieces=pieces) for term in terms if not term.is_code]
            for pieces in (1, tuning.USUAL_PIECES)
        ]
        for batch in filter(None, batches):
            for term in fit_all(batch, rest, self.model.no_partners, len(batch)):
                if term.feature not in best or term.score > best[term.feature].score:
                    best[term.feature] = term
        return sorted(best.values(), key=lambda term: -term.score)

    def _defend(self, slot: Slot, findings: Findings, question: int) -> None:
        """Refit a term, and give its place to another feature if that does better.

        An early pick is often a neighbour of the feature that really acts, or a poor lag.
        """
        model, feature = self.model, slot.term.feature
        rest, partners = model.without(slot), model.partners(slot)
        hint = findings.best(feature, question, slot.term.copy).view
        term = refine(slot.term, rest, partners, hint)
        taken = {other.term.feature for pair in model.pairs_of(slot) for other in pair.factors}
        nominees = findings.ranked(question, model.held(), 4)
        rivals = [new_term(*one[1:]) for one in nominees if one.feature not in {feature, *taken}]
        rivals = [replace(r, pieces=tuning.USUAL_PIECES) for r in rivals if self._has_room(r)]
        rival = best_of(rivals, rest, partners) if rivals else None
        if rival is not None and rival.chi_squared > tuning.RIVAL * term.chi_squared:
            rival = refine(rival, rest, partners)
            copy = model.copies().get(rival.feature, rival.copy)
            if rival.beats(term) and copy == rival.copy:
                term = rival
        if term.score < self.entry:
            model.drop(slot)
        else:
            model.put(slot, term)
            model.contest(term.feature)

    def _add_pairs(self, anchors: list[Slot], findings: Findings, first_question: int) -> None:
        model, held = self.model, self.model.held()
        waiting: list[tuple[Slot, Slot]] = []
        for question, anchor in enumerate(anchors, first_question):
            nominees = findings.ranked(question, held, 3)
            others = [one for one in nominees if one.feature is not anchor.term.feature]
            waiting += [(anchor, self._slot_for(nominee)) for nominee in others[:2]]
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
            is_free = all(self._outdoes_other_copies(slot.term, score) for slot in waiting[best])
            if score > self.pair_entry and is_free:
                self._join(waiting[best], curves)
            scores[best] = 0
            waiting = [waiting[place] for place in np.flatnonzero(scores > self.pair_entry)]

    def _slot_for(self, nominee: Nominee) -> Slot:
        """The model's own term for a nominee, if it has one much like it."""
        term = new_term(*nominee[1:])
        for slot in self.model.slots_of(nominee.feature):
            if np.mean(unit(slot.term.index()) * unit(term.index())) > tuning.ALIKE:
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
                model.make_way(slot.term)
                model.slots.append(slot)
            slot.term = replace(slot.term, pieces=max(slot.term.pieces, tuning.USUAL_PIECES))
            model.refit(slot)
        model.join(Pair(dict(zip(slots, factors, strict=True))))
        for slot in slots:
            model.put(slot, refine(slot.term, model.without(slot), model.partners(slot)))
            model.contest(slot.term.feature)

    def _prune(self) -> None:
        model = self.model
        for pair in list(model.pairs):
            rest = model.regression.without({pair})
            fits = rest.fit(pair.product()[None])
            price = tuning.PRICE * (sum(slot.term.pieces for slot in pair.factors) - 2)
            if fits.scores(rest.inflation(fits, 0))[0] - price < self.pair_entry:
                model.part(pair)
        for slot in sorted(model.slots, key=lambda slot: slot.term.score):
            term = best_of([slot.term], model.without(slot), model.partners(slot))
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
            if likeness.max() < tuning.ALIKE or any(
                weak in p.factors for p in model.pairs_of(strong)
            ):
                continue
            rest, partners = model.without(weak, strong), model.partners(strong)
            term = best_of([replace(strong.term, pieces=max(tuning.PIECES))], rest, partners)
            if len(model.slots_of(term.feature)) == 1:
                fits = rest.fit(replace(term, free=None).columns(partners, slice(None)))
                term = replace(term, copy=int(fits.chi_squared.argmax()))
            term = refine(term, rest, partners)
            both = replace(
                strong.term,
                chi_squared=len(model.target) * math.log(rest.squares / model.without().squares),
                price=strong.term.price + weak.term.price + self.entry,
            )
            if term.beats(both):
                model.drop(weak)
                model.put(strong, term)

    def _contests_outside(self, findings: Findings) -> dict[Feature, np.ndarray]:
        """For features that are not in the model, the screen's rough scores must do."""
        rows = self.model.regression.rows
        memory = rows.autocorrelation(self.model.without().residual)
        inflation = (1 + memory) / (1 - memory)
        contests = {}
        for feature, scores in findings.scores.items():
            rough = scores[:, MEAN] / inflation - tuning.PRICE * N_SHAPES
            best = self.tried[feature].score if feature in self.tried else rough.max()
            contests[feature] = rough - rough.max() + min(best, self.entry)
        return contests


def _factors(term: Term) -> np.ndarray:
    """Uncorrelated, standardised shapes of a term's index, the straight one's remainder first."""
    curves = shapes(unit(term.index()))[:N_FACTORS]
    for place, earlier in ((1, []), (2, [1]), (0, [1, 2])):
        curve = curves[place] - curves[place].mean()
        curve -= curves[earlier] @ curve / len(curve) @ curves[earlier]
        curves[place] = unit(curve) if curve.std() > 1e-3 else 0
    return curves
