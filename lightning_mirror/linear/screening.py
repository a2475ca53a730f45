"""Algorithm 2: screen on the first rows, so that the mirror can run on the rest."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from ..data.design import Design
from .matrix import design_matrix

# With more columns a row than this, least squares has too little power, and the screen starts.
MAX_COLUMNS_A_ROW = 0.75
# Rows left out between the screen's half and the test's, so that their noise is unrelated.
MIN_GAP = 10
MIN_SCREENED_ROWS = 20
# The chance that a null group passes the penalty, were it independent of the others. It is
# generous: a null that survives costs a little power, and a true feature lost voids the FDR.
FALSE_ENTRY = 0.1

Screener = Callable[[np.ndarray, np.ndarray, np.ndarray], Any]
"""(X, y, the feature number of each column of X) to a mask over features, or their numbers."""


@dataclass(frozen=True)
class Screened:
    features: list[int]
    later_rows: slice
    is_full: bool


def is_wide(design: Design) -> bool:
    return 1 + design.n_steps * int(np.sum(~design.hidden)) > MAX_COLUMNS_A_ROW * len(design)


def screen(
    design: Design, y: np.ndarray, screener: Screener | None, families: Sequence[Sequence[int]] = ()
) -> Screened:
    """Two consecutive chunks with a gap. The survivors may fill half of the second's rows."""
    gap = max(MIN_GAP, design.n_steps)
    n_first = (len(design) - gap) // 2
    n_later = len(design) - gap - n_first
    members = design.members()
    budget = n_later / 2 - 1 - design.n_steps * len(design.controls)
    if n_first < MIN_SCREENED_ROWS or budget < design.n_steps * min(map(len, members.values())):
        raise ValueError(
            f"Too few rows: {len(design)} samples cannot be split to screen "
            f"{design.n_steps * len(design.columns)} columns. Use a shorter lookback, fewer "
            "controls or more rows."
        )
    first = design.subset(slice(n_first))
    ranked = (
        by_group_lasso(first, y[:n_first])
        if screener is None
        else _by_callable(screener, first, y[:n_first])
    )
    n_ranked = len(ranked)
    if screener is None:
        # The lasso keeps one of two twins, and the wrong one would then pass for the driver.
        relatives = [j for family in families if not set(family).isdisjoint(ranked) for j in family]
        ranked = list(dict.fromkeys([*ranked, *relatives]))
    fits = np.cumsum([design.n_steps * len(members[j]) for j in ranked]) <= budget
    kept = sorted(j for j, has_room in zip(ranked, fits, strict=True) if has_room)
    return Screened(kept, slice(n_first + gap, None), not fits[:n_ranked].all())


def by_group_lasso(design: Design, y: np.ndarray) -> list[int]:
    matrix = design_matrix(design)
    if not matrix.blocks or np.ptp(y) == 0:
        return []
    n_given = min(block.start for block in matrix.blocks.values())
    # The intercept and the controls' basis are orthonormal, so one product projects them out.
    given, tested = matrix.values[:, :n_given], matrix.values[:, n_given:]
    if n_given > 1:
        tested -= given @ (given.T @ tested / len(y))
    blocks = [slice(b.start - n_given, b.stop - n_given) for b in matrix.blocks.values()]
    norms = group_lasso(tested, y - given @ (given.T @ y / len(y)), blocks)
    features = list(matrix.blocks)
    return [features[j] for j in np.argsort(-norms, kind="stable") if norms[j] > 0]


def _by_callable(screener: Screener, design: Design, y: np.ndarray) -> list[int]:
    members = design.members()
    columns = np.concatenate(list(members.values()))
    X = design.standardised()[:, :, columns].transpose(0, 2, 1).reshape(len(y), -1)
    result = np.asarray(screener(X, y, np.repeat(design.feature_of[columns], design.n_steps)))
    count = len(design.feature_names)
    if result.dtype == bool and result.shape == (count,):
        result = np.flatnonzero(result)
    is_numbers = result.ndim == 1 and (result.dtype.kind in "iu" or not result.size)
    if not is_numbers or not np.isin(result, np.arange(count)).all():
        raise ValueError(
            f"The screener must return a boolean mask over the {count} features, or the numbers "
            f"of those to keep, best first; got {result!r}."
        )
    return [j for j in dict.fromkeys(result.tolist()) if j in members]


def group_lasso(
    X: np.ndarray,
    y: np.ndarray,
    blocks: Sequence[slice],
    false_entry: float = FALSE_ENTRY,
    max_steps: int = 300,
    tolerance: float = 0.01,
) -> np.ndarray:
    """The coefficient norms of a scaled group lasso, whose penalty follows the residual's size.

    It minimises |y - Xb| / sqrt(n) + sum_j sqrt(chi2_j / n) |b_j|, where chi2_j is the upper
    ``false_entry`` quantile for the size of group j. So it needs no cross-validation. X holds
    the blocks alone, side by side, each orthonormal. The solver is FISTA with restarts.
    It only has to rank features, so it stops when the gradient is ``tolerance`` of the noise.
    """
    n_rows = len(y)
    starts = np.array([block.start for block in blocks])
    sizes = np.array([block.stop - block.start for block in blocks])
    penalties = np.sqrt(special.chdtri(sizes, false_entry) / n_rows)
    X, y = X.astype(np.float32), (y / y.std()).astype(np.float32)

    # One strong factor would force tiny steps, so the step is found by backtracking, and
    # grows again after each success.
    coefficients, fitted = np.zeros(X.shape[1], np.float32), np.zeros(n_rows, np.float32)
    ahead, fitted_ahead, momentum, step = coefficients, fitted, 1.0, 1.0
    for _ in range(max_steps):
        residuals = y - fitted_ahead
        # Without a floor, an exact fit would have no penalty.
        noise_size = max(float(np.sqrt(np.mean((y - fitted) ** 2))), 0.01)
        gradient = residuals @ X / n_rows
        while True:
            moved = ahead + step * gradient
            norms = np.sqrt(np.add.reduceat(moved**2, starts))
            kept = np.maximum(1 - step * noise_size * penalties / np.maximum(norms, 1e-30), 0)
            new = (moved * np.repeat(kept, sizes)).astype(np.float32)
            new_fitted = X @ new
            if (
                step * np.mean((new_fitted - fitted_ahead) ** 2)
                <= np.sum((new - ahead) ** 2) + 1e-12
            ):
                break
            step /= 2
        change = new - coefficients
        if (ahead - new) @ change > 0:
            momentum = 1.0
        previous, momentum = momentum, (1 + np.sqrt(1 + 4 * momentum**2)) / 2
        weight = float((previous - 1) / momentum)
        is_done = np.linalg.norm(new - ahead) / step < tolerance * noise_size
        ahead, fitted_ahead = new + weight * change, new_fitted + weight * (new_fitted - fitted)
        coefficients, fitted, step = new, new_fitted, step * 1.1
        if is_done:
            break
    return np.asarray(np.sqrt(np.add.reduceat(coefficients**2, starts)), dtype=float)
