"""From any target to the few columns that the scan searches for."""

from __future__ import annotations

import numpy as np

from ...tuning.scan import MAX_DIRECTIONS

MAX_CLASSES = 256
PROBE_ROWS = 64
ROUNDING = 1e-6


def directions(targets: np.ndarray, is_classes: bool, follows: np.ndarray) -> np.ndarray:
    """(directions, rows), each standardised. There are none if the target is constant.

    ``follows`` marks the rows that come straight after the row before them.
    """
    if is_classes:
        labels, counts = np.unique(targets, return_counts=True)
        columns = (targets == labels[np.argsort(-counts)[:MAX_CLASSES], None]).astype(float)
        columns = columns[:1] if len(labels) == 2 else columns
    else:
        columns = targets.reshape(len(targets), -1).T.astype(float)
        columns = _first_steps(_varying(columns), follows)
    columns = _standardised(_varying(columns))
    if len(columns) <= MAX_DIRECTIONS:
        return columns.astype(np.float32)
    # The first output is kept whole: of many steps ahead, the nearest shows its drivers best.
    first = columns[:1]
    others = columns[1:] - columns[1:] @ first.T @ first / first.size
    sizes, components = np.linalg.svd(others, full_matrices=False)[1:]
    components = components[sizes > np.sqrt(ROUNDING * first.size)][: MAX_DIRECTIONS - 1]
    return np.vstack([first, _standardised(components)]).astype(np.float32)


def _varying(columns: np.ndarray) -> np.ndarray:
    """Missing targets, which a loss may mask, stand at their column's mean."""
    is_known = np.isfinite(columns)
    known = np.where(is_known, columns, 0)
    means = known.sum(axis=1, keepdims=True) / np.maximum(is_known.sum(axis=1, keepdims=True), 1)
    filled = np.where(is_known, columns, means)
    return filled[np.ptp(filled, axis=1) > 1e-12 * np.abs(means[:, 0])]


def _standardised(columns: np.ndarray) -> np.ndarray:
    centred = columns - columns.mean(axis=1, keepdims=True)
    return centred / centred.std(axis=1, keepdims=True)


def _first_steps(columns: np.ndarray, follows: np.ndarray) -> np.ndarray:
    """Without the later steps of a forecast, which are the first steps of later rows."""
    rows = np.flatnonzero(follows)
    if len(rows) < PROBE_ROWS:
        return columns
    now, before = ([hash(c.tobytes()) for c in columns[:, r]] for r in (rows, rows - 1))
    seen = set(now)
    is_first = [old == new or old not in seen for old, new in zip(before, now, strict=True)]
    return columns[is_first] if any(is_first) else columns[:1]
