"""Ordinary networks with no mirrors, for the baselines and for refitting on selected features."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn

from lightning_mirror import SequenceModel
from lightning_mirror.simulate import standardise

EPOCHS = 20
BATCH_SIZE = 128
LEARNING_RATE = 5e-3
WEIGHT_DECAY = 0.5


def tensors(X: np.ndarray, y: np.ndarray) -> tuple[Tensor, Tensor]:
    return torch.tensor(standardise(X)).float(), torch.tensor(standardise(y[:, None])).float()


def network(width: int, backbone: str, seed: int) -> SequenceModel:
    return SequenceModel(width, backbone, shortcuts=False, seed=seed)


def train(
    model: nn.Module,
    X: Tensor,
    y: Tensor,
    seed: int,
    after_step: Callable[[], None] | None = None,
) -> nn.Module:
    optimiser = torch.optim.AdamW(
        model.parameters(), LEARNING_RATE, weight_decay=WEIGHT_DECAY, fused=True
    )
    generator = torch.Generator().manual_seed(seed)
    for _ in range(EPOCHS):
        for rows in torch.randperm(len(X), generator=generator).split(BATCH_SIZE):
            optimiser.zero_grad()
            nn.functional.mse_loss(model(X[rows]), y[rows]).backward()
            optimiser.step()
            if after_step is not None:
                with torch.no_grad():
                    after_step()
    return model.eval()
