"""How the gate's weights move at each step. Every rule here treats the copies alike.

It runs on the model's device, so nothing here reads a tensor's value or makes a float64.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..tuning.gate import FINAL_RATE_SHARE, GateTuning


class GateState(NamedTuple):
    """``weights`` and ``momentum`` are (copies, features); the variances are (features,)."""

    weights: Tensor
    momentum: Tensor
    sum_variance: Tensor
    share_variance: Tensor

    @classmethod
    def starting_at(cls, weights: Tensor) -> GateState:
        return cls(weights, torch.zeros_like(weights), *torch.zeros_like(weights[[0, 0]]))


@dataclass(frozen=True)
class GateRule:
    """Adam on the loss plus an L1 penalty, which is a multiple of the running loss."""

    tuning: GateTuning
    n_rows: int
    sparsity: float

    def step(
        self, state: GateState, gradient: Tensor, loss: Tensor, step: int, total_steps: float
    ) -> GateState:
        """``loss`` is the size of the running loss, and ``step`` counts from 1."""
        n_copies, n_features = state.weights.shape
        gradient = gradient + self._penalty(state.weights, loss, step, total_steps)
        state, direction = self._direction(state, gradient, step)
        rate = self._rate(n_features, total_steps) * late_decay(step, total_steps)
        weights = onto_simplex(state.weights - rate * direction)
        shortfall = self._least_opening(n_features, step, total_steps) - weights.sum(dim=0)
        return state._replace(weights=weights + shortfall.clamp(min=0) / n_copies)

    def _rate(self, n_features: int, total_steps: float) -> float:
        tuning = self.tuning
        crowding = max(1, n_features / tuning.few_features)
        rate = crowding * max(tuning.slowest_rate, tuning.rate_times_steps / total_steps)
        return min(tuning.fastest_rate, rate)

    def _warm_up_steps(self, total_steps: float) -> float:
        tuning = self.tuning
        steps = max(tuning.fewest_warm_up_steps, tuning.warm_up_share * total_steps)
        return min(steps, tuning.most_warm_up_steps)

    def _penalty(self, weights: Tensor, loss: Tensor, step: int, total_steps: float) -> Tensor:
        openings = weights.sum(dim=0)
        warm_up = min(1.0, step / self._warm_up_steps(total_steps))
        # If even the best gate is closing, the penalty is ahead of the model: let it wait.
        patience = openings.max().to(loss.dtype) ** 2
        crowding = self.tuning.crowding_penalty * openings.sum().to(loss.dtype)
        cost = self.sparsity * (self.tuning.base_penalty + crowding)
        return (cost * loss / self.n_rows * warm_up * patience).to(weights.dtype)

    def _least_opening(self, n_features: int, step: int, total_steps: float) -> float:
        """Behind a shut gate a model learns nothing, so one that shut too soon would stay shut."""
        tuning = self.tuning
        end = min(
            tuning.floor_share * total_steps,
            tuning.floor_warm_ups * self._warm_up_steps(total_steps),
        )
        fading = min(1.0, max(0.0, tuning.floor_parts * (1 - step / end)))
        return min(tuning.least_opening, tuning.least_total_opening / n_features) * fading

    def _direction(self, state: GateState, gradient: Tensor, step: int) -> tuple[GateState, Tensor]:
        """Adam, apart for how open a gate is and for how it is shared among the copies.

        A close decoy makes the second gradient tiny beside the first. With one step size for
        both, the copies would hardly separate.
        """
        first, second = self.tuning.momentum_decay, self.tuning.variance_decay
        momentum = state.momentum.lerp(gradient, 1 - first)
        sum_variance = state.sum_variance.lerp(gradient.square().mean(dim=0), 1 - second)
        spread = (gradient - gradient.mean(dim=0)).square().mean(dim=0)
        share_variance = state.share_variance.lerp(spread, 1 - second)
        common = momentum.mean(dim=0)
        opening = common / (sum_variance.sqrt() + 1e-30)
        share = (momentum - common) / (share_variance.sqrt() + 1e-30)
        debias = math.sqrt(1 - second**step) / (1 - first**step)
        direction = (opening + share * state.weights.sum(dim=0)) * (debias * 2 / len(gradient))
        return GateState(state.weights, momentum, sum_variance, share_variance), direction


def late_decay(step: int, total_steps: float) -> float:
    """1 over the first half of training, then falling in a line to almost 0."""
    return min(1.0, max(FINAL_RATE_SHARE, 2 * (1 + FINAL_RATE_SHARE / 2 - step / total_steps)))


def onto_simplex(weights: Tensor) -> Tensor:
    """The nearest point with each column non-negative and summing to at most 1."""
    ranked = weights.sort(dim=0, descending=True).values
    counts = torch.arange(1, len(weights) + 1, device=weights.device)[:, None]
    excess = ((_running_sums(ranked) - 1) / counts).amax(dim=0).clamp(min=0)
    return (weights - excess).clamp(min=0)


def _running_sums(values: Tensor) -> Tensor:
    if values.device.type == "cpu":
        return values.cumsum(dim=0)
    # Before torch 2.7, CUDA refuses cumsum in deterministic mode.
    lower = values.new_ones(len(values), len(values)).tril()
    return (lower[:, :, None] * values).sum(dim=1)
