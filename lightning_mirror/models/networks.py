"""The backbones of SequenceModel. Each maps (rows, time, features) to (rows, size)."""

from __future__ import annotations

import math

import torch
from torch import Tensor, nn

BACKBONES = ("gru", "lstm", "transformer", "mlp")
# Beside the shortcuts, which see every lag, a recurrent backbone reads a long window as its newest
# steps and this many means of the older ones. Its cost grows with the steps, and its memory hardly.
RECENT_STEPS = OLDER_MEANS = 16


def shortened(windows: Tensor) -> Tensor:
    """Means of stretches of the older steps, then the newest steps as they are."""
    n_older = windows.shape[1] - RECENT_STEPS
    if n_older <= OLDER_MEANS:
        return windows
    stretches = torch.arange(n_older, device=windows.device) * OLDER_MEANS // n_older
    is_in = stretches == torch.arange(OLDER_MEANS, device=windows.device)[:, None]
    means = (is_in / is_in.sum(dim=1, keepdim=True)).to(windows.dtype) @ windows[:, :n_older]
    return torch.cat([means.to(windows.dtype), windows[:, n_older:]], dim=1)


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
