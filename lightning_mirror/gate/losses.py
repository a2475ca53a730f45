"""The running loss of a training run, kept on the model's device so that no step waits for it."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .tuning import LIKELIHOOD_SCALE, LOSS_SMOOTHING


class Losses(NamedTuple):
    """Of the steps that had a finite loss and gradient. Each field is a single number."""

    n_finite: Tensor
    first: Tensor
    running: Tensor
    is_likelihood: Tensor

    @classmethod
    def of(cls, n_finite: int = 0, running: float = 0.0, is_likelihood: bool = False) -> Losses:
        numbers = torch.tensor([n_finite, math.nan, running], dtype=torch.float64)
        return cls(numbers[0], numbers[1], numbers[2], torch.tensor(is_likelihood))

    def to(self, device: torch.device) -> Losses:
        numbers = torch.stack(self[:3])
        # Some devices have no float64, so the cast is always made on the CPU.
        numbers = numbers.cpu().double() if device.type == "cpu" else numbers.float().to(device)
        count, first, running = numbers
        return Losses(count, first, running, self.is_likelihood.to(device))

    def after(self, loss: Tensor) -> Losses:
        loss, count = loss.to(self.running.dtype), self.n_finite + 1
        weight = count.reciprocal().clamp(min=LOSS_SMOOTHING)
        return Losses(
            count,
            torch.where(self.first.isnan(), loss, self.first),
            self.running + weight * (loss - self.running),
            self.is_likelihood | (loss < 0),
        )

    @property
    def size(self) -> Tensor:
        """What a change of the loss is measured against."""
        at_least = self.running.abs().clamp(min=LIKELIHOOD_SCALE)
        return torch.where(self.is_likelihood, at_least, self.running)

    def plain(self) -> dict[str, Any]:
        return {"loss": float(self.running), "likelihood": bool(self.is_likelihood)}
