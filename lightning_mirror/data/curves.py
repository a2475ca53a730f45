"""Effect curves: a broken line through what a feature adds to the prediction, row by row."""

from __future__ import annotations

import numpy as np

from ..selection.findings import Curve
from ..selection.result import Selection
from .design import Design

N_CURVES = 6
# The corners of a curve. The outermost 2% of the rows are too few to draw.
QUANTILES = (0.02, 0.15, 0.32, 0.5, 0.68, 0.85, 0.98)
MAX_CANDIDATES = 400


def worth_a_curve(selection: Selection, impact: np.ndarray) -> list[int]:
    """The selected features that move the prediction most, but none that shares its effect."""
    shared = [name for family in selection.hiding_families for name in family.members]
    is_alone = ~np.isin(selection.feature_names, shared)
    features = np.flatnonzero(selection.mask & is_alone & (impact > 0))
    return [int(j) for j in features[np.argsort(-impact[features], kind="stable")][:N_CURVES]]


def fit_curve(
    design: Design,
    feature: int,
    real: np.ndarray,
    rows: np.ndarray,
    donors: np.ndarray,
    changes: np.ndarray,
    is_straight: bool = False,
) -> Curve | None:
    """The curve g, of one column at one lag, for which g(donor) - g(row) best gives ``changes``.

    ``real`` is standardised (rows, time, columns). Change i is that of the prediction for row
    ``rows[i]`` when it gets the feature's window from row ``donors[i]``. Other lags move along
    as they do in the data, so the curve includes what they add. None if nothing varies.
    """
    columns, name = design.members()[feature], design.feature_names[feature]
    windows = real[:, ::-1][:, :, columns] * design.scale[columns] + design.mean[columns]
    is_one_hot = len(columns) > 1 and _is_one_hot(windows)
    candidates = [
        (lag, place)
        for lag in range(design.n_steps)
        for place in range(1 if is_one_hot else len(columns))
    ]
    best, smallest = None, np.inf
    for lag, place in candidates[:MAX_CANDIDATES]:
        values = windows[:, lag].argmax(axis=1) if is_one_hot else windows[:, lag, place]
        corners = np.unique(values) if is_one_hot else _corners(values)
        if len(corners) < 2:
            continue
        if is_straight and not is_one_hot:
            corners = corners[[0, -1]]
        basis = _hats(values, corners)
        differences = basis[donors] - basis[rows]
        heights = np.linalg.lstsq(differences, changes, rcond=1e-8)[0]
        error = float(np.sum((changes - differences @ heights) ** 2))
        if error < smallest:
            smallest, best = error, (lag, place, corners, heights - np.mean(basis @ heights))
    if best is None:
        return None
    lag, place, corners, heights = best
    levels = [design.columns[columns[level]] for level in corners] if is_one_hot else []
    return Curve(
        name,
        name if is_one_hot else design.columns[columns[place]],
        lag,
        tuple(map(float, corners)),
        tuple(map(float, heights)),
        tuple(level.removeprefix(f"{name}=") for level in levels),
    )


def _is_one_hot(windows: np.ndarray) -> bool:
    is_binary = np.allclose(windows, windows > 0.5, atol=1e-4)
    return bool(is_binary and np.allclose(windows.sum(axis=2), 1, atol=1e-3))


def _corners(values: np.ndarray) -> np.ndarray:
    """Values that occur. One that is mostly the same, such as rain, gets its extremes too."""
    corners = np.unique(np.quantile(values, QUANTILES, method="nearest"))
    return corners if len(corners) > 1 else np.unique([values.min(), *corners, values.max()])


def _hats(values: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """(rows, corners): the weights that interpolate between corners, and extend the end pieces."""
    right = np.searchsorted(corners, values).clip(1, len(corners) - 1)
    share = (values - corners[right - 1]) / (corners[right] - corners[right - 1])
    basis = np.zeros((len(values), len(corners)))
    basis[np.arange(len(values)), right - 1] = 1 - share
    basis[np.arange(len(values)), right] = share
    return basis
