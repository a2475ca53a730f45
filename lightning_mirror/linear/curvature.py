"""Whether the residuals of a linear fit still follow a curve of some input.

A straight line leaves part of a curved effect over, and inputs that move with the true one then
win by standing in for that part. This is a score test for such leftovers: many spline terms are
ranked cheaply, the best are tested exactly, and Bonferroni's bound counts all that were ranked.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from ..core.arguments import quoted
from ..data.design import Design
from .matrix import Matrix
from .regression import COLLINEAR, Regression
from .whitening import Whitener

# At most this share of truly linear targets draw the warning.
FALSE_ALARM = 0.02
# A term is an input clipped between two neighbouring knots. Together they span a linear spline.
KNOT_QUANTILES = (0.0, 0.1, 0.5, 0.9, 1.0)
KNOT_ROWS = 500
# Exponential means of a window, for effects that are spread over about 2, 5 and 14 lags.
DECAY_RATES = (0.6, 0.8, 0.93)
MAX_COLUMNS = 24
N_EXACT_TESTS = 32
TINY = np.finfo(float).tiny


@dataclass(frozen=True)
class SplineTerm:
    """``values`` is a whitened nonlinear function of one column of the design."""

    column: int
    values: np.ndarray
    score: float


def curvature_warning(
    design: Design,
    matrix: Matrix,
    regression: Regression,
    left_out: np.ndarray,
    whiten: Whitener,
) -> str | None:
    """``left_out`` are the leave-one-out residuals."""
    # The target has variance 1, so less than this is an exact fit, and the rest is rounding.
    if np.mean(regression.residuals**2) < COLLINEAR:
        return None
    columns = _candidate_columns(design, matrix, regression)
    terms, n_tried = _best_terms(design, columns, regression.residuals, whiten)
    if not terms:
        return None
    scores = _exact_scores(np.column_stack([term.values for term in terms]), regression, left_out)
    if scores.max() <= -special.ndtri(FALSE_ALARM / (2 * n_tried)):
        return None
    return (
        "The target is not a straight-line function of the inputs: the errors follow a curve, "
        f"most clearly of {quoted([design.columns[terms[scores.argmax()].column]])}. The linear "
        "model can then select inputs that only stand in for a curve, far more often than the "
        'FDR level says, and miss curved effects. Use model="gru" (--model gru), which fits curves.'
    )


def _candidate_columns(design: Design, matrix: Matrix, regression: Regression) -> list[int]:
    """A bounded number of columns: the untested ones, and those that the fit leans on most."""

    def evidence(block: slice) -> float:
        slopes = regression.coefficients[block]
        explained = slopes @ np.linalg.lstsq(regression.inverse_block(block), slopes, None)[0]
        return float(explained / len(slopes))

    members = design.members()
    ranked = sorted(matrix.blocks, key=lambda feature: -evidence(matrix.blocks[feature]))
    untested = [*design.controls, *(column for j in matrix.adjusted for column in members[j])]
    tested = [column for feature in ranked for column in members[feature]]
    sample = design.windows[design.rows[:: 1 + len(design) // KNOT_ROWS], -1]

    def non_binary(columns: list[int]) -> Iterator[int]:
        return (c for c in columns if design.n_steps > 1 or len(np.unique(sample[:, c])) > 2)

    first = list(itertools.islice(non_binary(untested), MAX_COLUMNS // 2))
    return first + list(itertools.islice(non_binary(tested), MAX_COLUMNS - len(first)))


def _best_terms(
    design: Design, columns: Sequence[int], residuals: np.ndarray, whiten: Whitener
) -> tuple[list[SplineTerm], int]:
    """The best terms by a rough score, and how many were looked at."""
    best: list[SplineTerm] = []
    n_tried = 0
    for column in columns:
        for terms in _spline_terms(_lagged_values(design, column)):
            white = whiten(terms.T)
            score = np.abs(residuals @ white) / np.sqrt(residuals**2 @ white**2 + TINY)
            n_tried += len(score)
            best.append(SplineTerm(column, white[:, score.argmax()].copy(), score.max()))
        best = sorted(best, key=lambda term: -term.score)[:N_EXACT_TESTS]
    return best, n_tried


def _lagged_values(design: Design, column: int) -> np.ndarray:
    """(views, rows), centred: a column's value at each lag, and a few exponential means."""
    steps = np.array(design.windows[design.rows, ::-1, column].T, dtype=float, order="C")
    steps -= steps.mean(axis=1, keepdims=True)
    steps /= design.scale[column]
    weights = np.array(DECAY_RATES)[:, None] ** np.arange(len(steps))
    # In a short window the means differ little from each other.
    weights = weights[: int(np.log2(len(steps)))]
    return np.vstack([steps, np.einsum("vt,ti->vi", weights, steps)])


def _spline_terms(views: np.ndarray) -> Iterator[np.ndarray]:
    """Each view clipped to a stretch of its range, less the straight line that is in that."""
    sample = views[:, :: 1 + views.shape[1] // KNOT_ROWS]
    knots = np.quantile(sample, KNOT_QUANTILES, axis=1, keepdims=True)
    sizes = np.einsum("vi,vi->v", views, views) + TINY
    for low, high in itertools.pairwise(knots):
        terms = views.clip(low, high)
        terms -= terms.mean(axis=1, keepdims=True)
        terms -= views * (np.einsum("vi,vi->v", terms, views) / sizes)[:, None]
        # Of two values, every function is a straight line, and only rounding is left.
        is_curved = np.einsum("vi,vi->v", terms, terms) > COLLINEAR * sizes
        if is_curved.any():
            yield terms if is_curved.all() else terms[is_curved]


def _exact_scores(terms: np.ndarray, regression: Regression, left_out: np.ndarray) -> np.ndarray:
    """The t value that each column of (rows, terms) would have in the regression.

    Its variance comes from the rows' own terms, so heavy tails and unequal variances do not
    inflate it; or from sums over blocks, if whitening has left enough memory to make that larger.
    """
    new = regression.residualise(terms)
    # A term can be in the model already, as where a user supplies an input's positive part.
    is_new = np.sum(new**2, axis=0) > 1e-6 * np.sum(terms**2, axis=0)
    n_rows = len(new)
    parts = new * left_out[:, None] * np.sqrt(regression.degrees_of_freedom / n_rows)
    blocks = np.add.reduceat(parts, np.arange(0, n_rows, round(n_rows ** (1 / 3))))
    variances = np.maximum(np.sum(parts**2, axis=0), np.sum(blocks**2, axis=0))
    return np.asarray(is_new * np.abs(regression.residuals @ new) / np.sqrt(variances + TINY))
