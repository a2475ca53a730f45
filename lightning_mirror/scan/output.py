"""From the searches for one target to a verdict on each feature."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from . import tuning
from .averaging import average
from .model import Model, Slot
from .regression import Whitening
from .sample import Feature
from .screen import Screening
from .search import Search, null_score


class Support(NamedTuple):
    """How sure it is that some copy acts, and the logarithms of the copies' shares in that."""

    belief: float
    log_shares: np.ndarray


class OutputFit(NamedTuple):
    """``inflation`` is how far slow residuals mislead a fit that takes rows as independent.

    ``explains_variance`` holds the features that explain the size of the residuals.
    """

    of: dict[Feature, Support]
    explains_variance: set[Feature]
    inflation: float
    explained: float


def fit_output(
    features: list[Feature],
    target: np.ndarray,
    plain: Whitening,
    screen: Screening,
    rng: np.random.Generator,
) -> OutputFit:
    """Search; if the residuals are slow, again on whitened rows, which shows far weaker effects."""
    chance = null_score(features)
    model = Model(target, plain)
    search = Search(features, model, screen)
    copy_scores = search.run(tuning.MAX_ROUNDS)
    first_terms = [slot.term for slot in model.slots]
    memory = plain.autocorrelation(model.without().residual)
    explained = 1 - model.without().squares / len(target)
    is_slow = memory > tuning.SLOW_RESIDUALS and plain.follows.mean() > 0.5
    if is_slow:
        model.rewhiten(replace(plain, memory=memory))
        search = Search(features, model, screen)
        copy_scores = search.run(tuning.WHITENED_ROUNDS)
    support = {
        feature: _support(score_copies, chance) for feature, score_copies in copy_scores.items()
    }
    for feature, chances in average(model, search.terms_outside(), rng).items():
        support[feature] = Support(float(chances.sum()), np.log(chances + 1e-300))

    # Whitening also explains away a target's own distant past, and much of any slow driver.
    lost = [term for term in first_terms if is_slow and support[term.feature].belief < 0.5]
    if lost:
        model.rewhiten(plain)
        for term in lost:
            if not model.slots_of(term.feature):
                model.add(Slot(replace(term, curves=term.curves[:1])))
        for feature in dict.fromkeys(term.feature for term in lost):
            again = _support(model.score_copies(feature), chance)
            support[feature] = max(support[feature], again, key=lambda one: one.belief)
    explains_variance = _explaining_variance(search.scale_scores, chance)
    return OutputFit(support, explains_variance, (1 + memory) / (1 - memory), explained)


def _explaining_variance(scale_scores: dict[Feature, np.ndarray], chance: float) -> set[Feature]:
    """One copy must stand far above the others, so that no neighbour can be the cause."""
    ranked = {
        feature: np.sort(scores) for feature, scores in scale_scores.items() if len(scores) > 1
    }
    bar = tuning.VARIANCE_SCORE * chance
    return {feature for feature, s in ranked.items() if s[-1] > max(2 * s[-2], s[-2] + bar)}


def _support(scores: np.ndarray, chance: float) -> Support:
    """No belief at all up to the score that chance would give."""
    belief = np.tanh(max(0.0, scores.max() - chance) / tuning.BELIEF_SCALE)
    return Support(float(belief), scores / (2 * tuning.TEMPERATURE))
