"""The gate's rule where there was no scan: in release 0.1, and in 0.2 if no target was found."""

from __future__ import annotations

from typing import Any

from torch import Tensor

from ..gate.gate import Gate
from ..gate.mixer import Mixer
from ..gate.rule import (
    GateRule,
    GateState,
    adam_direction,
    late_decay,
    learning_rate,
    onto_simplex,
    with_moments,
)


class FirstGateRule(GateRule):
    """An L1 penalty that rises over a warm-up, while a fading floor keeps the gates open."""

    def step(
        self, state: GateState, gradient: Tensor, loss: Tensor, step: int, total_steps: float
    ) -> GateState:
        n_copies, n_features = state.weights.shape
        openings, warm_up = state.weights.sum(dim=0), min(max(80, 0.25 * total_steps), 300)
        cost = self.sparsity * (8.0 + 0.15 * openings.sum().to(loss.dtype))
        widest = openings.max().to(loss.dtype)
        penalty = cost * loss / self.n_rows * min(1.0, step / warm_up) * widest**2
        state = with_moments(state, gradient + penalty.to(gradient.dtype))
        direction = adam_direction(state, state.momentum.mean(dim=0), openings, step)
        rate = learning_rate(n_features, total_steps) * late_decay(step, total_steps)
        weights = onto_simplex(state.weights - rate * direction)
        fading = min(1.0, max(0.0, 3.0 * (1 - step / min(0.75 * total_steps, 3.0 * warm_up))))
        shortfall = min(0.25, 10.0 / n_features) * fading - weights.sum(dim=0)
        return state._replace(weights=weights + shortfall.clamp(min=0) / n_copies)


def restore(mixer: Mixer, state: dict[str, Any]) -> None:
    """A gate that was stored without a prior goes on under the first rule."""
    mixer.restore(state)
    if isinstance(mixer, Gate) and not mixer.has_prior:
        mixer.rule = FirstGateRule(mixer.rule.n_rows, mixer.rule.sparsity)
