"""Bayesian averaging over which features act, and through which copy, by Gibbs sampling.

Where many correlated features act at once, one best model is largely luck: a neighbour stands in
for two of them, and a weak one misses the entry score. The sampler is that of George and McCulloch
(1997), with conjugate priors. Terms in products, codes, controls and features with several terms
stay as the search left them.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cache, lru_cache

import numpy as np

from ..data.design import CONTROL
from .model import Model, Slot
from .regression import AIC_PENALTY, PartialFit
from .sample import Feature
from .screen import BULK
from .search import MAX_TERMS
from .terms import LEVELS, Term, best_of

# Models are averaged if at least this many features act on their own. With fewer, one model does.
FEWEST_AVERAGED = 4
# A feature's effect is expected to be this many times the median term's score, which leaves out
# what its neighbours share. It is mostly monotone: these are its shapes' shares, smoothest first.
PRIOR_SIZE = 3.0
SHAPE_VARIANCES = (1.0, 0.25, 0.16, 0.09)
# A term's own filter is the best of many, and also makes up for neighbours that the model lacks.
# Where the terms' filters agree by this cosine, it must beat the shared one by this score.
FILTER_AGREEMENT = 0.85
SHARED_FILTER_CREDIT = 30.0
# Bounds on the work: columns of features outside the model, draws in all, and sweeps.
AVERAGED_COLUMNS = 2400
GIBBS_DRAWS = 2400
GIBBS_SWEEPS = (20, 60)

N_SMOOTH = len(SHAPE_VARIANCES)
Active = tuple[tuple[int, int], ...]
"""The features that act, by their place, and the copy of each."""


def average(
    model: Model, outside: list[Term], rng: np.random.Generator
) -> dict[Feature, np.ndarray]:
    """For each copy of the features that take part, the probability that it acts.

    ``outside`` has a term for each feature that is not in the model, the most promising first.
    """
    slots = [
        slot
        for slot in model.slots
        if _is_plain(slot.term)
        and len(model.slots_of(slot.term.feature)) == 1
        and not model.products_of(slot)
    ]
    if len(slots) < FEWEST_AVERAGED:
        return {}
    rest, shared = model.without(*slots), _shared_filter([slot.term for slot in slots])
    typical = PRIOR_SIZE * float(np.median([slot.term.chi_squared for slot in slots]))
    inside = [_inside(model, slot, shared, typical) for slot in slots]
    is_common = 2 * sum(term.filter is shared for term, _ in inside) >= len(inside)

    terms, blocks = [term for term, _ in inside], [block for _, block in inside]
    room = AVERAGED_COLUMNS // (N_SMOOTH * len(terms[0].feature.views))
    for term in list(filter(_is_plain, outside))[:room]:
        if shared is not None and is_common and term.feature.size == len(shared):
            term = replace(term, filter=shared, series=LEVELS)
        terms.append(term)
        blocks.append(_scaled(_smooth(terms[-1]), typical * np.array(SHAPE_VARIANCES)))

    inflations = [slot.term.inflation for slot in slots]
    # Rows that share a time are allowed for in the sampler, feature by feature.
    inflation = float(np.median(inflations) if rest.whitening.times is None else min(inflations))
    noise = (
        inflation * model.without().squares / (len(rest.residual) - len(model.regression.owners))
    )
    sampler = _Sampler(
        blocks, rest, model.without().residual, noise, [slot.term.copy for slot in slots]
    )
    n_tested = len(model.included()) + len(outside)
    # A filter of a feature's own was picked for this target, and so flatters it.
    penalties = [
        0.0 if term.filter is shared else np.log(term.feature.size) + term.index_penalty / 2
        for term in terms
    ]
    chances = sampler.run(n_tested, penalties, rng)
    return {term.feature: chance for term, chance in zip(terms, chances, strict=True)}


def _is_plain(term: Term) -> bool:
    return term.feature.number != CONTROL and not term.is_code and not term.series.other


def _shared_filter(terms: list[Term]) -> np.ndarray | None:
    """The mean lag profile, if the features act alike in time. One alone shows it poorly."""
    n_steps = terms[0].feature.n_steps
    total = np.zeros(n_steps, np.float32)
    for term in terms:
        profile = term.filter.reshape(-1, n_steps)[term.peak // n_steps]
        total += profile * np.sign(profile.sum()) / np.linalg.norm(profile)
    is_alike = np.linalg.norm(total) > FILTER_AGREEMENT * len(terms)
    return total / np.abs(total).sum() if is_alike else None


def _inside(
    model: Model, slot: Slot, shared: np.ndarray | None, typical: float
) -> tuple[Term, np.ndarray]:
    """A term's columns: the smooth shapes, then its own detail as far as that has shown itself."""
    rest, term = model.without(slot), slot.term
    if shared is not None and term.feature.size == len(shared):
        alike = best_of(
            [replace(term, filter=shared, free=None, series=LEVELS)], rest, model.no_cofactors
        )
        if replace(alike, penalty=alike.penalty - SHARED_FILTER_CREDIT).improves_on(term):
            term = alike
    block, n_rows = _smooth(term), len(model.target)
    size = max(typical, n_rows * np.expm1(term.chi_squared / n_rows))
    variances = size * np.array(SHAPE_VARIANCES)
    detail = term.columns(model.no_cofactors, slice(None))
    beyond = term.chi_squared - rest.fit(block[term.copy][None]).chi_squared[0]
    if beyond > AIC_PENALTY * detail.shape[1]:
        block = np.concatenate([block, detail], axis=1)
        variances = np.r_[variances, np.full(detail.shape[1], beyond / detail.shape[1])]
    return term, _scaled(block, variances)


