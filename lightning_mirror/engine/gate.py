"""The sparsity gate: x_j = g_j X_j + h_j N_j, trained beside the model and apart from it."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..data.design import CONTROL, Design
from ..plugin.ranks import Ranks

# Slow gates give steadier selections. A short run or a wide model needs them to close sooner.
LEARNING_RATES = (0.007, 0.02)
RATE_TIMES_STEPS = 3.4
FEW_FEATURES = 200
BETAS = (0.9, 0.99)
# The penalty on a gate is (BASE + CROWDING * total opening) * loss / rows.
BASE = 8.0
CROWDING = 0.15
WARM_UP_SHARE = 0.25
WARM_UP_STEPS = (80, 300)
# Gates are held ajar at first: by this much each, and by this much in all.
AJAR = (0.25, 10.0)
LOSS_SMOOTHING = 0.05
# A loss that goes below zero is taken for a log-likelihood, whose natural scale this is.
LIKELIHOOD_SCALE = 0.5
STATE = ("weights", "momentum", "sum_variance", "share_variance")


class Gate:
    """Weights (copies, features) that mix each feature with its decoys.

    They are non-negative and sum to at most 1, so the model's input stays between values that
    the column really takes. Every rule below treats the copies alike, which is what the FDR
    rests on. The penalty is a multiple of the running loss, and so needs no tuning to its
    scale. It eases as gates close: firm while a wide model could overfit, mild afterwards.

    The gate lives on the CPU and collects its own gradient, so no optimiser, clipping or
    precision setting of the user's reaches it.
    """

    def __init__(self, design: Design, n_decoys: int, sparsity: float) -> None:
        self.n_rows, self.sparsity = len(design), sparsity
        self.is_tested = torch.as_tensor(design.feature_of != CONTROL)
        self.feature_of = torch.as_tensor(np.maximum(design.feature_of, 0))
        self.is_live = torch.zeros(len(design.feature_names), dtype=torch.bool)
        self.is_live[list(design.members())] = True
        self.n_copies = 1 + n_decoys
        self.is_learning = False
        self.reset()

    def reset(self) -> None:
        self.weights = self.is_live.float().repeat(self.n_copies, 1) / self.n_copies
        self.momentum = torch.zeros_like(self.weights)
        self.sum_variance, self.share_variance = torch.zeros_like(self.weights[[0, 0]]).unbind()
        self.steps, self.loss, self.is_likelihood = 0, 0.0, False
        self._clear()

    def _clear(self) -> None:
        self._gradient = torch.zeros(self.n_copies, len(self.feature_of), dtype=torch.float32)
        self._loss = 0.0

    def column_weights(self) -> Tensor:
        """(copies, columns). A control passes through whole."""
        real_only = (torch.arange(self.n_copies) == 0)[:, None]
        return torch.where(self.is_tested, self.weights[:, self.feature_of], real_only)

    def mix(self, copies: Tensor, learn: bool = False) -> Tensor:
        """(rows, copies, time, columns) to (rows, time, columns)."""
        weights = self.column_weights()
        mixed = copies[:, 0] * weights[0]
        for copy in range(1, self.n_copies):
            mixed.addcmul_(copies[:, copy], weights[copy])
        if not (learn and self.is_learning and torch.is_grad_enabled()):
            return mixed

        def collect(gradient: Tensor) -> None:
            self._gradient += (copies * gradient[:, None]).sum(dim=0).sum(dim=1)

        mixed.requires_grad_().register_hook(collect)
        # A copy, because a training step may change its input in place.
        return mixed.clone()

    def record_loss(self, loss: float) -> None:
        self._loss += loss

    def step(self, total_steps: float, loss_scale: float, ranks: Ranks) -> float | None:
        """One step on what has been collected since the last. Returns the loss that it saw.

        ``loss_scale`` is the factor by which mixed precision has multiplied loss and gradient.
        """
        by_feature = torch.zeros_like(self.weights).index_add_(
            1, self.feature_of, self._gradient * self.is_tested
        )
        packed = torch.cat([by_feature.flatten(), by_feature.new_tensor([self._loss])])
        packed = ranks.mean(packed / loss_scale)
        self._clear()
        if not packed.isfinite().all():
            return None  # An overflow in half precision, which the model's step skips too.
        loss = float(packed[-1])
        self.steps += 1
        self.loss += max(LOSS_SMOOTHING, 1 / self.steps) * (loss - self.loss)
        self.is_likelihood |= loss < 0
        gradient = packed[:-1].view_as(self.weights) + self._penalty(total_steps)
        rate = self._learning_rate(total_steps) * late_decay(self.steps, total_steps)
        weights = onto_simplex(self.weights - rate * self._direction(gradient))
        shortfall = (self._least_opening(total_steps) - weights.sum(dim=0)).clamp(min=0)
        self.weights = (weights + shortfall / self.n_copies) * self.is_live
        return loss

    def _learning_rate(self, total_steps: float) -> float:
        slowest, fastest = LEARNING_RATES
        crowding = max(1, self.weights.shape[1] / FEW_FEATURES)
        return min(fastest, crowding * max(slowest, RATE_TIMES_STEPS / total_steps))

    def _penalty(self, total_steps: float) -> float:
        openings = self.weights.sum(dim=0)
        scale = max(abs(self.loss), LIKELIHOOD_SCALE) if self.is_likelihood else self.loss
        warm_up = min(1.0, self.steps / _warm_up_steps(total_steps))
        # If even the best gate is closing, the penalty is ahead of the model: let it wait.
        patience = float(openings.max()) ** 2
        cost = BASE + CROWDING * float(openings.sum())
        return self.sparsity * cost * scale / self.n_rows * warm_up * patience

    def _least_opening(self, total_steps: float) -> float:
        """Behind a shut gate a model learns nothing, so one that shut too soon would stay shut."""
        end = min(0.75 * total_steps, 3 * _warm_up_steps(total_steps))
        fading = min(1.0, max(0.0, 3 * (1 - self.steps / end)))
        return min(AJAR[0], AJAR[1] / self.weights.shape[1]) * fading

    def _direction(self, gradient: Tensor) -> Tensor:
        """Adam, apart for how open a gate is and for how it is shared among the copies.

        A close decoy makes the second gradient tiny beside the first. With one step size for
        both, the copies would hardly separate.
        """
        first, second = BETAS
        self.momentum.lerp_(gradient, 1 - first)
        self.sum_variance = self.sum_variance.lerp(gradient.square().mean(dim=0), 1 - second)
        spread = (gradient - gradient.mean(dim=0)).square().mean(dim=0)
        self.share_variance = self.share_variance.lerp(spread, 1 - second)
        common = self.momentum.mean(dim=0)
        opening = common / (self.sum_variance.sqrt() + 1e-30)
        share = (self.momentum - common) / (self.share_variance.sqrt() + 1e-30)
        debias = math.sqrt(1 - second**self.steps) / (1 - first**self.steps)
        return (opening + share * self.weights.sum(dim=0)) * (debias * 2 / self.n_copies)

    def state(self) -> dict[str, Any]:
        tensors = {name: getattr(self, name).clone() for name in STATE}
        return tensors | {"steps": self.steps, "loss": self.loss, "likelihood": self.is_likelihood}

    def restore(self, state: dict[str, Any]) -> None:
        with torch.inference_mode(False):
            for name in STATE:
                setattr(self, name, state[name].cpu().clone())
            self._clear()
        self.steps, self.loss = state["steps"], state["loss"]
        self.is_likelihood = state["likelihood"]


def _warm_up_steps(total_steps: float) -> float:
    return float(np.clip(WARM_UP_SHARE * total_steps, *WARM_UP_STEPS))


def late_decay(step: int, total_steps: float) -> float:
    """1 over the first half of training, then falling in a line to almost 0."""
    return min(1.0, max(0.04, 2 * (1.02 - step / total_steps)))


def onto_simplex(weights: Tensor) -> Tensor:
    """The nearest point with each column non-negative and summing to at most 1."""
    ranked = weights.sort(dim=0, descending=True).values
    counts = torch.arange(1, len(weights) + 1)[:, None]
    excess = ((ranked.cumsum(dim=0) - 1) / counts).amax(dim=0).clamp(min=0)
    return (weights - excess).clamp(min=0)
