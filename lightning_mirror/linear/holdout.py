"""What a linear selection is worth: forecasts of the last rows, from fits on the earlier ones."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache

import numpy as np
from scipy.linalg import blas, lapack

from ..data.design import Design
from ..data.holdout import scored
from ..selection.result import Selection
from .regression import MIN_VALUES_IN_SINGLE

# With fewer rows on either side, errors would say nothing, and none are reported.
MIN_HELD_OUT_ROWS = 10
# Penalties a row, on standardised inputs, from nearly a constant to nearly least squares.
RIDGE_PENALTIES = (30.0, 1.0, 0.03, 1e-3, 1e-5, 1e-8)
CHUNK_VALUES = 2**22


def with_holdout(selection: Selection, design: Design, y: np.ndarray) -> Selection:
    """Scores the last fifth. The selection has seen every row, and its ``holdout`` says so."""
    n_held = len(design) // 5
    gap = design.n_steps + max(design.question.get("horizon", 1), 1) - 1
    training, held = np.arange(len(design) - n_held - gap), np.arange(len(design))[-n_held:]
    if min(n_held, len(training)) < MIN_HELD_OUT_ROWS:
        return selection
    classes = np.unique(y)
    is_classes = len(classes) == 2

    def forecast(columns: np.ndarray) -> np.ndarray:
        values = ridge_forecast(design, y, np.flatnonzero(columns & ~design.hidden), training, held)
        return (classes[(values > classes.mean()).astype(int)] if is_classes else values)[:, None]

    everything = forecast(~design.hidden)
    selected = forecast(selection.column_mask) if selection.kept.any() else None
    return selection.replace(
        holdout=scored(
            design,
            y[:, None],
            held,
            y[training, None],
            everything,
            selected,
            is_classes=is_classes,
            is_unseen=False,
        )
    )


def ridge_forecast(
    design: Design,
    y: np.ndarray,
    columns: np.ndarray,
    training: np.ndarray,
    held: np.ndarray,
    is_exact: bool = False,
) -> np.ndarray:
    """Ridge regression, as least squares would be unfair to "all inputs" when they are many.

    It works on the smaller of X'X and XX', and reads tall data a few rows at a time. A large
    X'X is in single precision, unless ``is_exact`` or the best penalty is too small for that.
    """
    width = len(columns) * design.n_steps
    size = max(1, CHUNK_VALUES // (design.n_steps * len(design.columns)))

    def chunks(rows: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for part in np.array_split(rows, -(-len(rows) // size)):
            values = design.standardised(part)
            is_all = len(columns) == values.shape[2]
            yield part, (values if is_all else values.take(columns, axis=2)).reshape(-1, width)

    level, n_rows = y[training].mean(), len(training)
    centred = y - level
    if width < n_rows:
        is_single = not is_exact and width**2 > MIN_VALUES_IN_SINGLE
        gram = np.zeros((width, width), np.float32 if is_single else float, order="F")
        syrk, syr = blas.get_blas_funcs(("syrk", "syr"), (gram,))
        moments, mean = np.zeros(width), np.zeros(width)
        for rows, X in chunks(training):
            gram = syrk(1.0, X.T, 1.0, gram, lower=True, overwrite_c=True)
            moments += np.einsum("i,ij->j", centred[rows], X)
            mean += X.sum(axis=0) / n_rows
        gram = syr(-n_rows, mean, a=gram, lower=True, overwrite_a=True)
        slopes, penalty = _most_likely(gram, moments, n_rows, np.sum(centred[training] ** 2))
        # Single precision cannot rank the penalties below this one.
        if is_single and penalty <= 1e-3:
            return ridge_forecast(design, y, columns, training, held, is_exact=True)
    else:
        X = np.vstack([values for _, values in chunks(training)])
        mean = X.mean(axis=0)
        X -= mean
        gram = blas.dsyrk(1.0, X.T, trans=True, lower=True)
        # Centring leaves nothing along the constant, where a small penalty would look perfect.
        gram += np.trace(gram) / n_rows**2
        slopes = _most_likely(gram, centred[training], n_rows, None)[0] @ X
    return np.concatenate([level + (X - mean) @ slopes for _, X in chunks(held)])


def _most_likely(
    gram: np.ndarray, right: np.ndarray, n_rows: int, squares: float | None
) -> tuple[np.ndarray, float]:
    """(gram + penalty)^-1 right at the penalty of greatest marginal likelihood, and that a row.

    ``squares`` is y'y where the system is X'X and X'y, and None where it is XX' and y.
    """
    potrf, potrs = lapack.get_lapack_funcs(("potrf", "potrs"), (gram,))

    @cache
    def fitted(place: int) -> tuple[float, np.ndarray]:
        penalty, shifted = n_rows * RIDGE_PENALTIES[place], gram.copy(order="F")
        shifted[np.diag_indices(len(gram))] += penalty
        factor, failed = potrf(shifted, lower=True, overwrite_a=True, clean=False)
        if failed:
            return np.inf, np.zeros(len(right))
        solution = potrs(factor, right, lower=True)[0].astype(float)
        misfit = penalty * (right @ solution) if squares is None else squares - right @ solution
        volume = np.sum(np.log(np.diag(factor).astype(float) ** 2 / penalty))
        return n_rows * np.log(max(misfit, np.finfo(float).tiny)) + volume, solution

    # Each penalty costs a factorisation, so the search walks downhill from the middle.
    best = (len(RIDGE_PENALTIES) - 1) // 2
    for step in (1, -1):
        while 0 <= best + step < len(RIDGE_PENALTIES) and fitted(best + step)[0] < fitted(best)[0]:
            best += step
    # Where even the best fails to factorise, the precision was too low for any penalty.
    return fitted(best)[1], RIDGE_PENALTIES[best] if np.isfinite(fitted(best)[0]) else 0.0
