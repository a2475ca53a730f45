"""Stepwise regression (Efroymson 1960). Scores are chi-squared, less AIC's penalty.

Each round
1. screens the copies against the residuals,
2. refits each term, or swaps it for another feature's,
3. adds terms, then products, that score more than the best of noise would,
4. drops those that no longer do.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from .comovement import comovement_terms
from .model import Model, Slot
from .products import (
    COLLINEAR,
    MAX_PRODUCTS,
    PARENTS,
    Parent,
    add_product,
    best_factors,
    choose_parents,
    factor_shapes,
    parent_shapes,
    slot_for,
)
from .regression import AIC_PENALTY, PartialFit, standardised
from .sample import Feature
from .screen import N_SHAPES, Request, Screened, Screening
from .terms import PIECES, USUAL_PIECES, Term, best_of, fit_all, new_term, refine, with_best_copy

# The first responses of every screen: the residuals, and their size.
MEAN, SCALE = 0, 1
# A term may enter this far below the best score of noise. Refits may raise it.
ENTRY_MARGIN = 4.0
# Bounds on the work.
MAX_TERMS = 48
MAX_TERMS_A_FEATURE = 4
CANDIDATES = 32
# A round's gain is the fall in the log of the residuals' variance. While it is above the first of
# these, strong effects are left, and a rough screen of so many rows finds them. Below the second,
# only each feature's best copies are screened. Below the third, the search ends.
ROUGH_GAIN, LARGE_GAIN, SMALL_GAIN = 0.3, 0.1, 0.02
ROUGH_ROWS = 1000
# A round stops adding terms once they score under this share of its first: the screen is stale.
RESCREEN_SHARE = 0.1
# Another feature is refined in a term's place if it starts with this share of the term's score.
SWAP_SHARE = 0.75


def null_score(features: list[Feature]) -> float:
    """2 log N: about the largest of N chi-squared values, one for each step of each copy."""
    return 2 * math.log(sum(len(feature.views) * feature.size for feature in features))


class Search:
    screened: Screened
    """The latest screen."""

    def __init__(self, model: Model, screen: Screening, null: float) -> None:
        self.model, self.screen, self.null = model, screen, null
        self.entry = null - ENTRY_MARGIN

    def run(self, n_rounds: int) -> None:
        model, outside = self.model, list[Term]()
        n_rows, gain, is_rough = len(model.target), math.inf, not model.whitening.rho
        # Every so many rows could miss all those that have weight.
        stride = max(1, n_rows // ROUGH_ROWS) if model.whitening.roots is None else 1
        for number in range(n_rounds):
            follows_rough, is_rough = is_rough, is_rough and gain > ROUGH_GAIN and number < 2
            is_whole = follows_rough or gain > LARGE_GAIN
            before, slots = model.without().squares, list(model.slots)
            parents = choose_parents(model, outside)
            request = Request(
                model.whitening,
                self._responses(slots, parents),
                stride=stride if is_rough else 1,
                shortlist=None if is_whole else self._shortlist(),
            )
            self.screened = self.screen(request)
            for response, slot in enumerate(slots, SCALE + 1):
                self._refit_or_swap(slot, response)
            self._add_terms()
            if is_whole and not is_rough:
                self._add_comovement()
            self._add_products(parents, SCALE + 1 + len(slots))
            self._prune()
            self._merge()
            outside = self._outside_parents()
            gain = math.log(before / model.without().squares)
            if number and not is_rough and gain < max(SMALL_GAIN, self.entry / n_rows):
                break

    def _outside_parents(self) -> list[Term]:
        """A factor of a product explains the residuals' size, or a little of their mean."""
        inside = self.model.included()
        by_mean = [t for t in self._candidates(MEAN, PARENTS, self.null) if t.feature not in inside]
        return self._candidates(SCALE, PARENTS * 2 // 3, self.null) + by_mean[: PARENTS // 3]

    def copy_scores(self) -> dict[Feature, np.ndarray]:
        """The score of every copy of the features in the model."""
        model, scores = self.model, {}
        for feature in model.included():
            # Each further term of a feature, and each other factor, was also the best of many.
            slots = model.slots_of(feature)
            picks = sum(len(slot.term.copies) + len(model.products_of(slot)) for slot in slots)
            # And the other factors' curves were fitted to the same rows.
            products = [product for slot in slots for product in model.products_of(slot)]
            others = [slot for product in products for slot in product.factors if slot not in slots]
            penalty = AIC_PENALTY * sum(slot.term.pieces - 1 for slot in others)
            scores[feature] = model.score_copies(feature) - (picks - 1) * self.null - penalty
        return scores

    def terms_outside(self) -> list[Term]:
        """A term for each feature that is not in the model, the most promising first."""
        inside, ranked = (
            self.model.included(),
            self.screened.ranked(MEAN, {}, len(self.screened.answers)),
        )
        return [new_term(one) for one in ranked if one.feature not in inside]

    def _responses(self, slots: list[Slot], parents: list[Parent]) -> list[np.ndarray]:
        residual = self.model.without().residual
        responses = [residual[None], np.abs(residual)[None]]
        for slot in slots:
            missing = self.model.without(slot).residual
            responses.append(np.vstack([missing, missing * self.model.cofactors(slot)]))
        return responses + [parent_shapes(one)[: 3 - len(one)] * residual for one in parents]

    def _shortlist(self) -> dict[int, list[int]]:
        """Each feature's copy in the model, and those that did best in the latest screen."""
        included, shortlist = self.model.included(), {}
        for feature, (scores, _, _) in self.screened.answers.items():
            best = {scores[:, MEAN].argmax(), scores[:, SCALE].argmax()}
            best |= {scores[:, SCALE + 1 :].max(axis=1, initial=0).argmax()}
            own = {included[feature].copy} if feature in included else set()
            shortlist[feature.number] = sorted(set(map(int, best)) | own)
        return shortlist

    def _candidates(self, response: int, count: int, least: float) -> list[Term]:
        ranked = self.screened.ranked(response, self.model.included(), count)
        return [new_term(candidate) for candidate in ranked if candidate.score > least]

    def _least(self, n_picks: int) -> float:
        """The score that an effect needs, if so many of its parts were each the best of many."""
        return self.entry + (n_picks - 1) * self.null

    def _has_room(self, term: Term) -> bool:
        slots = self.model.slots_of(term.feature)
        most = MAX_TERMS_A_FEATURE + len(term.feature.is_code) - 1
        return len(slots) < most and len(self.model.slots) < MAX_TERMS

    def _exceeds_other_copies(self, term: Term, score: float) -> bool:
        return all(slot.term.score < score for slot in self.model.of_other_copies(term))

    def _add(self, term: Term) -> bool:
        if term.score <= self._least(len(term.copies)):
            return False
        if not self._exceeds_other_copies(term, term.score):
            return False
        self.model.add(Slot(term))
        for feature in term.copies:
            self.model.score_copies(feature)
        return True

    def _add_terms(self) -> None:
        model, first_score = self.model, 0.0
        waiting = self._candidates(MEAN, CANDIDATES, self.entry + N_SHAPES)
        while waiting := [term for term in waiting if self._has_room(term)]:
            rest = model.without()
            best, *waiting = self._first_fits(waiting, rest)
            # Refining a term can about double its score.
            waiting = [term for term in waiting if term.score > self.entry / 2]
            if best.score < max(self.entry / 2, RESCREEN_SHARE * first_score):
                break
            if self._add(term := refine(best, rest, model.no_cofactors)):
                first_score = first_score or term.score

    def _first_fits(self, terms: list[Term], rest: PartialFit) -> list[Term]:
        """Each term as a line or as a curve, whichever is better; the best term first."""
        best: dict[Feature, Term] = {}
        batches = [[term for term in terms if term.is_code]] + [
            [replace(term, pieces=pieces) for term in terms if not term.is_code]
            for pieces in (1, USUAL_PIECES)
        ]
        for batch in filter(None, batches):
            for term in fit_all(batch, rest, self.model.no_cofactors, len(batch)):
                if term.feature not in best or term.score > best[term.feature].score:
                    best[term.feature] = term
        return sorted(best.values(), key=lambda term: -term.score)

    def _comovements(self, rest: PartialFit) -> list[Term]:
        by_scale = self.screened.ranked(SCALE, {}, len(self.screened.answers))
        features = dict.fromkeys([*self.model.included(), *(one.feature for one in by_scale)])
        return comovement_terms(list(features), rest)

    def _add_comovement(self) -> None:
        model, rest = self.model, self.model.without()
        terms = [replace(term, pieces=3) for term in self._comovements(rest)]
        if terms and len(model.slots) < MAX_TERMS:
            best = best_of(terms, rest, model.no_cofactors)
            if best.score > self.entry:
                self._add(refine(best, rest, model.no_cofactors))

    def _refit_or_swap(self, slot: Slot, response: int) -> None:
        """An early pick is often a poor lag, or a neighbour of the feature that really acts."""
        model = self.model
        if slot not in model.slots:
            return
        rest, cofactors = model.without(slot), model.cofactors(slot)
        hint = new_term(self.screened.best(slot.term.feature, response, slot.term.copy))
        term = refine(slot.term, rest, cofactors, hint)
        other = self._alternative(slot, term, response, rest)
        if other is not None and other.improves_on(term):
            term = term if set(model.of_other_copies(other)) - {slot} else other
        if term.score < self._least(len(term.copies)):
            model.drop(slot)
            return
        model.put(slot, term)
        for feature in term.copies:
            model.score_copies(feature)

    def _alternative(self, slot: Slot, term: Term, response: int, rest: PartialFit) -> Term | None:
        """The best term of another feature or copy in the place of ``term``, if it comes near."""
        model, cofactors = self.model, self.model.cofactors(slot)
        if term.series.other:
            pairs = [t for t in self._comovements(rest) if t.copies != term.copies]
            terms = [
                replace(t, filter=term.filter, series=term.series._replace(other=t.series.other))
                for t in pairs
            ]
        else:
            taken = {one.term.feature for p in model.products_of(slot) for one in p.factors}
            own = self.screened.best(term.feature, response)
            terms = [
                t
                for t in self._candidates(response, 4, max(self.entry, own.score / 2))
                if t.feature not in {term.feature, *taken} and self._has_room(t)
            ]
            # Near twins differ by less than a rough filter loses, so they get the fitted one too.
            terms += [
                replace(term, feature=t.feature, copy=t.copy)
                for t in terms
                if np.array_equal(t.feature.is_code, term.feature.is_code)
            ]
            # A wrong copy and a wrong lag can keep each other in place.
            terms += [new_term(own)] if own.copy != term.copy else []
        if not terms:
            return None
        best = best_of([replace(t, pieces=USUAL_PIECES) for t in terms], rest, cofactors)
        if best.chi_squared < SWAP_SHARE * term.chi_squared:
            return None
        if not model.slots_of(best.feature):
            best = with_best_copy(best, rest, cofactors)
        return refine(best, rest, cofactors)

    def _add_products(self, parents: list[Parent], first_response: int) -> None:
        model = self.model
        waiting: list[tuple[Parent, Slot]] = []
        for response, parent in enumerate(parents, first_response):
            own = {slot.term.feature for slot in parent}
            terms = self._candidates(response, 2 + len(parent), self.null + N_SHAPES)
            waiting += [(parent, slot_for(model, t)) for t in terms if t.feature not in own][:2]
        while len(model.products) < MAX_PRODUCTS:
            waiting = [(p, slot) for p, slot in waiting if self._can_multiply([*p, slot])]
            if not waiting:
                return
            rest = model.without()
            blocks = np.array(
                [parent_shapes(p)[:, None] * factor_shapes(s.term) for p, s in waiting]
            )
            fits = rest.fit(blocks.reshape(len(waiting), -1, len(model.target)))
            gains = fits.scores() - [self._least(1 + len(parent)) for parent, _ in waiting]
            best = int(gains.argmax())
            parent, slot = waiting[best]
            score = fits.scores(rest.inflation(fits, best))[best]
            is_free = all(self._exceeds_other_copies(one.term, score) for one in (*parent, slot))
            if score > self._least(1 + len(parent)) and is_free:
                add_product(model, best_factors(parent, slot, fits.coefficients[best]))
            gains[best] = 0
            waiting = [waiting[place] for place in np.flatnonzero(gains > 0)]

    def _can_multiply(self, slots: list[Slot]) -> bool:
        model = self.model
        is_known = any(set(slots) == set(product.factors) for product in model.products)
        fit = all(slot in model.slots or self._has_room(slot.term) for slot in slots)
        return fit and not is_known and len({slot.term.feature for slot in slots}) == len(slots)

    def _prune(self) -> None:
        model = self.model
        for product in list(model.products):
            rest = model.regression.without({product})
            fits = rest.fit(product.without()[None])
            penalty = AIC_PENALTY * sum(slot.term.pieces - 1 for slot in product.factors)
            if fits.scores(rest.inflation(fits, 0))[0] - penalty < self._least(
                len(product.factors)
            ):
                model.drop_product(product)
        for slot in sorted(model.slots, key=lambda slot: slot.term.score):
            slot.term = best_of([slot.term], model.without(slot), model.cofactors(slot))
            if slot.term.score < self._least(len(slot.term.copies)):
                model.drop(slot)

    def _merge(self) -> None:
        """Drop a term if a stronger one much like it can do the work of both.

        A neighbour makes up for a coarse curve or a wrong copy, and then hides the need for better.
        """
        model = self.model
        slots = sorted(model.slots, key=lambda slot: slot.term.chi_squared)
        if len(slots) < 2:
            return
        indices = standardised(np.array([slot.term.index for slot in slots]))
        correlations = np.abs(indices @ indices.T) / len(model.target)
        for place, weak in enumerate(slots[:-1]):
            likeness = correlations[place, place + 1 :]
            strong = slots[place + 1 + int(likeness.argmax())]
            are_factors = any(weak in product.factors for product in model.products_of(strong))
            if likeness.max() < COLLINEAR or are_factors:
                continue
            rest, cofactors = model.without(weak, strong), model.cofactors(strong)
            term = best_of([replace(strong.term, pieces=max(PIECES))], rest, cofactors)
            if len(model.slots_of(term.feature)) == 1:
                term = with_best_copy(term, rest, cofactors)
            term = refine(term, rest, cofactors)
            both = replace(
                strong.term,
                chi_squared=len(model.target)
                * math.log(rest.squares / model.without().squares)
                / model.whitening.design_effect,
                penalty=strong.term.penalty + weak.term.penalty + self.entry,
            )
            if term.improves_on(both):
                model.drop(weak)
                model.put(strong, term)
