"""Causal models whose loss covers every position of windows that overlap.

Such a model meets each step's target once in every window that holds it, and soon learns the
noise by heart. A real feature is the same in all those windows and a decoy only nearly so, so the
real one serves that better, even where it is null. While selecting, the model therefore learns
each target once: at the positions that are new in its window.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..batches.discovery import FAILURES, Trial
from ..batches.parts import leaves, pick
from ..batches.predictor import Predictor
from ..batches.split import Split
from ..core.alerts import warn
from ..core.patching import patched
from .mirroring import Mirroring

# Pairs of consecutive rows that are compared. More than half of them must overlap alike.
N_PAIRS = 64
# An output that moves by less than this share of the largest move has not moved.
ROUNDING = 1e-4
NOT_MASKED = (
    "The loss covers every position of windows that overlap, which favours real features over "
    "their decoys, so the FDR may be above the level. Take the loss at the last position only, or "
    "have the training step call the module's own forward, for the selector to do that."
)


def learn_from_last(outputs: Tensor, axis: int, n_new: int) -> None:
    """Give ``outputs`` the gradient that a mean over its last ``n_new`` positions would."""
    n_steps = outputs.shape[axis]
    if outputs.requires_grad and n_new < n_steps:
        is_new = torch.arange(n_steps, device=outputs.device) >= n_steps - n_new
        weights = is_new.to(outputs.dtype).view(-1, *[1] * (outputs.ndim - axis - 1))
        outputs.register_hook(lambda gradient: gradient * weights * (n_steps / n_new))


@contextmanager
def each_target_once(mirroring: Mirroring, predictor: Predictor) -> Iterator[None]:
    """For the length of a fit. Enter it as for ``examine``. Other models are left as they are."""
    split, module = predictor.source.training(), predictor.caller.module
    mixer = mirroring.run.mixer
    is_gated = mixer.learns and (mixer.is_scanned or not mixer.steps)
    overlap = _overlap(split) if is_gated else None
    if overlap is None or not mirroring.ranks.gather(lambda: _is_causal(split, predictor))[0]:
        yield
        return
    assert split.targets is not None
    (axis, n_new), n_steps = overlap, split.form.slots[0].n_steps
    forward, is_masked = module.forward, False

    @wraps(forward)
    def masked(*args: Any, **kwargs: Any) -> Any:
        nonlocal is_masked
        result = forward(*args, **kwargs)
        for _, outputs in leaves(result) if module.training else ():
            axes = [n for n in (axis, 1, 2) if outputs.shape[n : n + 1] == (n_steps,)]
            if axes:
                learn_from_last(outputs, axes[0], n_new)
                is_masked = True
        return result

    # The first positions have seen little of the window, and their targets may lie inside it.
    last = split.targets.select(axis, -1)
    with patched(module, "forward", masked), patched(mirroring, "scan_targets", last):
        yield
    if mirroring.run.mixer.steps and not is_masked:
        warn(NOT_MASKED)


def _overlap(split: Split) -> tuple[int, int] | None:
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


def _is_causal(split: Split, predictor: Predictor) -> bool:
    """Whether the newest step moves the outputs of only one position."""
    slot = split.form.slots[0]
    try:
        with torch.no_grad():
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
