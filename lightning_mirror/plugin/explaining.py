"""Borrowing a LightningModule outside its loops, and giving it back as it was."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from itertools import chain
from typing import Any

import torch
from torch import nn

from ..attribution.task import explainable
from ..batches.calling import Caller
from ..batches.predictor import Predictor
from ..batches.source import Source
from ..core.patching import patched
from ..core.ranks import CPU
from .trainers import Module, Trainer

Borrow = Callable[
    [Module, Source, "Trainer | None", torch.device], AbstractContextManager[Predictor]
]
"""``borrowed``, with the selector's own ``forward`` and ``output``."""


def device_of(module: nn.Module) -> torch.device:
    tensors = chain(module.parameters(), module.buffers())
    own = getattr(module, "device", None)
    return own if isinstance(own, torch.device) else next((t.device for t in tensors), CPU)


@contextmanager
def borrowed(
    module: Module,
    source: Source,
    trainer: Trainer | None,
    device: torch.device,
    forward: Any,
    output: Any,
) -> Iterator[Predictor]:
    """The module on ``device``, in evaluation mode, in the Trainer's precision, and not logging."""
    context = nullcontext if trainer is None else trainer.precision_plugin.forward_context
    with ExitStack() as stack:
        if (home := device_of(module)) != device:
            stack.callback(module.to, home)
            module.to(device)
        if trainer is not None:
            stack.callback(setattr, trainer.state, "stage", trainer.state.stage)
            # Batch hooks often augment only while trainer.training is set.
            trainer.predicting = True
        for name in ("log", "log_dict"):
            stack.enter_context(patched(module, name, lambda *_, **__: None))
        stack.enter_context(explainable(module))
        yield Predictor(source, Caller(module, source, device, forward, output, context))
