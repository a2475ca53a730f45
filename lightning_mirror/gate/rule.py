"""Where the gate's weights start, and how they move.

The scan's belief b_j and shares s_kj give the prior weights, and their sum the prior opening:

    p_kj = b_j s_kj + (1 - b_j) base / (1 + K),    o_j = sum over k of p_kj.

Projected Adam (Kingma and Ba 2015) then minimises

    loss + sum over j of penalty_j sum over k of w_kj,    with w_kj >= floor_kj,
    penalty_j = sparsity * ODDS_PENALTY * (1 - o_j) / o_j * running loss / rows.

A feature without evidence has a low floor that is equal for all its copies. While they stay on it
they tie, and the feature's statistic is 0.

Where the scan explains little, its lack of evidence says little. The gate then explores: all
features start open, and the penalty is phased in once the model has had time to learn.

Steps run on the model's device, so they read no tensor's value and make no float64.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..selection.evidence import Evidence

# Stored checkpoints resume with the constants of a step, so a change needs a rule in frozen/.

# The prior opening of a feature without evidence, for effects that the scan has no terms for.
BASE_OPENING = 0.1
# The floor is this share of the prior, since a model may be slow to learn an effect, or stop early.
FLOOR_SHARE = 0.7
# A copy's lead in the prior raises its floor only above this, so that weak evidence can tie.
LEAST_LEAD = 0.012
# The prior odds count in full, as a model magnifies a faint input, and its gradient with it.
ODDS_PENALTY = 50.0
# A weight on its floor remembers up to this many steps against it, so noise alone cannot lift it.
OVERSHOOT_STEPS = 10
ADAM_BETAS = (0.9, 0.99)

# The gate explores fully if the scan explains under half of this share, and not at all above it.
EXPLAINED_ENOUGH = 0.4
# More open features than this would only be overfitted.
MOST_EXPLORED = 30
# The penalty rises between these shares of the fit, whose length is taken to be within this range.
PHASE_IN, EXPLORING_UPDATES = (0.3, 0.7), (250, 1000)


class GateState(NamedTuple):
    """Adam's variances are (features,), and the rest is (copies, features).

    ``overshoot`` is how far, at most 0, the latest steps would have taken a weight below its floor.
    """

    weights: Tensor
    momentum: Tensor
    opening_variance: Tensor
    share_variance: Tensor
    prior: Tensor
    overshoot: Tensor

    @classmethod
    def first(cls, prior: Tensor, opening: float = 0.0) -> GateState:
        """The prior, with each feature's copies raised equally to at least that opening."""
        weights = prior + (opening - prior.sum(dim=0)).clamp(min=0) / len(prior)
        zeros = torch.zeros_like(prior)
        return cls(weights, zeros, zeros[0], zeros[0], prior, zeros)


def prior_weights(evidence: Evidence) -> Tensor:
    # Where residuals are slow or targets overlap, a network fits any slow series by chance.
    base = max(BASE_OPENING / evidence.inflation, 1e-4)
    rest = np.maximum(0, 1 - evidence.beliefs) * base / len(evidence.shares)
    # Just under 1, so that rounding cannot carry a sum above it.
    return torch.from_numpy((evidence.beliefs * evidence.shares + rest) * (1 - 1e-6)).float()


def exploring_opening(explained: float, inflation: float, n_features: int) -> float:
    """How far every feature is opened at the start; 0 if the gate does not explore."""
    unexplained = min(1.0, 2 - 2 * explained / EXPLAINED_ENOUGH)
    opening = unexplained * min(1.0, MOST_EXPLORED / n_features) / inflation**2
    return opening if opening > BASE_OPENING else 0.0


@dataclass(frozen=True)
class GateRule:
    n_rows: int
    sparsity: float
    explores: bool = False

    def step(
        self, state: GateState, gradient: Tensor, loss: Tensor, step: int, total_steps: float
    ) -> GateState:
        """``loss`` is the size of the running loss, and ``step`` counts from 1."""
        n_copies, n_features = state.weights.shape
        least, opening = state.prior.amin(dim=0), state.prior.sum(dim=0).to(loss.dtype)
        floor = FLOOR_SHARE * (least + (state.prior - least - LEAST_LEAD).clamp(min=0))
        odds = (1 - opening).clamp(min=0) / opening.clamp(min=1e-6)
        strength = self.sparsity * ODDS_PENALTY * self._phase_in(step, total_steps)
        penalty = strength * odds * loss / self.n_rows
        state = with_moments(state, gradient + penalty.to(gradient.dtype))
        above = state.weights - floor
        direction = adam_direction(state, state.momentum, above.sum(dim=0), step)
        rate = learning_rate(n_features, total_steps)
        above = above + state.overshoot - rate * late_decay(step, total_steps) * direction
        room = 1 - floor.sum(dim=0)
        return state._replace(
            weights=floor + room * onto_simplex(above / room),
            overshoot=above.clamp(min=-OVERSHOOT_STEPS * rate * 2 / n_copies, max=0),
        )

    def _phase_in(self, step: int, total_steps: float) -> float:
        if not self.explores:
            return 1.0
        share = step / np.clip(total_steps, *EXPLORING_UPDATES)
        return float(np.interp(share, PHASE_IN, (0, 1))) ** 2


def learning_rate(n_features: int, total_steps: float) -> float:
    """Slow gates give steadier selections. Short fits need faster ones, as do wide models."""
    return min(0.02, max(1, n_features / 200) * max(0.007, 3.4 / total_steps))


def late_decay(step: int, total_steps: float) -> float:
    """1 over the first half of training, then falling in a line to almost 0."""
    return min(1.0, max(0.04, 2 * (1.02 - step / total_steps)))


def with_moments(state: GateState, gradient: Tensor) -> GateState:
    first, second = ADAM_BETAS
    spread = (gradient - gradient.mean(dim=0)).square().mean(dim=0)
    return state._replace(
        momentum=state.momentum.lerp(gradient, 1 - first),
        opening_variance=state.opening_variance.lerp(gradient.square().mean(dim=0), 1 - second),
        share_variance=state.share_variance.lerp(spread, 1 - second),
    )


def adam_direction(state: GateState, momentum: Tensor, free_weight: Tensor, step: int) -> Tensor:
    """Adam's step for the opening, plus one that moves ``free_weight`` between the copies.

    A close decoy makes the second gradient tiny beside the first. With one variance for both, the
    copies would hardly separate.
    """
    first, second = ADAM_BETAS
    opening = momentum / (state.opening_variance.sqrt() + 1e-30)
    centred = state.momentum - state.momentum.mean(dim=0)
    share = centred / (state.share_variance.sqrt() + 1e-30)
    debias = math.sqrt(1 - second**step) / (1 - first**step)
    return (opening + share * free_weight) * (debias * 2 / len(centred))


def onto_simplex(weights: Tensor) -> Tensor:
    """The nearest columns that are non-negative and sum to at most 1 (Duchi et al. 2008)."""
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
