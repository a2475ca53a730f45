"""What the gate and the paper's branches share: following the steps and the loss of a fit."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from ..core.ranks import CPU, Ranks
from ..data.design import Design
from ..selection.evidence import Evidence

# These scatter the steps as if at random, but alike on every rank and after a restart.
MULTIPLIER, PRIME = 618_034, 1_000_003
# The weight of the newest step in the running loss.
LOSS_SMOOTHING = 0.05
# A loss that goes below zero is taken for a log-likelihood, whose natural scale this is.
LIKELIHOOD_SCALE = 0.5
State = TypeVar("State", bound=tuple[Tensor, ...])


class Losses(NamedTuple):
    """The running loss of the steps that had a finite loss and gradient.

    Each field is a single number, kept on the model's device so that no step waits for it.
    """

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


class Mixer(ABC):
    """Turns (rows, copies, time, columns) into a model's input, and follows its training.

    No optimiser, clipping or precision setting of the user's reaches a mixer. In a training step
    it never reads a value back from its device.
    """

    width_name: str
    """The datamodule's attribute for the width of the result."""
    learns: bool
    needs_gradient = False

    def __init__(self, design: Design, n_decoys: int) -> None:
        self.design, self.n_copies = design, 1 + n_decoys
        self.device, self.steps, self.losses = CPU, 0, Losses.of()
        self.is_learning = self.has_gradient = False
        self.updates, self._share_of_steps = 0, 1.0
        self._new_losses: list[Tensor] = []

    @abstractmethod
    def mix(self, copies: Tensor, rows: Tensor, learn: bool = False) -> Tensor:
        """(rows, time, channels) on this mixer's device. With ``learn`` it carries a gradient."""

    @property
    @abstractmethod
    def weights(self) -> Tensor:
        """(copies, features), on the CPU."""

    @property
    def has_prior(self) -> bool:
        """Whether its weights are held near a prior, such as the scan's."""
        return False

    def start(self, scan: Callable[[], Evidence]) -> None:
        """Start from the evidence that ``scan`` finds, if this mixer has a use for it."""
        return

    def column_weights(self) -> Tensor | None:
        """(copies, columns), if ``mix`` is just their weighted sum, and reading them is free."""
        return None

    def pace(self, total_steps: float, n_epochs: float) -> None:
        """Choose the share of the coming fit's steps to learn from."""
        return

    @property
    def is_due(self) -> bool:
        """Whether the coming step is learnt from. Evenly spaced ones could meet the same rows."""
        return self.steps**2 * MULTIPLIER % PRIME < self._share_of_steps * PRIME

    @property
    def wants_gradient(self) -> bool:
        return self.is_learning and (self.is_due or not self.has_gradient)

    def to(self, device: torch.device) -> None:
        self.device, self.losses = device, self.losses.to(device)

    def record_loss(self, loss: Tensor) -> None:
        self._new_losses.append(loss.detach().float().reshape(1).to(self.device))

    def step(self, total_steps: float, loss_scale: Tensor | None, ranks: Ranks) -> None:
        """One step on all that has been collected since the last, averaged over the ranks.

        ``loss_scale`` is the factor by which mixed precision has multiplied loss and gradient.
        """
        if not self._new_losses:
            return
        is_due, self.steps = self.is_due, self.steps + 1
        if not is_due:
            self._new_losses.clear()
            return
        loss = torch.cat(self._new_losses).sum(dim=0, keepdim=True)
        self._new_losses.clear()
        packed = torch.cat([*self._take_gradient(), loss])
        packed = ranks.mean(packed if loss_scale is None else packed / loss_scale)
        # Half precision may overflow, and the model's own step is then skipped too.
        is_finite = packed.isfinite().all()
        self.updates += 1
        self.losses = Losses(*if_finite(is_finite, self.losses.after(packed[-1]), self.losses))
        self._learn(packed[:-1], is_finite, total_steps * self._share_of_steps)

    def _take_gradient(self) -> list[Tensor]:
        return []

    def _learn(self, gradient: Tensor, is_finite: Tensor, total_updates: float) -> None:
        return

    def state(self) -> dict[str, Any]:
        """Tensors and plain values only."""
        return {"steps": self.steps, "updates": self.updates, **self.losses.plain()}

    def restore(self, state: dict[str, Any]) -> None:
        self.steps, self.updates = state["steps"], state.get("updates", state["steps"])
        self.losses = Losses.of(self.updates, state["loss"], state["likelihood"]).to(self.device)


def if_finite(is_finite: Tensor, new: State, old: State) -> list[Tensor]:
    if is_finite.device.type == "cpu":  # Where reading it costs nothing.
        return list(new if is_finite else old)
    return [torch.where(is_finite, *pair) for pair in zip(new, old, strict=True)]
