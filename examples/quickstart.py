"""Which of twelve sensors help to forecast a river's level? The data is simulated."""

import logging

import lightning as L
import numpy as np
import torch
from torch import nn
from torch.utils.data import DataLoader, Subset, TensorDataset

from lightning_mirror import MirrorSelector
from lightning_mirror.simulate import autoregression, standardise, windows

LOOKBACK = 24
EARLIER, LATER = range(2400), range(2424, 2976)
DRIVERS = ("rain", "snowmelt", "sluice")
NAMES = [*DRIVERS, *(f"sensor_{number}" for number in range(1, 9)), "level"]


class Forecaster(L.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.lstm, self.head = nn.LSTM(len(NAMES), 32, batch_first=True), nn.Linear(32, 1)

    def forward(self, x):
        return self.head(self.lstm(x)[0][:, -1])[:, 0]

    def training_step(self, batch, batch_idx):
        return nn.functional.mse_loss(self(batch[0]), batch[1])

    def validation_step(self, batch, batch_idx):
        return self.training_step(batch, batch_idx)

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), lr=3e-3)


def river(n_steps: int = 3000) -> TensorDataset:
    """The sensors all move together. Three act on the level, after 9, 5 and 2 steps."""
    shocks = np.random.default_rng(0).standard_normal((n_steps, len(NAMES) + 1))
    series = autoregression(0.8 * shocks[:, 1:] + 0.6 * shocks[:, :1], 0.8)
    rain, snowmelt, sluice = (np.roll(series[:, j], delay) for j, delay in enumerate((9, 5, 2)))
    inflow = np.maximum(rain, 0) + 0.5 * np.tanh(snowmelt) - 0.4 * sluice
    series[:, -1] = autoregression(inflow + shocks[:, -1], 0.7)
    series = standardise(series).astype("float32")
    inputs, targets = windows(series[:-1], LOOKBACK), series[LOOKBACK:, -1]
    return TensorDataset(torch.tensor(inputs), torch.tensor(targets))


logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
L.seed_everything(0, verbose=False)
selector = MirrorSelector(fdr=0.1, feature_names=NAMES, filename=None, verbose=False)
trainer = L.Trainer(max_epochs=10, callbacks=[selector], devices=1, barebones=True)
train, val = (Subset(river(), rows) for rows in (EARLIER, LATER))
trainer.fit(Forecaster(), DataLoader(train, 64, shuffle=True), DataLoader(val, 64))

print(selector.selection)
print(f"\nThe level truly follows {', '.join(DRIVERS)} and its own past.")
