"""From rows and a target to a posterior over the lags of each selected feature."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np
from scipy.signal import fftconvolve

from ..data.design import CONTROL, Design
from .inputs import Input, affordable, choose_rows, read_inputs, read_one_hot
from .model import PRICE, Model, Term, Whitening
from .posterior import Posterior, Profiles, lag_filters

MIN_ROWS = 50
# Above this autocorrelation of the residuals, the model is fitted again on whitened rows.
SLOW_RESIDUALS = 0.2
# Unselected columns and controls that may join the model, and the values read to pick them.
MAX_OUTSIDERS = 3
SCREENED_VALUES = 2**19
# Of a larger group, the columns that follow the target best stand for all.
MAX_GROUP_COLUMNS = 6
# The filters at which a curve is also fitted afresh.
REFITTED_FILTERS = 16
FEEDBACK_STEPS = 400


def posteriors(
    design: Design, target: np.ndarray, weights: np.ndarray, features: Sequence[int]
) -> dict[int, Posterior]:
    """For one (rows,) column of the target. A feature with no term in the model has no entry."""
    members = design.members()
    groups = {feature: members[feature] for feature in features}
    n_inputs = sum(min(len(part), MAX_GROUP_COLUMNS) for part in groups.values()) + MAX_OUTSIDERS
    rows = choose_rows(np.flatnonzero(weights > 0), design.n_steps, n_inputs)
    if len(rows) < MIN_ROWS or np.ptp(target[rows]) == 0:
        return {}
    follows = np.r_[False, (np.diff(design.rows[rows]) == 1) & (np.diff(design.series[rows]) == 0)]
    known = target[rows].astype(float)
    y = ((known - known.mean()) / known.std()).astype(np.float32)
    shares = weights[rows] / weights[rows].mean() if np.ptp(weights[rows]) else None
    inputs = _inputs(design, rows, groups, y, Whitening(follows, shares))

    model = plain = Model(inputs, y, Whitening(follows, shares))
    plain.grow()
    memory = _memory(plain.without().residual, follows)
    if abs(memory) > SLOW_RESIDUALS:
        model = Model(inputs, y, Whitening(follows, shares, memory))
        model.grow()
    model.limit_outliers()
    model.offer(_outsiders(design, rows, features, model))
    model.add_products()
    model.grow()

    found = {}
    for feature in features:
        own = [one for one in inputs if one.feature == feature]
        # Whitening mixes in the row before, whose error such an input already holds.
        fitted = plain if model is not plain and _has_feedback(own, model) else model
        if terms := [t for t in fitted.terms if any(c.input in own for c in t.curves)]:
            clusters = _clusters(design, rows, own[0])
            found[feature] = _posterior(fitted, terms, feature, clusters, design.n_steps)
    return found


def _memory(residual: np.ndarray, follows: np.ndarray) -> float:
    later = np.flatnonzero(follows)
    if 2 * len(later) < len(follows):
        return 0.0
    now, before = residual[later].astype(float), residual[later - 1].astype(float)
    return float(
        np.clip(now @ before / (math.sqrt(now @ now * (before @ before)) + 1e-30), -0.99, 0.99)
    )


def _has_feedback(inputs: list[Input], model: Model) -> bool:
    """Whether the errors show up in later values of the inputs, as in the target's own past."""
    errors = model.without().residual
    for one in inputs:
        changes = np.diff(one.newest, prepend=one.newest[0]) * model.whiten.follows
        products = fftconvolve(changes, errors[::-1])[len(errors) :][:FEEDBACK_STEPS]
        chance = math.sqrt(float(errors @ errors) * float(changes @ changes) / len(errors))
        if np.abs(products).max() > 6 * chance:
            return True
    return False


def _inputs(
    design: Design,
    rows: np.ndarray,
    groups: Mapping[int, np.ndarray],
    target: np.ndarray,
    whiten: Whitening,
) -> list[Input]:
    """Of the features in their order, as far as memory allows."""
    inputs: list[Input] = []
    for feature, columns in groups.items():
        if inputs and len(inputs) >= affordable(design.n_steps, len(rows)):
            break
        if len(columns) > 1 and (code := read_one_hot(design, rows, feature, columns)):
            inputs.append(code)
            continue
        if len(columns) > MAX_GROUP_COLUMNS:
            scores = _screen(design, rows, columns, whiten(target), whiten)
            columns = columns[np.argsort(-scores)[:MAX_GROUP_COLUMNS]]
        inputs += read_inputs(design, rows, feature, columns)
    return inputs


def _outsiders(
    design: Design, rows: np.ndarray, features: Sequence[int], model: Model
) -> list[Input]:
    """The other columns that best explain the residuals. Left out, they would lend their lags."""
    columns = np.flatnonzero(~np.isin(design.feature_of, features) & ~design.hidden)
    if not len(columns):
        return []
    scores = _screen(design, rows, columns, model.without().residual, model.whiten)
    best = np.argsort(-scores)[:MAX_OUTSIDERS]
    chosen = columns[best[scores[best] > 2 * math.log(2 * len(columns))]]
    return read_inputs(design, rows, CONTROL, chosen)


