"""Calling a user's model on a batch, and picking the outputs to explain."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from operator import attrgetter
from typing import Any

import torch
from lightning_utilities.core.apply_func import apply_to_collection
from torch import Tensor, nn

from ..core.arguments import quoted
from .batches import TARGET_NAMES, Path, fields, pick
from .form import Form
from .source import Source

OUTPUT_NAMES = ("logits", "prediction", "predictions", "preds", "pred", "output", "y_hat", "mean")
VARIADIC = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)
HOW = "Tell the selector how to call it: MirrorSelector(forward=lambda module, batch: ...)."


class CallError(ValueError):
    """The selector does not know how to call the model, or which of its outputs to take."""


@dataclass(frozen=True)
class Caller:
    """Takes a loader's batch through the user's batch hooks and model, as Lightning would.

    ``context`` is that of the Trainer's precision.
    """

    module: nn.Module
    source: Source
    device: torch.device
    forward: str | Callable[[Any, Any], Any] | None
    output: Any
    context: Callable[[], AbstractContextManager[Any]] = nullcontext

    def prepare(self, batch: Any) -> Any:
        return self.source.to_device(self.module, self._cast(batch), self.device)

    def _cast(self, batch: Any) -> Any:
        """As Lightning does for "64-true" and "bf16-true"."""
        dtype = next((w.dtype for w in self.module.parameters()), torch.float32)
        if dtype == torch.float32:
            return batch

        def cast(part: Tensor) -> Tensor:
            return part.to(dtype) if part.is_floating_point() else part

        return apply_to_collection(batch, Tensor, cast, allow_frozen=True)

    def outputs(self, batch: Any, form: Form, n_rows: int, whole: bool = False) -> Tensor:
        """(rows, outputs), for a prepared batch; ``whole`` ignores any index in ``output``."""
        with self.context():
            result = self._call(batch, form.slots[0].path)
        keys = list(self.output) if isinstance(self.output, (list, tuple)) else [self.output]
        keys = [key for key in keys if key is not None]
        while not isinstance(result, Tensor):
            result = _part_of(result, keys.pop(0) if keys else None)
        if result.ndim == 0 or len(result) != n_rows:
            raise CallError(
                f"The model gave an output shaped {tuple(result.shape)} for {n_rows} rows. The "
                f"rows must be its first axis. {HOW}"
            )
        flat = result.reshape(n_rows, -1)
        if whole or not keys:
            return flat
        if not all(isinstance(key, int) and -flat.shape[1] <= key < flat.shape[1] for key in keys):
            raise CallError(f"output={self.output!r}, but the model has {flat.shape[1]} outputs.")
        return flat[:, keys]

    def _call(self, batch: Any, path: Path) -> Any:
        known = self.source.predictor() if self.forward is None else self.forward
        if callable(known):
            return known(self.module, batch)
        function = self._function()
        parameters = inspect.signature(getattr(function, "forward", function)).parameters
        first, *others = parameters.values()
        if first.name == "batch":
            return function(batch, *(0 for other in others if other.name == "batch_idx"))
        parts = fields(batch)
        extras = {}
        for other in others:
            is_required = other.default is other.empty and other.kind not in VARIADIC
            if other.name in parts and (is_required or other.name not in TARGET_NAMES):
                extras[other.name] = parts[other.name]
            elif is_required:
                raise CallError(
                    f"The model also needs {other.name!r}, which is not a name in the batch. {HOW}"
                )
        try:
            inputs = pick(batch, path)
        except KeyError:
            raise CallError(f"A batch hook has moved the model's input. {HOW}") from None
        return function(inputs, **extras)

    def _function(self) -> Any:
        if self.forward is None:
            if type(self.module).forward.__module__.endswith("core.module"):
                raise CallError(
                    f"{type(self.module).__name__} has no forward. Name the method or layer to "
                    'call, as in MirrorSelector(forward="net").'
                )
            return self.module
        try:
            return attrgetter(str(self.forward))(self.module)
        except AttributeError:
            raise CallError(f"forward={self.forward!r} is not a method of the model.") from None


def _part_of(result: Any, key: Any) -> Any:
    """By default the prediction: the first of a tuple, the usual name in a dict, or the mean."""
    if isinstance(result, torch.distributions.Distribution):
        return getattr(result, key or "mean")
    parts = fields(result)
    if not parts:
        raise CallError(f"The model returned a {type(result).__name__}, not a tensor. {HOW}")
    if key is None:
        usual = [name for name in OUTPUT_NAMES if name in parts]
        if not usual and len(parts) > 1 and not isinstance(result, (tuple, list)):
            raise CallError(
                f"The model returns {quoted(parts)}. Say which to explain: "
                "MirrorSelector(output=NAME)."
            )
        key = (usual or list(parts))[0]
    if key not in parts and isinstance(key, int) and -len(parts) <= key < len(parts):
        key = list(parts)[key]
    if key not in parts:
        raise CallError(f"The model returns {quoted(parts)}, and no {key!r}.")
    return parts[key]
