"""Algorithm 2: screen on the first rows, so that the mirror can run on the rest."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..data.design import Design
from .matrix import design_matrix
from .screening import group_lasso
from .tuning import BUDGET, MIN_CHUNK_ROWS, MIN_GAP, WIDE

Screener = Callable[[np.ndarray, np.ndarray, np.ndarray], Any]
"""(X, y, the feature number of each column of X) to a mask over features, or their numbers."""


@dataclass(frozen=True)
class Screened:
    features: list[int]
    later_rows: slice
    is_full: bool


def is_wide(design: Design) -> bool:
    return 1 + design.n_steps * int(np.sum(~design.hidden)) > WIDE * len(design)


def screen(design: Design, y: np.ndarray, screener: Screener | None) -> Screened:
    """Two consecutive chunks with a gap. The survivors may fill half of the second's rows."""
    gap = max(MIN_GAP, design.n_steps)
    n_first = (len(design) - gap) // 2
    n_later = len(design) - gap - n_first
    members = design.members()
    budget = BUDGET * n_later - 1 - design.n_steps * len(design.controls)
    if n_first < MIN_CHUNK_ROWS or budget < design.n_steps * min(map(len, members.values())):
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
    fits = np.cumsum([design.n_steps * len(members[j]) for j in ranked]) <= budget
    kept = sorted(j for j, has_room in zip(ranked, fits, strict=True) if has_room)
    return Screened(kept, slice(n_first + gap, None), not fits.all())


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
