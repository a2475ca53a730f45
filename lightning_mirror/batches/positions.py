"""Recognising a causal model whose loss covers every position of windows that overlap."""

from __future__ import annotations

import numpy as np
import torch

from .discovery import FAILURES, Trial
from .parts import pick
from .predictor import Predictor
from .question import Question
from .split import Split

# Pairs of consecutive rows that are compared. More than half of them must overlap alike.
N_PAIRS = 64
# An output that moves by less than this share of the largest move has not moved.
ROUNDING = 1e-4


def newest_positions(question: Question, split: Split, predictor: Predictor) -> list[int]:
    """The question's columns at the last position, for such a model; otherwise none.

    The first positions have seen little of the window, and their targets may lie inside it.
    """
    overlap = overlap_of(split)
    if (
        overlap is None
        or split.targets is None
        or question.values[0].numel() != split.targets[0].numel()
    ):
        return []
    if not is_causal(split, predictor):
        return []
    columns = torch.arange(split.targets[0].numel()).view(split.targets.shape[1:])
    return columns.select(overlap[0] - 1, -1).flatten().tolist()


def overlap_of(split: Split) -> tuple[int, int] | None:
    """The targets' axis that runs along the window, and how many of its positions a row adds."""
    targets, n_steps = split.targets, split.form.slots[0].n_steps
    if targets is None or n_steps not in targets.shape[1:]:
        return None
    rows = torch.as_tensor(np.unique(np.linspace(0, len(targets) - 2, N_PAIRS).astype(int)))
    found = []
    for axis in (n for n in range(1, targets.ndim) if targets.shape[n] == n_steps):
        before, after = (targets[rows + later].movedim(axis, 1) for later in (0, 1))
        for n_new in range(1, 1 + n_steps // 2):
            is_same = (before[:, n_new:] == after[:, :-n_new]).flatten(1).all(dim=1)
            # A target that seldom changes looks the same at any shift, and also at none.
            is_still = (before == after).flatten(1).all(dim=1)
            if 2 * (is_same & ~is_still).sum() > (~is_still).sum():
                found.append((axis, n_new))
    return next(iter(found), None)


def is_causal(split: Split, predictor: Predictor) -> bool:
    """Whether the newest step moves the outputs of only one position."""
    slot = split.form.slots[0]
    try:
        with torch.no_grad(), predictor.without_trace():
            trial = Trial(split, predictor)
            inputs = pick(trial.batch, slot.path)
            windows = slot.to_windows(inputs).clone()
            windows[:, -1] = windows[:, 0].roll(1, 0)
            usual = trial.outputs({})
            changed = trial.outputs({slot.path: slot.from_windows(windows, inputs)})
    except FAILURES:
        return False
    moves = (changed - usual).abs().amax(dim=0)
    # A convolution by Fourier transform leaves rounding errors at the earlier positions.
    n_moved = int((moves > ROUNDING * moves.max()).sum())
    return 0 < n_moved * slot.n_steps <= len(moves)
