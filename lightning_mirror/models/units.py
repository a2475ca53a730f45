"""The scale of a refit's data, which a model keeps so that inference needs no other."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn

FIELDS = ("input_mean", "input_scale", "target_mean", "target_scale")


class Units(nn.Module):
    """The means and scales of the input columns, and of the targets."""

    def __init__(
        self, input_mean: Any, input_scale: Any, target_mean: Any, target_scale: Any
    ) -> None:
        super().__init__()

        def buffer(values: Any) -> Tensor:
            return nn.Buffer(torch.as_tensor(values).to(torch.get_default_dtype(), copy=True))

        self.input_mean, self.input_scale = buffer(input_mean), buffer(input_scale)
        self.target_mean, self.target_scale = buffer(target_mean), buffer(target_scale)

    def standard_inputs(self, inputs: Tensor) -> Tensor:
        return (inputs - self.input_mean) / self.input_scale

    def standard_targets(self, targets: Tensor) -> Tensor:
        return (targets - self.target_mean) / self.target_scale

    def own_targets(self, outputs: Tensor) -> Tensor:
        return outputs * self.target_scale + self.target_mean
