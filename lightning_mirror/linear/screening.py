"""The first stage of Algorithm 2: a group lasso that narrows a wide design."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import special

from .tuning import FALSE_ENTRY, MAX_ITERATIONS, MIN_NOISE_SIZE, STEP_GROWTH, TOLERANCE


def group_lasso(
    X: np.ndarray, y: np.ndarray, blocks: Sequence[slice], false_entry: float = FALSE_ENTRY
) -> np.ndarray:
    """The coefficient norms of a scaled group lasso, whose penalty follows the residual's size.

    It minimises |y - Xb| / sqrt(n) + sum_j sqrt(chi2_j / n) |b_j|, where chi2_j is the upper
    ``false_entry`` quantile for the size of group j. So it needs no cross-validation. X holds
    the blocks alone, side by side, each orthonormal. The solver is FISTA with restarts.
    """
    n_rows = len(y)
    starts = np.array([block.start for block in blocks])
    sizes = np.array([block.stop - block.start for block in blocks])
    penalties = np.sqrt(special.chdtri(sizes, false_entry) / n_rows)
    X, y = X.astype(np.float32), (y / y.std()).astype(np.float32)

    # One strong factor would force tiny steps, so the step is found by backtracking.
    coefficients, fitted = np.zeros(X.shape[1], np.float32), np.zeros(n_rows, np.float32)
    ahead, fitted_ahead, momentum, step = coefficients, fitted, 1.0, 1.0
    for _ in range(MAX_ITERATIONS):
        residuals = y - fitted_ahead
        noise_size = max(float(np.sqrt(np.mean((y - fitted) ** 2))), MIN_NOISE_SIZE)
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
        is_done = np.linalg.norm(new - ahead) / step < TOLERANCE * noise_size
        ahead, fitted_ahead = new + weight * change, new_fitted + weight * (new_fitted - fitted)
        coefficients, fitted, step = new, new_fitted, step * STEP_GROWTH
        if is_done:
            break
    return np.asarray(np.sqrt(np.add.reduceat(coefficients**2, starts)), dtype=float)
