"""From the searches for one target to a verdict on each feature."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from . import tuning
from .averaging import average
from .model import Model, Slot
from .regression import Rows
from .sample import Feature
from .screen import Screening
from .search import Search, chance_score


class Verdict(NamedTuple):
    """How sure it is that some copy acts, and the logarithms of the copies' shares in that."""

    belief: float
    log_shares: np.ndarray


class Verdicts(NamedTuple):
    """``inflation`` is how far slow residuals mislead a fit that takes rows as independent.

    ``suspects`` explain the size of the residuals, as a factor of a product that no term fits does.
    """

    of: dict[Feature, Verdict]
    suspects: set[Feature]
    inflation: float
    explained: float


def judge(
    features: list[Feature],
    target: np.ndarray,
    plain: Rows,
    screen: Screening,
    rng: np.random.Generator,
) -> Verdicts:
    """Search; if the residuals are slow, again on whitened rows, which shows far weaker effects."""
    chance = chance_score(features)
    model = Model(target, plain)
    search = Search(features, model, screen)
    contests = search.run(tuning.MAX_ROUNDS)
    first_terms = [slot.term for slot in model.slots]
    memory = plain.autocorrelation(model.without().residual)
    explained = 1 - model.without().squares / len(target)
    is_slow = memory > tuning.SLOW_RESIDUALS and plain.follows.mean() > 0.5
    if is_slow:
        model.on_rows(replace(plain, memory=memory))
        search = Search(features, model, screen)
        contests = search.run(tuning.WHITENED_ROUNDS)
    verdicts = {feature: _verdict(contest, chance) for feature, contest in contests.items()}
    for feature, chances in average(model, search.terms_outside(), rng).items():
        verdicts[feature] = Verdict(float(chances.sum()), np.log(chances + 1e-300))

    # Whitening also explains away a target's own distant past, and much of any slow driver.
    lost = [term for term in first_terms if is_slow and verdicts[term.feature].belief < 0.5]
    if lost:
        model.on_rows(plain)
        for term in lost:
            if not model.slots_of(term.feature):
                model.add(Slot(replace(term, curves=term.curves[:1])))
        for feature in dict.fromkeys(term.feature for term in lost):
            again = _verdict(model.contest(feature), chance)
            verdicts[feature] = max(verdicts[feature], again, key=lambda one: one.belief)
    suspects = _suspects(search.spreads, chance)
    return Verdicts(verdicts, suspects, (1 + memory) / (1 - memory), explained)


def _suspects(spreads: dict[Feature, np.ndarray], chance: float) -> set[Feature]:
    """One copy must stand far above the others, so that no neighbour can be the cause."""
    ranked = {feature: np.sort(scores) for feature, scores in spreads.items() if len(scores) > 1}
    bar = tuning.SUSPECT * chance
    return {feature for feature, s in ranked.items() if s[-1] > max(2 * s[-2], s[-2] + bar)}


def _verdict(scores: np.ndarray, chance: float) -> Verdict:
    """No belief at all up to the score that chance would give."""
    belief = np.tanh(max(0.0, scores.max() - chance) / tuning.SURE)
    return Verdict(float(belief), scores / (2 * tuning.TEMPERATURE))
