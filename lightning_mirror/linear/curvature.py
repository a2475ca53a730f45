"""Whether the residuals of a linear fit still follow a curve of some input.

A straight line leaves part of a curved effect over, and inputs that move with the true one then
win by standing in for that part. This is a score test for such leftovers: many bends are ranked
cheaply, the best are tested exactly, and the bar allows for all that were looked at.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from ..core.arguments import quoted
from ..data.design import Design
from . import tuning
from .matrix import Matrix
from .regression import Regression
from .whitening import Whitener

TINY = np.finfo(float).tiny


@dataclass(frozen=True)
class Bend:
    """``values`` is a whitened nonlinear function of one column of the design."""

    column: int
    values: np.ndarray
    promise: float


def curvature_warning(
    design: Design,
    matrix: Matrix,
    regression: Regression,
    left_out: np.ndarray,
    whiten: Whitener,
) -> str | None:
    """``left_out`` are the leave-one-out residuals."""
    # The target has variance 1, so less than this is an exact fit, and the rest is rounding.
    if np.mean(regression.residuals**2) < tuning.COLLINEAR:
        return None
    columns = _suspects(design, matrix, regression)
    bends, n_tried = _most_promising(design, columns, regression.residuals, whiten)
    if not bends:
        return None
    scores = _exact_scores(np.column_stack([bend.values for bend in bends]), regression, left_out)
    if scores.max() <= -special.ndtri(tuning.CURVE_FALSE_ALARM / (2 * n_tried)):
        return None
    return (
        "The target is not a straight-line function of the inputs: the errors follow a curve, "
        f"most clearly of {quoted([design.columns[bends[scores.argmax()].column]])}. The linear "
        "model can then select inputs that only stand in for a curve, far more often than the "
        'FDR level says, and miss curved effects. Use model="gru" (--model gru), which fits curves.'
    )


def _suspects(design: Design, matrix: Matrix, regression: Regression) -> list[int]:
    """A bounded number of columns: the untested ones, and those that the fit leans on most."""

    def evidence(block: slice) -> float:
        slopes = regression.coefficients[block]
        explained = slopes @ np.linalg.lstsq(regression.inverse_block(block), slopes, None)[0]
        return float(explained / len(slopes))

    members = design.members()
    ranked = sorted(matrix.blocks, key=lambda feature: -evidence(matrix.blocks[feature]))
    untested = [*design.controls, *(column for j in matrix.adjusted for column in members[j])]
    tested = [column for feature in ranked for column in members[feature]]
    sample = design.windows[design.rows[:: 1 + len(design) // tuning.KNOT_ROWS], -1]

    def bendable(columns: list[int]) -> Iterator[int]:
        return (c for c in columns if design.n_steps > 1 or len(np.unique(sample[:, c])) > 2)

    first = list(itertools.islice(bendable(untested), tuning.MAX_BENT_COLUMNS // 2))
    return first + list(itertools.islice(bendable(tested), tuning.MAX_BENT_COLUMNS - len(first)))


def _most_promising(
    design: Design, columns: Sequence[int], residuals: np.ndarray, whiten: Whitener
) -> tuple[list[Bend], int]:
    """The best bends by a rough score, and how many were looked at."""
    best: list[Bend] = []
    n_tried = 0
    for column in columns:
        for bends in _bends(_views(design, column)):
            white = whiten(bends.T)
            promise = np.abs(residuals @ white) / np.sqrt(residuals**2 @ white**2 + TINY)
            n_tried += len(promise)
            best.append(Bend(column, white[:, promise.argmax()].copy(), promise.max()))
        best = sorted(best, key=lambda bend: -bend.promise)[: tuning.N_EXACT_BENDS]
    return best, n_tried


def _views(design: Design, column: int) -> np.ndarray:
    """(views, rows), centred: a column's value at each lag, and a few fading means of those."""
    steps = np.array(design.windows[design.rows, ::-1, column].T, dtype=float, order="C")
    steps -= steps.mean(axis=1, keepdims=True)
    steps /= design.scale[column]
    fading = np.array(tuning.FADING_RATES)[:, None] ** np.arange(len(steps))
    # In a short window the means differ little from each other.
    fading = fading[: int(np.log2(len(steps)))]
    return np.vstack([steps, np.einsum("vt,ti->vi", fading, steps)])


def _bends(views: np.ndarray) -> Iterator[np.ndarray]:
    """Each view clipped to a stretch of its range, less the straight line that is in that."""
    sample = views[:, :: 1 + views.shape[1] // tuning.KNOT_ROWS]
    knots = np.quantile(sample, tuning.KNOT_QUANTILES, axis=1, keepdims=True)
    sizes = np.einsum("vi,vi->v", views, views) + TINY
    for low, high in itertools.pairwise(knots):
        bends = views.clip(low, high)
        bends -= bends.mean(axis=1, keepdims=True)
        bends -= views * (np.einsum("vi,vi->v", bends, views) / sizes)[:, None]
        # Of two values, every function is a straight line, and only rounding is left.
        is_bent = np.einsum("vi,vi->v", bends, bends) > tuning.COLLINEAR * sizes
        if is_bent.any():
            yield bends if is_bent.all() else bends[is_bent]


def _exact_scores(bends: np.ndarray, regression: Regression, left_out: np.ndarray) -> np.ndarray:
    """The t value that each column of (rows, bends) would have in the regression.

    Its variance comes from the rows' own terms, so heavy tails and unequal variances do not
    inflate it; or from sums over blocks, if whitening has left enough memory to make that larger.
    """
    new = regression.residualise(bends)
    is_new = np.sum(new**2, axis=0) > tuning.MIN_NEW_SHARE * np.sum(bends**2, axis=0)
    n_rows = len(new)
    terms = new * left_out[:, None] * np.sqrt(regression.degrees_of_freedom / n_rows)
    blocks = np.add.reduceat(terms, np.arange(0, n_rows, round(n_rows ** (1 / 3))))
    variances = np.maximum(np.sum(terms**2, axis=0), np.sum(blocks**2, axis=0))
    return np.asarray(is_new * np.abs(regression.residuals @ new) / np.sqrt(variances + TINY))