def _smooth(term: Term) -> np.ndarray:
    """(copies, shapes, rows): a cubic in the softly bounded index, and a line for its tails."""
    index = term.filtered(term.filter[None], slice(None))[:, 0]
    index = (index - index.mean()) / (index.std() + np.float32(1e-12))
    bounded = np.tanh(index / np.float32(BULK))
    return np.stack([bounded, bounded * bounded, bounded * bounded * bounded, index], axis=1)


def _scaled(block: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Each column's part beyond those before it, with these sums of squares."""
    block = block - block.mean(axis=2, keepdims=True)
    gram = (block @ block.transpose(0, 2, 1)).mean(axis=0, dtype=float)
    root = np.linalg.cholesky(gram + np.diag(1e-4 * gram.diagonal() + 1e-6))
    return (np.sqrt(variances)[:, None] * np.linalg.inv(root)).astype(np.float32) @ block


class _Sampler:
    """Coefficients are integrated out. A priori each is normal, with the noise's variance."""

    def __init__(
        self,
        blocks: list[np.ndarray],
        rest: PartialFit,
        residual: np.ndarray,
        noise: float,
        start: list[int],
    ) -> None:
        self.n_copies = len(blocks[0])
        self.ends = np.cumsum([0, *(self.n_copies * block.shape[1] for block in blocks)])
        self.columns = np.empty((self.ends[-1], len(rest.residual)), np.float32)
        self.grams, self.clustering = [], []
        for place, block in enumerate(blocks):
            white = rest.unexplained(rest.whitening(block))
            self.columns[self._span(place)] = white.reshape(-1, white.shape[2])
            # The evidence of what a panel's series share is counted by time steps.
            self.clustering.append(
                max(rest.whitening.cluster_inflation(copy[0], residual) for copy in white)
            )
            exact = white.astype(float)
            self.grams.append(exact @ exact.transpose(0, 2, 1) + np.eye(white.shape[1]))
        self.products = (self.columns @ rest.residual).astype(float) / np.sqrt(noise)
        self.active = dict(enumerate(start))
        self._overlaps: dict[tuple[int, int], np.ndarray] = {}
        # The chain keeps coming back to the same few states.
        self._fit = lru_cache(2)(self._compute_fit)
        self._log_evidence = cache(self._compute_log_evidence)

    def _span(self, place: int, copy: int | None = None) -> np.ndarray:
        span = np.arange(self.ends[place], self.ends[place + 1])
        return span if copy is None else span.reshape(self.n_copies, -1)[copy]

    def _compute_fit(self, active: Active) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Of the active columns: their overlaps with all, inverse Gram matrix and coefficients."""
        spans = {one: self._span(*one) for one in active}
        if new := [one for one in active if one not in self._overlaps]:
            # One product for all of them, as each is a pass over every column.
            found = self.columns[np.concatenate([spans[one] for one in new])] @ self.columns.T
            ends = np.cumsum([len(spans[one]) for one in new])
            self._overlaps |= zip(new, np.split(found, ends[:-1]), strict=True)
        used = np.concatenate([np.empty(0, int), *spans.values()])
        nothing = np.empty((0, self.ends[-1]), np.float32)
        overlaps = np.vstack([nothing, *(self._overlaps[one] for one in active)])
        inverse = np.linalg.inv(overlaps[:, used] + np.eye(len(used)))
        return overlaps, inverse, inverse @ self.products[used]

    def run(self, n_tested: int, penalties: list[float], rng: np.random.Generator) -> np.ndarray:
        """(features, copies) probabilities. ``penalties`` lower the features' log odds."""
        count = len(self.grams)
        n_sweeps = int(np.clip(GIBBS_DRAWS // count, *GIBBS_SWEEPS))
        burn_in, totals = n_sweeps // 6, np.zeros((count, self.n_copies))
        for sweep in range(n_sweeps):
            # The more features act, the less evidence one more needs.
            odds = (len(self.active) + 1) / (n_tested - len(self.active) + 1) / self.n_copies
            for place in rng.permutation(count).tolist():
                self.active.pop(place, None)
                evidence = self._log_evidence(place, tuple(sorted(self.active.items())))
                logs = np.append(evidence + np.log(odds) - penalties[place], 0)
                chances = np.exp(logs - logs.max())
                chances /= chances.sum()
                totals[place] += chances[:-1] * (sweep >= burn_in)
                copy = int(np.searchsorted(chances.cumsum(), rng.random()))
                if copy < self.n_copies and len(self.active) < MAX_TERMS:
                    self.active[place] = copy
        return totals / (n_sweeps - burn_in)

    def _compute_log_evidence(self, place: int, active: Active) -> np.ndarray:
        overlaps, inverse, coefficients = self._fit(active)
        span, gram = slice(*self.ends[place : place + 2]), self.grams[place]
        shared = overlaps[:, span].T.astype(float).reshape(*gram.shape[:2], len(inverse))
        left = gram - shared @ inverse @ shared.transpose(0, 2, 1)
        products = self.products[span].reshape(self.n_copies, -1) - shared @ coefficients
        explained = (np.linalg.solve(left, products[..., None])[..., 0] * products).sum(axis=1)
        return (explained / self.clustering[place] - np.linalg.slogdet(left)[1]) / 2
