"""From hourly bike rentals to a selection, its lags and a smaller refit. See docs/tutorial.md.

PATH is hour.csv of the UCI Bike Sharing data set (Fanaee-T and Gama 2013); it may be gzipped.
"""

import argparse
import logging
from pathlib import Path

import lightning as L
import pandas as pd
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from lightning_mirror import MirrorSelector

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("path", metavar="PATH", type=Path)
parser.add_argument("--epochs", type=int, default=15)
parser.add_argument("--hours", type=int, default=6000, help="how many of the last hours to use")
parser.add_argument("--seed", type=int, default=0)
parser.add_argument("--pictures", type=Path, default=Path(), help="the folder for the charts")
options = parser.parse_args()
logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)

names = ["cnt", "hr", "weekday", "holiday", "weathersit", "temp", "hum", "windspeed"]
table = pd.read_csv(options.path)[names].tail(options.hours).astype("float32")
# The weather of the first hours on record, which cannot have moved these rentals.
earlier = pd.read_csv(options.path)[names[4:]].head(len(table)).add_prefix("old_")
table = table.assign(**{name: column.to_numpy("float32") for name, column in earlier.items()})

n_train, n_known = int(0.7 * len(table)), int(0.85 * len(table))
mean, spread = table[:n_train].mean(), table[:n_train].std()
series = torch.tensor(((table - mean) / spread).to_numpy("float32"))
X, y = series[:-1].unfold(0, 24, 1).mT, series[24:, 0]
train, val, test = slice(n_train - 24), slice(n_train, n_known - 24), slice(n_known, None)


class Forecaster(L.LightningModule):
    def __init__(self, n_inputs):
        super().__init__()
        self.lstm, self.head = nn.LSTM(n_inputs, 32, batch_first=True), nn.Linear(32, 1)

    def forward(self, x):
        return self.head(self.lstm(x)[0][:, -1])[:, 0]

    def training_step(self, batch, batch_idx):
        return nn.functional.mse_loss(self(batch[0]), batch[1])

    def validation_step(self, batch, batch_idx):
        return self.training_step(batch, batch_idx)

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), lr=5e-3)


def fit(inputs, callbacks=()):
    L.seed_everything(options.seed, verbose=False)
    model = Forecaster(inputs.shape[2])
    training = DataLoader(TensorDataset(inputs[train], y[train]), batch_size=64, shuffle=True)
    validation = DataLoader(TensorDataset(inputs[val], y[val]), batch_size=64)
    trainer = L.Trainer(max_epochs=options.epochs, callbacks=list(callbacks), barebones=True)
    trainer.fit(model, training, validation)
    return model


selector = MirrorSelector(fdr=0.1, feature_names=list(table), verbose=False, filename=None)
model = fit(X, [selector])
selection = selector.selection
print(selection)

for kind in ("impact", "lags"):
    selection.plot(kind).savefig(options.pictures / f"tutorial_{kind}.png", dpi=80)


def show_error(label, forecast):
    print(f"{label}: off by {(forecast - y[test]).abs().mean() * spread['cnt']:.1f} bikes")


show_error("your model", model(X[test]).detach())
show_error("repeating the last hour", X[test, -1, 0])

print(selection.lags)

fewer = selection.transform(X)
show_error(f"a refit on {fewer.shape[2]} of {X.shape[2]} inputs", fit(fewer)(fewer[test]).detach())