def _screen(
    design: Design, rows: np.ndarray, columns: np.ndarray, residual: np.ndarray, whiten: Whitening
) -> np.ndarray:
    """Each column's best chi-squared, as a line or a V at some evenly spaced lags."""
    n_lags = int(np.clip(SCREENED_VALUES // (len(rows) * len(columns)), 1, design.n_steps))
    scores = np.zeros(len(columns))
    for step in np.linspace(design.n_steps - 1, 0, n_lags).astype(int):
        values = design.windows[design.rows[rows], step][:, columns]
        values = ((values - design.mean[columns]) / design.scale[columns]).T.astype(np.float32)
        for shape in (values, np.abs(values)):
            white = whiten(shape - shape.mean(axis=1, keepdims=True))
            norms = np.einsum("cn,cn->c", white, white) * np.mean(residual**2) + 1e-20
            scores = np.maximum(scores, np.square(white @ residual) / norms)
    return scores


def _posterior(
    model: Model, terms: list[Term], feature: int, clusters: list[np.ndarray], n_steps: int
) -> Posterior:
    """Each of the feature's curves may move to any lags, while the other features' stay."""
    columns, parts = [], list[Profiles]()
    for term in sorted(terms, key=lambda term: -term.gain):
        side = [curve.input.feature for curve in term.curves].index(feature)
        curve = term.curves[side]
        candidates = model.candidates_for(term.curves, side, curve.input)
        fits, spans = candidates.fit(model.without(term)), curve.input.spans
        price = PRICE * (len(curve.heights) - 1) / 2
        columns.append(fits.heights[curve.filter].astype(np.float32) @ candidates.values)
        weights, shared_spans = np.eye(len(spans)), spans
        if not parts:
            # The main curve may also be summed over lags, and not only read of a sum of lags.
            runs, run_spans = (part[n_steps:] for part in lag_filters(n_steps, True))
            weights = np.vstack([weights, np.pad(runs, ((0, 0), (0, len(spans) - n_steps)))])
            shared_spans = np.vstack([spans, run_spans])
        parts.append(
            Profiles.of_curve(weights, shared_spans, price * ~fits.is_straight[curve.filter])
        )
        # Another lag may fit as well with another curve, as in a series with a daily cycle.
        best = np.argsort(-fits.gains)[:REFITTED_FILTERS]
        if len(best := best[(best != curve.filter) & ~fits.is_straight[best]]):
            heights = fits.heights[best, None].astype(np.float32)
            columns.append((heights @ candidates.values[best])[:, 0])
            count = len(best)
            parts.append(
                Profiles(np.eye(count), spans[best], np.arange(count), np.full(count, price))
            )
    rest = model.without(*terms)
    values = rest.residualise(np.vstack(columns))
    exact, target, whole = values.astype(float), rest.residual, model.without()
    noise = _noise_variance(whole.residualise(values), whole.residual, clusters)
    noise = max(noise * len(target), whole.squares) / whole.freedom
    return Posterior(
        exact @ exact.T / noise, exact @ target / noise, Profiles.joined(parts), n_steps
    )


def _clusters(design: Design, rows: np.ndarray, source: Input) -> list[np.ndarray]:
    """Ways to label the rows whose errors may go together.

    Those are consecutive rows, and in a panel the rows of one time, or with one window.
    """
    labels = [np.arange(len(rows)) // math.isqrt(len(rows))]
    if design.sharing is not None and design.times is not None:
        times = np.unique(design.times[rows], return_inverse=True)[1]
        labels.append(times // math.isqrt(times.max() + 1))
    elif np.ptp(design.series[rows]) and len(np.unique(source.keys)) < len(rows):
        labels.append(source.keys)
    return labels


def _noise_variance(
    contrasts: np.ndarray, residual: np.ndarray, clusters: list[np.ndarray]
) -> float:
    """The variance that independent, equal errors would need to give the scores their spread.

    It is a cluster sandwich (Liang and Zeger 1986), for the least favourable clustering. The
    upper quartile over the (columns, rows) of ``contrasts`` stands for them all.
    """
    products, norms = contrasts * residual, np.einsum("cn,cn->c", contrasts, contrasts) + 1e-30
    variances = []
    for labels in clusters:
        order = np.argsort(labels, kind="stable")
        starts = np.unique(labels[order], return_index=True)[1]
        sums = np.add.reduceat(products.take(order, axis=1), starts, axis=1)
        variances.append(float(np.quantile(np.square(sums).sum(axis=1) / norms, 0.75)))
    return max(variances)
