"""The gradient of a user's own loss at a prediction of our choosing, with no model in between."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..core.randomness import private_randomness
from .calling import Caller, has_rows
from .parts import Path, cloned, leaves, put
from .steps import Call, calls_in, is_own, loss_given

Gradient = Callable[[Tensor], Tensor]
"""From a prediction for each row of a batch to the loss's gradient there, both in float64."""


class NoGradientError(Exception):
    """The step's loss cannot be written as a function of one prediction a row."""


class LossGradient:
    """Replays one of the module's steps, with stand-ins for what its layers return.

    The prediction is the part ``head`` of the model's result, or else the one that is explained.
    ``other_heads`` lists the rest, once the model has run.
    """

    def __init__(self, caller: Caller, step: str, head: Path | None = None) -> None:
        self.caller, self.step, self.head = caller, step, head
        self.other_heads: list[Path] = []
        self._seen: dict[tuple[Any, ...], tuple[list[Call], int]] = {}

    def on(self, batch: Any, n_rows: int, most_rows: int | None, seed: int = 0) -> Gradient:
        """For a prepared batch. The model itself runs once, on at most ``most_rows``."""
        widths = tuple(part.shape[1:] for _, part in leaves(batch))
        if widths not in self._seen:
            few = min(n_rows, most_rows or n_rows)
            self._seen[widths] = self._calls(_with_rows(batch, n_rows, lambda t: t[:few]), few), few
        seen, few = self._seen[widths]
        # Whatever else the layers return is the same in each row, so no input has a say.
        calls = [
            replace(call, result=_with_rows(call.result, few, lambda t: _level(t, n_rows)))
            for call in seen
        ]
        last = max(n for n, call in enumerate(seen) if has_rows(call.result, few))
        like, path, _ = self.caller.prediction_in(calls[last].result)
        parts = dict(leaves(calls[last].result))
        self.other_heads = [p for p in parts if p != path and has_rows(parts[p], n_rows)]
        if self.head is not None:
            like, path = parts[self.head], self.head
        dtype = torch.promote_types(like.dtype, torch.float32)

        def gradient(prediction: Tensor) -> Tensor:
            leaf = prediction.to(dtype).expand(like.shape).to(like.device).clone().requires_grad_()
            given = [replace(call, result=cloned(call.result)) for call in calls]
            given[last] = replace(given[last], result=put(given[last].result, path, leaf.clone()))
            with private_randomness(seed):
                loss = loss_given(self.caller.module, given, cloned(batch), [self.step])
            if loss is None or not loss.requires_grad:
                raise NoGradientError
            return torch.autograd.grad(loss, leaf)[0].cpu().double()

        return gradient

    def _calls(self, batch: Any, n_rows: int) -> list[Call]:
        module = self.caller.module
        for layers in ([module] * is_own(module, "forward"), list(module.children())):
            with torch.no_grad(), private_randomness(0), self.caller.context():
                calls = calls_in(module, self.step, cloned(batch), layers)
            # A loss or a metric may be a layer too, and must still run.
            calls = [call for call in calls if _is_model(call, module)]
            if calls:
                if not any(has_rows(call.result, n_rows) for call in calls):
                    break
                return [replace(call, arguments=()) for call in calls]
        raise NoGradientError


def _is_model(call: Call, module: torch.nn.Module) -> bool:
    return call.layer is module or next(call.layer.parameters(), None) is not None


def _with_rows(thing: Any, n_rows: int, change: Callable[[Tensor], Tensor]) -> Any:
    for path, part in list(leaves(thing)):
        if part.shape[:1] == (n_rows,):
            thing = put(thing, path, change(part))
    return thing


def _level(part: Tensor, n_rows: int) -> Tensor:
    row = part.mean(dim=0, keepdim=True) if part.is_floating_point() else part[:1]
    return row.expand(n_rows, *part.shape[1:])
