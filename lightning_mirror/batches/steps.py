"""Running a user's own step, to see how it calls the model and what loss it takes."""

from __future__ import annotations

import inspect
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from ..core.patching import patched
from .parts import fields

STEPS = ("training_step", "validation_step")


@dataclass(frozen=True)
class Call:
    """The ``number``-th call of a layer's ``forward`` within a step, counted from 1."""

    step: str
    layer: nn.Module
    number: int
    arguments: tuple[Any, ...]
    result: Any


class _Returned(BaseException):
    """Ends a step early. No handler in the user's code catches it."""


class _Backward(BaseException):
    """Ends a manual step, with its loss."""


class _NoOptimiser:
    def zero_grad(self, *_: Any, **__: Any) -> None:
        return


class _CopiesKeepGradients(TorchFunctionMode):
    """A step may deep-copy its batch, which torch refuses or detaches if it carries a gradient."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is Tensor.__deepcopy__ and args[0].requires_grad:
            return args[0].clone()
        return func(*args, **kwargs or {})


def usable_steps(module: nn.Module) -> list[str]:
    """Those that can be run to their end. A manual training step would move the weights."""
    is_manual = not getattr(module, "automatic_optimization", True)
    return [step for step in STEPS[is_manual:] if is_own(module, step)]


def is_own(module: nn.Module, method: str) -> bool:
    home = getattr(getattr(type(module), method, None), "__module__", "core.module")
    return not home.endswith(("core.module", "modules.module"))


def run_step(module: nn.Module, step: str, batch: Any) -> Any:
    """A manual training step gets no real optimisers, and ends with its first loss."""
    method = getattr(module, step)
    names = list(inspect.signature(getattr(type(module), step)).parameters)[1:]
    is_iterating = names[:1] == ["dataloader_iter"]
    arguments = [iter([(batch, 0, 0)])] if is_iterating else [batch, *[0] * (len(names) > 1)]
    if getattr(module, "automatic_optimization", True):
        with _CopiesKeepGradients():
            return method(*arguments)

    def backward(loss: Tensor, *_: Any, **__: Any) -> None:
        raise _Backward(loss)

    count = len(getattr(vars(module).get("_trainer"), "optimizers", ()))
    optimisers = [_NoOptimiser()] * count if count > 1 else _NoOptimiser()
    with _CopiesKeepGradients(), ExitStack() as stack:
        stack.enter_context(patched(module, "manual_backward", backward))
        for name in ("optimizers", "lr_schedulers", "toggle_optimizer"):
            stack.enter_context(patched(module, name, lambda *_, **__: optimisers))
        try:
            return method(*arguments)
        except _Backward as stop:
            return stop.args[0]


def calls_in(
    module: nn.Module, step: str, batch: Any, layers: list[nn.Module], stop_at: int | None = None
) -> list[Call]:
    """The calls of ``layers`` in one step, which is cut short after ``stop_at`` of them."""
    calls: list[Call] = []
    counts: Counter[nn.Module] = Counter()

    def watched(layer: nn.Module, forward: Callable[..., Any]) -> Callable[..., Any]:
        def call(*args: Any, **kwargs: Any) -> Any:
            result = forward(*args, **kwargs)
            counts[layer] += 1
            calls.append(Call(step, layer, counts[layer], (*args, *kwargs.values()), result))
            if len(calls) == stop_at:
                raise _Returned
            return result

        return call

    with ExitStack() as stack:
        for layer in layers:
            stack.enter_context(patched(layer, "forward", watched(layer, layer.forward)))
        try:
            run_step(module, step, batch)
        except _Returned:
            return calls
    return calls


def repeat(module: nn.Module, call: Call, batch: Any) -> Any:
    """The result of the same call, in the same step on another batch."""
    return calls_in(module, call.step, batch, [call.layer], call.number)[-1].result


def loss_given(
    module: nn.Module, calls: list[Call], batch: Any, steps: list[str] | None = None
) -> Tensor | None:
    """The step's loss on a batch, if its layers returned what they did in ``calls``."""
    with ExitStack() as stack:
        for layer in {call.layer for call in calls}:
            results = iter([call.result for call in calls if call.layer is layer])
            stack.enter_context(patched(layer, "forward", lambda *_, of=results, **__: next(of)))
        return step_loss(module, batch, steps)


def step_loss(module: nn.Module, batch: Any, steps: list[str] | None = None) -> Tensor | None:
    """The loss that a step returns, or else logs. None if none of the steps shows one."""
    for step in steps or usable_steps(module):
        logged: dict[str, Any] = {}

        def log(name: str, value: Any, *_: Any, to: dict[str, Any] = logged, **__: Any) -> None:
            to[name] = value

        with (
            patched(module, "log", log),
            patched(module, "log_dict", lambda values, *_, to=logged, **__: to.update(values)),
        ):
            result = run_step(module, step, batch)
        named = [value for name, value in (fields(result) | logged).items() if "loss" in str(name)]
        for loss in (result, *named):
            if isinstance(loss, Tensor) and loss.numel() == 1:
                return loss
    return None
