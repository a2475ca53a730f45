"""How the gate's weights move at each step. Every rule here treats the copies alike.

It runs on the model's device, so nothing here reads a tensor's value or makes a float64.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .tuning import DOUBT_PENALTY, FINAL_RATE_SHARE, HOLD, LEAST_LEAD, SLACK_STEPS, GateTuning


class GateState(NamedTuple):
    """The variances are (features,), and the rest (copies, features).

    ``start`` holds the scan's weights, and ``slack`` how far each weight has been pushed below its
    floor. Both are empty for a gate that started without a scan.
    """

    weights: Tensor
    momentum: Tensor
    sum_variance: Tensor
    share_variance: Tensor
    start: Tensor
    slack: Tensor

    @classmethod
    def starting_at(cls, weights: Tensor) -> GateState:
        zeros, empty = torch.zeros_like(weights), weights[:0]
        return cls(weights, zeros, zeros[0].clone(), zeros[0].clone(), empty, empty)

    @classmethod
    def from_scan(cls, weights: Tensor) -> GateState:
        state = cls.starting_at(weights)
        return state._replace(start=weights.clone(), slack=torch.zeros_like(weights))

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any]) -> GateState:
        """Recipe 1 stored neither a start nor any slack."""
        return cls(*(stored.get(name, stored["weights"][:0]) for name in cls._fields))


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
        if len(state.start):
            return self._step_from_scan(state, gradient, loss, step, total_steps)
        n_copies, n_features = state.weights.shape
        gradient = gradient + self._penalty(state.weights, loss, step, total_steps)
        state = self._with_moments(state, gradient)
        common = state.momentum.mean(dim=0)
        direction = self._direction(state, common, state.weights.sum(dim=0), step)
        rate = self._rate(n_features, total_steps) * late_decay(step, total_steps)
        weights = onto_simplex(state.weights - rate * direction)
        shortfall = self._least_opening(n_features, step, total_steps) - weights.sum(dim=0)
        return state._replace(weights=weights + shortfall.clamp(min=0) / n_copies)

    def _step_from_scan(
        self, state: GateState, gradient: Tensor, loss: Tensor, step: int, total_steps: float
    ) -> GateState:
        """The scan is the prior: it sets a floor under each weight, and the price of rising.

        The floor of a gate without evidence is low and level, so its copies tie and score 0, yet
        the model sees enough of them to learn what the scan missed.
        """
        n_copies, n_features = state.weights.shape
        level, opening = state.start.amin(dim=0), state.start.sum(dim=0).to(loss.dtype)
        floor = HOLD * (level + (state.start - level - LEAST_LEAD).clamp(min=0))
        doubt = (1 - opening).clamp(min=0) / opening.clamp(min=1e-6)
        penalty = self.sparsity * DOUBT_PENALTY * doubt * loss / self.n_rows
        state = self._with_moments(state, gradient + penalty.to(gradient.dtype))
        above = state.weights - floor
        direction = self._direction(state, state.momentum, above.sum(dim=0), step)
        rate = self._rate(n_features, total_steps)
        above = above + state.slack - rate * late_decay(step, total_steps) * direction
        room = 1 - floor.sum(dim=0)
        return state._replace(
            weights=floor + room * onto_simplex(above / room),
            slack=above.clamp(min=-SLACK_STEPS * rate * 2 / n_copies, max=0),
        )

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

    def _with_moments(self, state: GateState, gradient: Tensor) -> GateState:
        first, second = self.tuning.momentum_decay, self.tuning.variance_decay
        spread = (gradient - gradient.mean(dim=0)).square().mean(dim=0)
        return state._replace(
            momentum=state.momentum.lerp(gradient, 1 - first),
            sum_variance=state.sum_variance.lerp(gradient.square().mean(dim=0), 1 - second),
            share_variance=state.share_variance.lerp(spread, 1 - second),
        )

    def _direction(self, state: GateState, pull: Tensor, at_stake: Tensor, step: int) -> Tensor:
        """Adam, apart for the ``pull`` to open a gate and for sharing what is ``at_stake``.

        A close decoy makes the second gradient tiny beside the first. With one step size for
        both, the copies would hardly separate.
        """
        first, second = self.tuning.momentum_decay, self.tuning.variance_decay
        opening = pull / (state.sum_variance.sqrt() + 1e-30)
        apart = state.momentum - state.momentum.mean(dim=0)
        share = apart / (state.share_variance.sqrt() + 1e-30)
        debias = math.sqrt(1 - second**step) / (1 - first**step)
        return (opening + share * at_stake) * (debias * 2 / len(apart))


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
    # CUDA refuses cumsum in deterministic mode.
    lower = values.new_ones(len(values), len(values)).tril()
    return (lower[:, :, None] * values).sum(dim=1)
