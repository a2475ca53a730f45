"""A user's model as a function of standardised windows."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, Protocol

import torch
from torch import Tensor

from ..core.ranks import CPU
from .calling import Caller, ModelError
from .parts import leaves, put
from .source import Source
from .split import Split
from .state import preserved


class Function(Protocol):
    def __call__(self, inputs: Tensor, first: int = 0, /) -> Tensor:
        """(rows, outputs), for inputs that stand for a block's rows from ``first`` on."""


class Predictor:
    """The model never gets more rows at once than it did in training."""

    def __init__(self, source: Source, caller: Caller) -> None:
        self.source, self.caller = source, caller
        self._needs_full_batches = False
        self.widened: Callable[[Tensor], Tensor] = lambda windows: windows
        """From real windows to what the model reads, where that has further channels."""

    def without_trace(self) -> AbstractContextManager[None]:
        """Around any call of the user's model or data set, outside their own training."""
        return preserved(self.caller.module, *self.source.users_objects())

    def function(self, split: Split, rows: Tensor, whole: bool = False) -> Function:
        """The model on these rows, with all other parts of their batch left as they are.

        ``whole`` ignores any index in the selector's ``output``.
        """
        batches: dict[tuple[int, int, int], Any] = {}

        def call(channels: Tensor, first: int, size: int) -> Tensor:
            # Captum may stack several versions of the rows.
            numbers = rows[(first + torch.arange(size) % len(channels)) % len(rows)]
            key = (first % len(rows), size, len(channels))
            if key not in batches:
                batches[key] = split.read(numbers)
            filled = channels
            if size > len(channels) or split.form.is_standardised:
                filled = channels.repeat(-(-size // len(channels)), 1, 1)[:size]
            batch = self.batch(split, batches[key], filled, numbers)
            return self.caller.outputs(batch, split, size, whole)[: len(channels)]

        def chunk(channels: Tensor, first: int) -> Tensor:
            full = self.source.rows_a_call or len(channels)
            if len(channels) == full or self._needs_full_batches:
                return call(channels, first, full)
            try:
                return call(channels, first, len(channels))
            except ModelError:
                # A model may be built for one batch size, as with a stored initial state.
                outputs = call(channels, first, full)
                self._needs_full_batches = True
                return outputs

        def function(channels: Tensor, first: int = 0) -> Tensor:
            size = self.source.rows_a_call or len(channels)
            starts = range(0, len(channels), size)
            outputs = [chunk(channels[at : at + size], first + at) for at in starts]
            return outputs[0] if len(outputs) == 1 else torch.cat(outputs)

        return function

    @torch.no_grad()
    def outputs_picked(self, split: Split) -> tuple[int, list[int]]:
        """How many outputs the model has, and the indices of those that ``output`` names."""
        rows = torch.arange(2) % len(split.design)
        windows = torch.as_tensor(split.design.standardised(rows.numpy())).float()
        self.function(split, rows)(self.widened(windows))
        return self.caller.n_outputs, self.caller.picked

    def batch(
        self, split: Split, batch: Any, channels: Tensor, rows: Tensor, keep_controls: bool = True
    ) -> Any:
        """As a training step would get it, with ``channels`` as its inputs."""
        source = self.source
        given = [part for _, part in leaves(batch)]
        batch = split.insert(
            batch,
            channels,
            rows,
            device=CPU if source.has_hooks else self.caller.device,
            keep_controls=keep_controls and source.reading.recipe.keeps_controls,
        )
        # A step may change its batch in place, and this one may be used again.
        for path, part in list(leaves(batch)):
            if any(part is one for one in given):
                batch = put(batch, path, part.clone())
        return self.caller.prepare(batch)
