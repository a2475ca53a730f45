"""The search for one output of the target, and the choice of which outputs to search."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..core.progress import track
from .averaging import average
from .model import Model, Slot
from .regression import Whitening, serial_inflation
from .sample import Feature
from .screen import N_SHAPES, Request, Screening
from .search import Search, null_score
from .targets import FEW_OUTPUTS, Output
from .terms import Term

# Bounds on the work and the memory.
MAX_SEARCHES = 12
OUTPUTS_A_SCREEN = 48
MAX_ROUNDS = 7
WHITENED_ROUNDS = 3
# Above this autocorrelation of the residuals, the search goes on with whitened rows.
SLOW_RESIDUALS = 0.3
# A belief is the tanh of a score above that of noise, in units of this.
BELIEF_SCALE = 15.0
# Likelihoods are raised to the power of one over this, since the terms are inexact.
TEMPERATURE = 2.0


class Support(NamedTuple):
    """How sure it is that some copy acts, and the copies' log likelihoods."""

    belief: float
    log_shares: np.ndarray


class OutputFit(NamedTuple):
    """``inflation`` is how far slow residuals mislead a fit that takes rows as independent."""

    support: dict[Feature, Support]
    model: Model
    inflation: float
    explained: float


def fit_outputs(
    features: list[Feature],
    outputs: list[Output],
    plain: Whitening,
    screen: Screening,
    rng: np.random.Generator,
) -> list[OutputFit]:
    """Search a few outputs in any case, and others as long as a screen finds more in them."""
    n_first = sum(not output.ahead for output in outputs)
    null = null_score(features) + 2 * np.log(max(n_first, 1))
    waiting = list(range(n_first if n_first <= FEW_OUTPUTS else 1))
    fits: dict[int, OutputFit] = {}
    counts = [0]
    for _ in track(range(min(len(outputs), MAX_SEARCHES)), "Scan"):
        place = waiting.pop(0) if waiting else _next_output(outputs, fits, plain, screen, null)
        if place is None:
            break
        values, weights, _, _ = outputs[place]
        fits[place] = fit_output(Model(values, plain.weighted(weights)), screen, null, rng)
        counts.append(len(_found(fits)))
        if not waiting and len(counts) > 2 and counts[-1] == counts[-3]:
            break
    return list(fits.values())


def _found(fits: dict[int, OutputFit]) -> set[Feature]:
    return {f for fit in fits.values() for f, one in fit.support.items() if one.belief > 0.95}


def _next_output(
    outputs: list[Output],
    fits: dict[int, OutputFit],
    plain: Whitening,
    screen: Screening,
    null: float,
) -> int | None:
    """The output whose residuals a feature that is not yet found explains best, if any does."""
    places = [place for place in range(len(outputs)) if place not in fits]
    found, scores = _found(fits), dict[int, float]()
    for start in range(0, len(places), OUTPUTS_A_SCREEN):
        some = places[start : start + OUTPUTS_A_SCREEN]
        residuals = [_residual(outputs, place, fits, plain)[None] for place in some]
        screened = screen(Request(plain, [*residuals, *map(np.abs, residuals)], len(some)))
        tops = screened.tops[[feature not in found for feature in screened.answers]]
        means, scales = tops.max(axis=0, initial=0).reshape(2, -1)
        # The size of the residuals is the only sign of a product, but noise too is often uneven.
        scales *= [0 if outputs[place].ahead else 1 / 4 for place in some]
        scores |= zip(some, np.maximum(means, scales), strict=True)
    best = max(places, key=scores.__getitem__)
    return best if scores[best] > null + 3 * N_SHAPES else None


def _residual(
    outputs: list[Output], place: int, fits: dict[int, OutputFit], plain: Whitening
) -> np.ndarray:
    """What the terms found so far leave of an output, less its own AR(1) memory.

    A later step is the first step of a later row, and takes that row's residual: only an effect
    that was too long ago for that row's window is left in it.
    """
    _, weights, first, ahead = outputs[place]
    runs = np.cumsum(~plain.follows)
    is_reached = np.roll(runs, -ahead) == runs
    is_reached[max(0, len(runs) - ahead) :] = False
    if is_reached.mean() < 0.3:
        first, ahead, is_reached = place, 0, np.ones(len(runs), bool)
    if first in fits:
        residual = fits[first].model.without().residual
    else:
        residual = outputs[first].values
        for fit in fits.values():
            if not fit.model.whitening.rho:
                residual = fit.model.without().unexplained(residual)
    residual = np.roll(residual, -ahead) * is_reached * (weights > 0)
    return replace(plain, rho=plain.autocorrelation(residual))(residual)


def fit_output(model: Model, screen: Screening, null: float, rng: np.random.Generator) -> OutputFit:
    """Search; if the residuals are slow, again on whitened rows, which shows far weaker effects."""
    plain, search = model.whitening, Search(model, screen, null)
    search.run(MAX_ROUNDS)
    first_terms, rest = [slot.term for slot in model.slots], model.without()
    rho = plain.autocorrelation(rest.residual)
    explained = 1 - rest.squares / (float(np.square(model.regression.target).sum()) + 1e-9)
    if _is_slow(rho, plain):
        model.rewhiten(replace(plain, rho=rho))
        search.run(WHITENED_ROUNDS)
    support = {feature: _support(scores, null) for feature, scores in search.copy_scores().items()}
    for feature, chances in average(model, search.terms_outside(), rng).items():
        support[feature] = Support(float(chances.sum()), np.log(chances + 1e-300))
    if model.whitening.rho:
        support |= _recovered(model, plain, first_terms, support, null)
    return OutputFit(support, model, serial_inflation(rho), max(explained, 0.0))


def _is_slow(rho: float, plain: Whitening) -> bool:
    return rho > SLOW_RESIDUALS and plain.follows.mean() > 0.5


def _recovered(
    model: Model, plain: Whitening, terms: list[Term], support: dict[Feature, Support], null: float
) -> dict[Feature, Support]:
    """Whitening also explains away a target's own distant past, and much of any slow driver."""
    beliefs = {feature: one.belief for feature, one in support.items()}
    lost = [term for term in terms if beliefs.get(term.feature, 0) < 0.5 and not term.series.other]
    if lost:
        model.rewhiten(plain)
    for term in lost:
        if not model.slots_of(term.feature):
            model.add(Slot(replace(term, curves=term.curves[:1])))
    features = dict.fromkeys(term.feature for term in lost)
    again = {feature: _support(model.score_copies(feature), null) for feature in features}
    return {f: one for f, one in again.items() if one.belief > beliefs.get(f, 0)}


def _support(scores: np.ndarray, null: float) -> Support:
    belief = np.tanh(max(0.0, scores.max() - null) / BELIEF_SCALE)
    return Support(float(belief), scores / (2 * TEMPERATURE))
