"""An ordinary Lightning script that gains feature selection from the three marked lines."""

import lightning as L
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from lightning_mirror import MirrorDataModule, MirrorSelector  # 1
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
    data = MirrorDataModule.wrap(sensors)  # 2
    trainer = L.Trainer(max_epochs=20, callbacks=[selector := MirrorSelector(fdr=0.1)])  # 3
    trainer.fit(Forecaster(), datamodule=data)
    print(selector.selection)
    print("The true sensors:", *(f"x{j}" for j in sensors.truth.nonzero()[0]))

    # The model above has seen decoys. The one to deploy is trained on real, selected inputs.
    selected = data.unmirrored(selector.selection)
    L.Trainer(max_epochs=10).fit(Forecaster(selected.n_features), datamodule=selected)
