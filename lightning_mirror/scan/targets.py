"""From any target to the few columns that the scan searches for."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .tuning import MAX_DIRECTIONS

MAX_COLUMNS = 256
PROBE_ROWS = 64
ROUNDING = 1e-6


class Directions(NamedTuple):
    """``columns`` is (directions, rows). Each value of the target recurs in ``overlap`` rows."""

    columns: np.ndarray
    overlap: float


def directions(targets: np.ndarray, is_classes: bool, follows: np.ndarray) -> Directions:
    """Standardised columns, of which there are none if the target is constant.

    ``follows`` marks the rows that come straight after the row before them.
    """
    overlap = 1.0
    if is_classes:
        labels, counts = np.unique(targets, return_counts=True)
        columns = (targets == labels[np.argsort(-counts)[:MAX_COLUMNS], None]).astype(float)
        columns = columns[:1] if len(labels) == 2 else columns
    else:
        steps = _varying(targets.reshape(len(targets), -1).T.astype(float))
        columns = _first_steps(steps, follows)
        overlap = max(1, len(steps)) / max(1, len(columns))
    return Directions(_few(_standardised(_varying(columns))).astype(np.float32), overlap)


def _few(columns: np.ndarray) -> np.ndarray:
    if len(columns) <= MAX_DIRECTIONS:
        return columns
    # The first output is kept whole: of many steps ahead, the nearest shows its drivers best.
    first = columns[:1]
    others = columns[1 :: 1 + len(columns) // MAX_COLUMNS]
    others = others - others @ first.T @ first / first.size
    sizes, components = np.linalg.svd(others, full_matrices=False)[1:]
    components = components[sizes > np.sqrt(ROUNDING * first.size)][: MAX_DIRECTIONS - 1]
    return np.vstack([first, _standardised(components)])


def _varying(columns: np.ndarray) -> np.ndarray:
    """Missing targets, which a loss may mask, stand at their column's mean."""
    is_known = np.isfinite(columns)
    known = np.where(is_known, columns, 0)
    means = known.sum(axis=1, keepdims=True) / np.maximum(is_known.sum(axis=1, keepdims=True), 1)
    filled = np.where(is_known, columns, means)
    return filled[np.ptp(filled, axis=1) > 1e-12 * np.abs(means[:, 0])]


def _standardised(columns: np.ndarray) -> np.ndarray:
    centred = columns - columns.mean(axis=1, keepdims=True)
    return centred / (centred.std(axis=1, keepdims=True) + 1e-300)


def _first_steps(columns: np.ndarray, follows: np.ndarray) -> np.ndarray:
    """Without the later steps of a forecast, which are the first steps of later rows."""
    rows = np.flatnonzero(follows)
    if len(rows) < PROBE_ROWS or len(columns) < 2:
        return columns
    # Standardised afresh, since each step may have come in a unit of its own.
    now, before = _standardised(columns[:, rows]), _standardised(columns[:, rows - 1])
    probe = np.cos(np.arange(len(rows)) ** 2)
    keys, wanted = now @ probe, before @ probe
    order = np.argsort(keys)
    ranked = keys[order]
    nearest = order[np.searchsorted((ranked[1:] + ranked[:-1]) / 2, wanted)]
    is_repeat = np.square(now[nearest] - before).mean(axis=1) < ROUNDING
    is_first = ~is_repeat | (nearest == np.arange(len(columns)))
    return columns[is_first] if is_first.any() else columns[:1]
