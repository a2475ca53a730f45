"""Calling a user's model on a batch, and picking the outputs to explain."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from operator import attrgetter
from typing import Any

import torch
from lightning_utilities.core.apply_func import apply_to_collection
from torch import Tensor, nn
from torch.nn import functional

from ..core.arguments import quoted
from .parts import TARGET_NAMES, Path, cloned, fields, has_tensor, leaves, pick
from .source import Source
from .split import Split
from .steps import Call, calls_in, is_own, repeat, usable_steps

OUTPUT_NAMES = ("logits", "prediction", "predictions", "preds", "pred", "output", "y_hat", "mean")
VARIADIC = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)
HOW = "Tell the selector how to call it: MirrorSelector(forward=lambda module, batch: ...)."


class CallError(ValueError):
    """The selector does not know how to call the model, or which of its outputs to take."""


class ModelError(ValueError):
    """The user's model raised an error, which is this one's cause."""


@dataclass
class Caller:
    """Takes a loader's batch through the user's batch hooks and model, as Lightning would.

    ``context`` is that of the Trainer's precision. A call sets ``n_outputs``, and ``picked``, the
    indices that ``output`` names among them.
    """

    module: nn.Module
    source: Source
    device: torch.device
    forward: str | Callable[[Any, Any], Any] | None
    output: Any
    context: Callable[[], AbstractContextManager[Any]] = nullcontext
    goes_through_step: bool = False
    n_outputs: int = 0
    picked: list[int] = field(default_factory=list)
    _route: Callable[[Any], Any] | None = None

    def prepare(self, batch: Any) -> Any:
        return self.source.to_device(self.module, self._cast(batch), self.device)

    def _cast(self, batch: Any) -> Any:
        """As Lightning does for "64-true" and "bf16-true"."""
        weights = (w for w in self.module.parameters() if w.is_floating_point())
        dtype = next((w.dtype for w in weights), torch.float32)
        if dtype == torch.float32:
            return batch

        def cast(part: Tensor) -> Tensor:
            return part.to(dtype) if part.is_floating_point() else part

        return apply_to_collection(batch, Tensor, cast, allow_frozen=True)

    def outputs(self, batch: Any, split: Split, n_rows: int, whole: bool = False) -> Tensor:
        """(rows, outputs), for a prepared batch; ``whole`` ignores any index in ``output``."""
        try:
            with self.context():
                result = self._call(batch, split.form.slots[0].path)
        except CallError:
            raise
        except (RuntimeError, AssertionError, IndexError, TypeError, ValueError) as error:
            raise ModelError(str(error)) from error
        result, _, keys = self.prediction_in(result)
        if result.ndim == 0 or len(result) != n_rows:
            raise CallError(
                f"The model gave an output shaped {tuple(result.shape)} for {n_rows} rows. The "
                f"rows must be its first axis. {HOW}"
            )
        flat = _at_full_length(result, batch, split).reshape(n_rows, -1)
        self.n_outputs, self.picked = flat.shape[1], keys
        if whole or not keys:
            return flat
        if not all(isinstance(key, int) and -flat.shape[1] <= key < flat.shape[1] for key in keys):
            raise CallError(f"output={self.output!r}, but the model has {flat.shape[1]} outputs.")
        return flat[:, keys]

    def prediction_in(self, result: Any) -> tuple[Tensor, Path, list[Any]]:
        """The tensor that ``output`` picks, the path to it, and the indices that are left over."""
        keys = list(self.output) if isinstance(self.output, (list, tuple)) else [self.output]
        keys, path = [key for key in keys if key is not None], []
        while not isinstance(result, Tensor):
            key, result = _part_of(result, keys.pop(0) if keys else None)
            path.append(key)
        return result, tuple(path), keys

    def _call(self, batch: Any, path: Path) -> Any:
        known = self.source.predictor() if self.forward is None else self.forward
        if callable(known):
            return known(self.module, batch)
        if self._route is None and self.forward is None:
            seen = self._call_in_step(batch, path)
            if seen is not None:
                self.goes_through_step = True
                self._route = partial(repeat, self.module, replace(seen, arguments=(), result=None))
        if self._route is None:
            self._route = lambda batch: self._by_signature(batch, path, self._function())
        return self._route(batch)

    def _call_in_step(self, batch: Any, path: Path) -> Call | None:
        """How a step gets its prediction, unless that is simply forward on parts of the batch.

        A step may reshape or rescale first, or the module may have no forward at all.
        """
        module, found = self.module, None
        has_forward = is_own(module, "forward")
        for step in usable_steps(module):
            trial = cloned(batch)
            with suppress(Exception):
                if not has_forward:
                    calls = calls_in(module, step, trial, list(module.children()))
                    n_rows = len(pick(batch, path))
                    return [call for call in calls if has_rows(call.result, n_rows)][-1]
                calls = calls_in(module, step, trial, [module], stop_at=1)
                if not calls or self._is_plain(calls[0], trial, batch, path):
                    return found if not calls else None
                # A step that keeps only its labelled rows still calls forward in the usual way.
                if not has_rows(calls[0].result, len(pick(batch, path))) and _is_cut(
                    calls[0], batch, path
                ):
                    return None
                # Validation comes second and wins, since it does not augment.
                found = calls[0]
        return found

    def _is_plain(self, call: Call, trial: Any, batch: Any, path: Path) -> bool:
        try:
            given = self._by_signature(trial, path, self.module, lambda *a, **k: (*a, *k.values()))
        except CallError:
            return False
        used = [part for part in call.arguments if part is not None]
        is_unchanged = pick(trial, path).nan_to_num().equal(pick(batch, path).nan_to_num())
        return is_unchanged and sorted(map(id, given)) == sorted(map(id, used))

    def _by_signature(
        self, batch: Any, path: Path, function: Any, instead: Callable[..., Any] | None = None
    ) -> Any:
        parameters = inspect.signature(getattr(function, "forward", function)).parameters
        first, *others = parameters.values()
        if first.name == "batch":
            return (instead or function)(
                batch, *(0 for other in others if other.name == "batch_idx")
            )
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
        return (instead or function)(inputs, **extras)

    def _function(self) -> Any:
        if self.forward is None:
            if not is_own(self.module, "forward"):
                raise CallError(
                    f"{type(self.module).__name__} has no forward. Name the method or layer to "
                    'call, as in MirrorSelector(forward="net").'
                )
            return self.module
        try:
            return attrgetter(str(self.forward))(self.module)
        except AttributeError:
            raise CallError(f"forward={self.forward!r} is not a method of the model.") from None


def _at_full_length(outputs: Tensor, batch: Any, split: Split) -> Tensor:
    """Outputs at each position of a batch that is padded to its own longest row, padded further."""
    slot, path = split.form.slots[0], split.target_path
    if 0 not in split.padding or path is None or not has_tensor(batch, path):
        return outputs
    targets, given = split.targets, pick(batch, path).shape[1:]
    is_by_position = targets is None or (
        slot.n_steps in targets.shape[1:] and given != targets.shape[1:]
    )
    width = slot.to_windows(pick(batch, slot.path)).shape[1]
    if not is_by_position or width not in given or width not in outputs.shape[1:]:
        return outputs
    axis = outputs.ndim - 1 if slot.axes == "features, time" else 1 + outputs.shape[1:].index(width)
    return functional.pad(outputs.movedim(axis, -1), (0, slot.n_steps - width)).movedim(-1, axis)


def _is_cut(call: Call, batch: Any, path: Path) -> bool:
    given, whole = next(iter(call.arguments), None), pick(batch, path)
    return isinstance(given, Tensor) and given.shape[1:] == whole.shape[1:]


def has_rows(result: Any, n_rows: int) -> bool:
    first = next(leaves(result), None)
    return first is not None and first[1].is_floating_point() and first[1].shape[:1] == (n_rows,)


def _part_of(result: Any, key: Any) -> tuple[Any, Any]:
    """By default the prediction: the first of a tuple, the usual name in a dict, or the mean."""
    if isinstance(result, torch.distributions.Distribution):
        return key or "mean", getattr(result, key or "mean")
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
    return key, parts[key]
