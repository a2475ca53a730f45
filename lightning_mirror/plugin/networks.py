"""The layers of SequenceModel. Each maps (rows, time, features) to (rows, outputs)."""

from __future__ import annotations

import math

import torch
from torch import Tensor, nn

BACKBONES = ("gru", "lstm", "transformer", "mlp")


class Recurrent(nn.Module):
    def __init__(self, kind: str, n_inputs: int, size: int, n_layers: int, dropout: float) -> None:
        super().__init__()
        layer = nn.GRU if kind == "gru" else nn.LSTM
        between = dropout if n_layers > 1 else 0.0
        self.layers = layer(n_inputs, size, n_layers, batch_first=True, dropout=between)

    def forward(self, inputs: Tensor) -> Tensor:
        return self.layers(inputs)[0][:, -1]


class Transformer(nn.Module):
    def __init__(
        self, n_inputs: int, size: int, n_layers: int, n_heads: int, dropout: float
    ) -> None:
        super().__init__()
        if size % n_heads:
            raise ValueError(f"hidden_size {size} must be a multiple of n_heads {n_heads}.")
        self.embed = nn.Linear(n_inputs, size)
        self.layers = nn.Sequential(
            *(
                nn.TransformerEncoderLayer(
                    size, n_heads, 2 * size, dropout, "gelu", batch_first=True, norm_first=True
                )
                for _ in range(n_layers)
            )
        )

    def forward(self, inputs: Tensor) -> Tensor:
        tokens = self.embed(inputs)
        _, n_steps, size = tokens.shape
        channels = torch.arange(size, device=tokens.device)
        ages = torch.arange(n_steps - 1, -1, -1, device=tokens.device)[:, None]
        phases = ages * 100 ** (-(channels // 2 * 2) / size) + channels % 2 * math.pi / 2
        return self.layers(tokens + phases.sin().to(tokens.dtype))[:, -1]


class Dense(nn.Module):
    """The first layer takes its width from the first window that it sees."""

    def __init__(self, size: int, n_layers: int, dropout: float) -> None:
        super().__init__()
        layers: list[nn.Module] = [nn.LazyLinear(size), nn.GELU()]
        for _ in range(n_layers - 1):
            layers += [nn.Dropout(dropout), nn.Linear(size, size), nn.GELU()]
        self.layers = nn.Sequential(*layers)

    def forward(self, inputs: Tensor) -> Tensor:
        return self.layers(inputs.flatten(1))


class Shortcuts(nn.Module):
    """Effects of single features and of pairs, added to the backbone's prediction.

    A backbone mixes the features before it bends them, and needs many rows to learn that one
    feature acts through a curve of its own, or that two act through their product. Until it
    has, their gates are closing. Here each feature is filtered over time, and enters through
    a saturating, a straight and an even curve, and through a low-rank quadratic form.
    """

    MAX_LAGS = 32
    RANK = 8

    def __init__(self, n_inputs: int, n_outputs: int) -> None:
        super().__init__()
        ages = torch.arange(self.MAX_LAGS - 1, -1, -1)[:, None]
        self.shared_filter = nn.Parameter(0.3 * 0.7**ages)
        self.own_filters = nn.Parameter(torch.zeros(self.MAX_LAGS, n_inputs))
        self.curves = nn.Parameter(torch.zeros(3 * n_inputs, n_outputs))
        self.n_heads = min(n_outputs, 4)
        bound = 0.5 / math.sqrt(n_inputs)
        factors = torch.empty(n_inputs, 2 * self.RANK * self.n_heads).uniform_(-bound, bound)
        self.factors = nn.Parameter(factors)
        heads = torch.arange(n_outputs) % self.n_heads
        mixing = nn.functional.one_hot(heads, self.n_heads).T.to(factors.dtype)
        self.pair_mixing = nn.Parameter(mixing) if n_outputs > 1 else None
        # The number of pairs grows as the square of the width, and with it the overfitting.
        self.pair_weight = min(0.25, 15 / n_inputs)
        self.mean_size = nn.Buffer(torch.zeros(n_inputs))

    def forward(self, inputs: Tensor) -> Tensor:
        inputs = inputs[:, -self.MAX_LAGS :]
        filters = (self.shared_filter + 0.5 * self.own_filters)[-inputs.shape[1] :]
        filtered = (inputs * nn.functional.normalize(filters, dim=0)).sum(dim=1)
        size = filtered.abs()
        mean_size: Tensor = self.mean_size
        if self.training:
            mean_size = size.mean(dim=0)
            self.mean_size.lerp_(mean_size.detach().to(self.mean_size.dtype), 0.1)
        shapes = [torch.tanh(1.5 * filtered), 0.3 * filtered, 0.5 * (size - mean_size)]
        left, right = (filtered @ self.factors).unflatten(1, (2, self.n_heads, -1)).unbind(1)
        pairs = self.pair_weight * (left * right).sum(dim=2)
        if self.pair_mixing is not None:
            pairs = pairs @ self.pair_mixing
        return torch.cat(shapes, dim=1) @ self.curves + pairs
