"""From any target to the few columns that the scan searches for."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .tuning import MAX_DIRECTIONS

MAX_COLUMNS = 256
PROBE_ROWS = 64
ROUNDING = 1e-6


class Directions(NamedTuple):
    """Both arrays are (directions, rows). Each value of the target recurs in ``overlap`` rows."""

    columns: np.ndarray
    weights: np.ndarray
    overlap: float


def counted_rows(targets: Tensor, weights: Tensor | None) -> np.ndarray:
    """The rows with a finite entry of positive weight."""
    counts = targets.isfinite().cpu()
    if weights is not None:
        if weights.shape != targets.shape or not (weights.isfinite() & (weights >= 0)).all():
            raise ValueError("The weights must be shaped like the targets, finite and at least 0.")
        counts &= weights.cpu() > 0
    return np.flatnonzero(counts.reshape(len(counts), -1).any(dim=1).numpy())


def read_targets(
    targets: Tensor, weights: Tensor | None, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Values and weights as (outputs, rows). Where one is missing, the other is NaN or 0."""

    def read(tensor: Tensor) -> np.ndarray:
        return tensor.detach()[torch.from_numpy(rows)].cpu().double().numpy().reshape(len(rows), -1)

    values = read(targets)
    sizes = np.isfinite(values) * (1.0 if weights is None else read(weights))
    return np.where(sizes > 0, values, np.nan).T, sizes.T


def directions(
    targets: np.ndarray, weights: np.ndarray, is_classes: bool, follows: np.ndarray
) -> Directions:
    """Standardised columns, of which there are none if the target is constant.

    ``follows`` marks the rows that come straight after the row before them.
    """
    overlap = 1.0
    if is_classes:
        labels, counts = np.unique(targets, return_counts=True)
        columns = (targets == labels[np.argsort(-counts)[:MAX_COLUMNS], None]).astype(float)
        targets = columns[:1] if len(labels) == 2 else columns
        weights = np.broadcast_to(weights, targets.shape)
    columns = _filled(targets)
    kept = np.flatnonzero(np.ptp(columns, axis=1) > 1e-12 * np.abs(columns.mean(axis=1)))
    if not is_classes:
        first = kept[_first_steps(columns[kept], follows)]
        kept, overlap = first, max(1, len(kept)) / max(1, len(first))
    columns, weights = _few(_standardised(columns[kept])), weights[kept]
    if len(columns) < len(weights):
        weights = np.vstack([weights[0], *[weights[1:].mean(axis=0)] * (len(columns) - 1)])
    return Directions(columns.astype(np.float32), weights, overlap)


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


def _filled(columns: np.ndarray) -> np.ndarray:
    """Missing targets, which a loss may mask, stand at their column's mean."""
    is_known = np.isfinite(columns)
    known = np.where(is_known, columns, 0)
    means = known.sum(axis=1, keepdims=True) / np.maximum(is_known.sum(axis=1, keepdims=True), 1)
    return np.where(is_known, columns, means)


def _standardised(columns: np.ndarray) -> np.ndarray:
    centred = columns - columns.mean(axis=1, keepdims=True)
    return centred / (centred.std(axis=1, keepdims=True) + 1e-300)


def _first_steps(columns: np.ndarray, follows: np.ndarray) -> np.ndarray:
    """Without the later steps of a forecast, which are the first steps of later rows."""
    rows = np.flatnonzero(follows)
    if len(rows) < PROBE_ROWS or len(columns) < 2:
        return np.arange(len(columns))
    # Standardised afresh, since each step may have come in a unit of its own.
    now, before = _standardised(columns[:, rows]), _standardised(columns[:, rows - 1])
    probe = np.cos(np.arange(len(rows)) ** 2)
    keys, wanted = now @ probe, before @ probe
    order = np.argsort(keys)
    ranked = keys[order]
    nearest = order[np.searchsorted((ranked[1:] + ranked[:-1]) / 2, wanted)]
    is_repeat = np.square(now[nearest] - before).mean(axis=1) < ROUNDING
    is_first = ~is_repeat | (nearest == np.arange(len(columns)))
    return np.flatnonzero(is_first) if is_first.any() else np.arange(1)
