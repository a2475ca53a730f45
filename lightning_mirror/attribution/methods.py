"""Choosing an attribution method by name, or from Captum."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from .shap import background_rows, gradient_sums, shap_sums
from .smoothing import smoothed_shap_sums
from .task import Function, Sums, Task
from .tuning import CAPTUM_BASELINES

DERIVATIVES: dict[str, Callable[[Task], Sums]] = {
    "shap": shap_sums,
    "smoothed_shap": smoothed_shap_sums,
    "gradient": gradient_sums,
}


def attribution_method(attribution: str | type) -> Callable[[Task], Sums]:
    """``attribution`` is one of DERIVATIVES, a Captum attribution class, or the name of one."""
    if isinstance(attribution, str) and attribution in DERIVATIVES:
        return DERIVATIVES[attribution]
    import captum.attr

    found: Any = attribution
    if isinstance(attribution, str):
        found = getattr(captum.attr, attribution.removeprefix("captum.attr."), None)
    if not (isinstance(found, type) and issubclass(found, captum.attr.Attribution)):
        raise ValueError(
            f"attribution must be one of {', '.join(map(repr, DERIVATIVES))}, or a Captum "
            f"attribution class such as 'IntegratedGradients'; got {attribution!r}."
        )
    if needs := _required(found)[1:]:
        raise ValueError(
            f"{found.__name__} needs {', '.join(needs)} as well as a model. Use a class that "
            "attributes to the inputs, or a subclass that fills those in."
        )
    return partial(captum_sums, found)


def captum_sums(method: Any, task: Task) -> Sums:
    """The inputs are standardised, so Captum's default baseline of zero is the mean."""

    def work() -> Sums:
        sums = Sums()
        for block, function, generator in task.blocks():
            size, n_baselines = _sizes(method, task.rows_a_call, len(block))
            with torch.no_grad():
                n_outputs = function(block[:size].clone()).shape[1]
            options = _options(method.attribute, block, task, generator, n_baselines, size)
            for first in range(0, len(block), size):
                # The last piece reaches back, as some methods need more than one row.
                start = min(first, len(block) - size)
                inputs = block[start : start + size]
                explainer = method(_AsModule(partial(_from_row, function, start), task.module))
                for output in range(n_outputs):
                    psi = _attribute(explainer, inputs, output, options)[first - start :]
                    sums.add_output(psi, output, n_outputs, task.partners)
        return sums

    return task.summed(work)


def _sizes(method: Any, rows_a_call: int | None, n_rows: int) -> tuple[int, int]:
    """How many rows are explained at once, and against how many baselines.

    DeepLift must pass each row and each of its baselines through the model in one call.
    """
    from captum.attr import DeepLift, DeepLiftShap

    if rows_a_call is None:
        return n_rows, CAPTUM_BASELINES
    if not issubclass(method, DeepLift):
        return min(n_rows, max(2, rows_a_call)), CAPTUM_BASELINES
    n_baselines = max(2, min(CAPTUM_BASELINES, rows_a_call // 2))
    stacked = 2 * n_baselines if issubclass(method, DeepLiftShap) else 2
    return min(n_rows, max(1, rows_a_call // stacked)), n_baselines


def _from_row(function: Function, start: int, inputs: Tensor) -> Tensor:
    return function(inputs, start) if start else function(inputs)


def _attribute(explainer: Any, inputs: Tensor, output: int, options: dict[str, Any]) -> Tensor:
    with warnings.catch_warnings():
        # Captum announces its hooks, and its row-by-row loops, on every call.
        warnings.filterwarnings("ignore", module="captum")
        warnings.filterwarnings("ignore", message="Setting .*hooks|You are providing")
        psi: Tensor = explainer.attribute(
            inputs.detach().requires_grad_(), target=output, **options
        )
    return psi.detach().float().expand_as(inputs)


def _options(
    attribute: Any,
    inputs: Tensor,
    task: Task,
    generator: torch.Generator,
    n_baselines: int,
    size: int,
) -> dict[str, Any]:
    options: dict[str, Any] = {}
    accepted = inspect.signature(attribute).parameters
    if "baselines" in _required(attribute):
        options["baselines"] = background_rows(inputs, generator)[:n_baselines]
    if "feature_mask" in accepted:
        options["feature_mask"] = task.players.to(inputs.device).expand(1, *inputs.shape[1:])
    if "sliding_window_shapes" in accepted:
        options["sliding_window_shapes"] = (inputs.shape[1], 1)
    if "internal_batch_size" in accepted:
        options["internal_batch_size"] = size
    return options


def _required(function: Any) -> list[str]:
    return [
        name
        for name, parameter in inspect.signature(function).parameters.items()
        if parameter.default is parameter.empty
        and parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
    ]


class _AsModule(nn.Module):
    """Methods such as DeepLift put hooks on the layers of the module that they are given."""

    def __init__(self, function: Callable[[Tensor], Tensor], module: nn.Module | None) -> None:
        super().__init__()
        self.function, self.module = function, module

    def forward(self, inputs: Tensor) -> Tensor:
        return self.function(inputs)
