"""The shortcuts of release 0.1, which its checkpoints of SequenceModel hold."""

from __future__ import annotations

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import normalize, one_hot

MAX_LAGS = 32
MAX_HEADS = 4
PAIR_RANK = 8
# With this many rows a feature, and a direction in which the features vary, each can afford a
# curve and a lag profile of its own. Uncorrelated features offer far more noise to fit.
AMPLE_ROWS = (36, 100)
USUAL_ROWS = 2160


class FirstShortcuts(nn.Module):
    """Stored weights of this form load, predict and train as they did, so never change it."""

    def __init__(self, n_inputs: int, n_outputs: int) -> None:
        super().__init__()
        self.n_inputs, self.n_heads = n_inputs, min(n_outputs, MAX_HEADS)
        ages = torch.arange(MAX_LAGS - 1, -1, -1)[:, None]
        self.shared_filter = nn.Parameter(0.3 * 0.7**ages)
        self.own_filters = nn.Parameter(torch.zeros(MAX_LAGS, n_inputs))
        self.curves = nn.Parameter(torch.zeros(4 * n_inputs, n_outputs))

        heads = one_hot(torch.arange(n_outputs) % self.n_heads).T.to(self.curves.dtype)
        self.sums = nn.Parameter(torch.zeros(n_inputs, 2 * self.n_heads))
        self.sum_offsets = nn.Parameter(torch.tensor([-0.5, 0.5]).repeat(self.n_heads))
        self.sum_mixing = nn.Parameter(0.3 * heads.repeat_interleave(2, dim=0))

        bound = 0.5 / math.sqrt(n_inputs)
        factors = torch.empty(n_inputs, 2 * PAIR_RANK * self.n_heads).uniform_(-bound, bound)
        self.factors = nn.Parameter(factors)
        self.pair_mixing = nn.Parameter(heads) if n_outputs > 1 else None

        self.mean_size = nn.Buffer(torch.zeros(n_inputs))
        self.freedom = nn.Buffer(torch.ones(3))
        self.set_freedom(USUAL_ROWS, n_inputs)

    def set_freedom(self, n_rows: int, n_directions: float) -> None:
        """Set how freely filters, curves and pairs are fitted, unless the model is trained."""
        if self.curves.any():
            return
        by_width = min(1.0, n_rows / (AMPLE_ROWS[0] * self.n_inputs))
        by_both = min(by_width, n_rows / (AMPLE_ROWS[1] * n_directions))
        pairs = min(0.25, 15 / self.n_inputs) * min(1.0, 1.7 * by_width)
        self.freedom.copy_(torch.tensor([by_width * by_both, by_both**2, pairs]))

    def forward(self, inputs: Tensor) -> Tensor:
        filter_freedom, curve_freedom, pair_freedom = self.freedom
        inputs = inputs[:, -MAX_LAGS:]
        lags = slice(-inputs.shape[1], None)
        shared = normalize(self.shared_filter[lags], dim=0)
        filters = normalize(shared + 2 * filter_freedom * self.own_filters[lags], dim=0)
        filtered = (inputs * filters).sum(dim=1)

        singles = self._shapes(filtered) @ (6 * curve_freedom * self.curves)
        sums = torch.tanh(2 * (filtered @ self.sums) + 3 * self.sum_offsets) @ (2 * self.sum_mixing)
        left, right = (filtered @ self.factors).unflatten(1, (2, self.n_heads, -1)).unbind(1)
        pairs = pair_freedom * (left * right).sum(dim=2)
        return singles + sums + (pairs if self.pair_mixing is None else pairs @ self.pair_mixing)

    def _shapes(self, filtered: Tensor) -> Tensor:
        """A saturating, a returning, a straight and an even curve of each feature."""
        size = filtered.abs()
        mean_size: Tensor = self.mean_size
        if self.training:
            mean_size = size.mean(dim=0)
            self.mean_size.lerp_(mean_size.detach().to(self.mean_size.dtype), 0.1)
        # Clamped, since far tails would otherwise end in slow subnormal numbers.
        returning = filtered * (filtered.square().clamp(max=64) / -4).exp()
        shapes = [torch.tanh(1.5 * filtered), returning, 0.3 * filtered, 0.5 * (size - mean_size)]
        return torch.cat(shapes, dim=1)
