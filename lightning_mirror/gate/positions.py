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

import torch
from torch import Tensor

from ..batches.parts import leaves
from ..batches.positions import is_causal, overlap_of
from ..batches.predictor import Predictor
from ..core.alerts import warn
from ..core.patching import patched
from ..core.ranks import Ranks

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
def each_target_once(predictor: Predictor, ranks: Ranks) -> Iterator[None]:
    """For the length of a fit, on all ranks together. Other models are left as they are."""
    split, module = predictor.source.training(), predictor.caller.module
    overlap = overlap_of(split)
    if overlap is None or not ranks.gather(lambda: is_causal(split, predictor))[0]:
        yield
        return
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

    first_step = getattr(module, "global_step", 0)
    with patched(module, "forward", masked):
        yield
    if getattr(module, "global_step", 0) > first_step and not is_masked:
        warn(NOT_MASKED)
