"""An ordinary Lightning script that gains feature selection from one callback."""

import lightning as L
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from lightning_mirror import MirrorSelector
from lightning_mirror.simulate import factor_design


class Forecaster(L.LightningModule):
    def __init__(self, n_inputs: int = 60, hidden: int = 32) -> None:
        super().__init__()
        self.save_hyperparameters()
        self.lstm = nn.LSTM(n_inputs, hidden, batch_first=True)
        self.head = nn.Linear(hidden, 1)

    def forward(self, x):
        return self.head(self.lstm(x)[0][:, -1]).squeeze(-1)

    def training_step(self, batch, batch_idx):
        x, y = batch
        return nn.functional.mse_loss(self(x), y)

    def validation_step(self, batch, batch_idx):
        x, y = batch
        self.log("val_loss", nn.functional.mse_loss(self(x), y), prog_bar=True, sync_dist=True)

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), lr=1e-3)


class Sensors(L.LightningDataModule):
    def __init__(self, n_sensors: int = 60, seed: int = 0) -> None:
        super().__init__()
        X, y, self.truth = factor_design(p=n_sensors, seed=seed)
        self.rows = torch.tensor(X, dtype=torch.float32), torch.tensor(y, dtype=torch.float32)

    def train_dataloader(self):
        return DataLoader(TensorDataset(*(t[:2250] for t in self.rows)), 64, shuffle=True)

    def val_dataloader(self):
        return DataLoader(TensorDataset(*(t[2255:] for t in self.rows)), 256)


if __name__ == "__main__":
    L.seed_everything(0)
    sensors = Sensors()
    selector = MirrorSelector(fdr=0.1)
    L.Trainer(max_epochs=10, callbacks=[selector]).fit(Forecaster(), datamodule=sensors)
    print(selector.selection)
    print("The true sensors:", *(f"x{j}" for j in sensors.truth.nonzero()[0]))

    # The model above is ready to use. This smaller one reads only the selected inputs.
    inputs = selector.selection.transform(sensors.rows[0])
    sensors.rows = inputs, sensors.rows[1]
    L.Trainer(max_epochs=10).fit(Forecaster(inputs.shape[2]), datamodule=sensors)
