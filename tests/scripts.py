"""Users' modules, in several styles. None of them knows of the package."""

from collections import namedtuple

import lightning as L
import torch
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, TensorDataset

from .helpers import easy_problem

Pair = namedtuple("Pair", "future past")


def tensors(n=400, **options):
    X, y = easy_problem(n, **options)
    return torch.tensor(X, dtype=torch.float32), torch.tensor(y, dtype=torch.float32)


def loader(*parts, **options):
    return DataLoader(TensorDataset(*parts or tensors()), **{"batch_size": 25} | options)


class Base(L.LightningModule):
    def training_step(self, batch, batch_idx):
        return self.loss(batch)

    def validation_step(self, batch, batch_idx, dataloader_idx=0):
        self.log("val_loss", self.loss(batch), batch_size=1, sync_dist=True)

    def test_step(self, batch, batch_idx):
        self.log("test_loss", self.loss(batch), batch_size=1)

    def loss(self, batch):
        return F.mse_loss(self(batch[0]), batch[1])

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), lr=0.025)


class Lstm(Base):
    def __init__(self, width=12):
        super().__init__()
        self.save_hyperparameters()
        self.lstm, self.head = nn.LSTM(width, 16, batch_first=True), nn.Linear(16, 1)

    def forward(self, x):
        return self.head(self.lstm(x)[0][:, -1])[:, 0]

    def predict_step(self, batch, batch_idx):
        return self(batch[0])


class DictTransformer(Base):
    """Dict batches, a mask as an extra argument, a dict result and a scheduler."""

    def __init__(self):
        super().__init__()
        self.embed, self.head = nn.Linear(12, 16), nn.Linear(16, 1)
        self.layer = nn.TransformerEncoderLayer(16, 2, 16, 0.1, batch_first=True)

    def forward(self, series, padding):
        hidden = self.layer(self.embed(series), src_key_padding_mask=padding)
        return {"hidden": hidden, "prediction": self.head(hidden[:, -1])[:, 0]}

    def loss(self, batch):
        return F.mse_loss(self(batch["series"], batch["padding"])["prediction"], batch["target"])

    def configure_optimizers(self):
        optimizer = torch.optim.AdamW(self.parameters())
        steps = self.trainer.estimated_stepping_batches
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.02, total_steps=steps)
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]


class ConvClassifier(Base):
    """Channels first, BatchNorm, three classes."""

    def __init__(self):
        super().__init__()
        self.net = nn.Sequential(
            nn.Conv1d(12, 16, 3), nn.BatchNorm1d(16), nn.ReLU(), nn.Flatten(), nn.Linear(16, 3)
        )

    def forward(self, x):
        return self.net(x)

    def loss(self, batch):
        return F.cross_entropy(self(batch[0]), batch[1])


def class_tensors(n=800, seed=0):
    X, y = tensors(n, seed=seed)
    return X.mT.contiguous(), torch.bucketize(y, torch.tensor([-1.0, 1.0]))


class MultiStep(Base):
    """Named tuples with the input second, two steps ahead, and a tuple result."""

    def __init__(self):
        super().__init__()
        self.gru, self.head = nn.GRU(12, 16, batch_first=True), nn.Linear(16, 2)

    def forward(self, x):
        states, last = self.gru(x)
        return self.head(states[:, -1]), last

    def loss(self, batch):
        return F.l1_loss(self(batch.past)[0], batch.future)


class Data(L.LightningDataModule):
    def __init__(self, offset=0.0):
        super().__init__()
        self.save_hyperparameters()
        self.calls = []

    def prepare_data(self):
        self.calls.append("prepare_data")

    def setup(self, stage):
        self.calls.append(stage)
        X, y = tensors(600)
        self.parts = X + self.hparams.offset, y

    def teardown(self, stage):
        self.calls.append("teardown")

    def train_dataloader(self):
        return loader(*(part[:400] for part in self.parts), shuffle=True)

    def val_dataloader(self):
        return loader(*(part[400:500] for part in self.parts))

    def test_dataloader(self):
        return loader(*(part[500:] for part in self.parts))

    predict_dataloader = test_dataloader


class Flat(Base):
    """Linear in the whole window, and so the quickest to train."""

    def __init__(self, width=36):
        super().__init__()
        self.head = nn.Linear(width, 1)

    def forward(self, x):
        return self.head(x.flatten(1))[:, 0]


class Embedding(Base):
    """Three numbers, then two codes of five levels."""

    def __init__(self):
        super().__init__()
        self.head, self.table = nn.Linear(3, 1), nn.Embedding(10, 1)
        nn.init.normal_(self.table.weight, std=0.1)

    def forward(self, x):
        codes = x[:, -1, 3:]
        levels = self.table(codes[:, 0].long()) + self.table(5 + codes[:, 1].long())
        return (self.head(x[:, -1, :3]) + levels)[:, 0]


def coded_rows(n=400, seed=0):
    """x0 drives y, and so does the code x3, in no order of its levels."""
    generator = torch.Generator().manual_seed(seed)
    codes = torch.randint(5, (n, 2, 2), generator=generator)
    X = torch.cat([torch.randn(n, 2, 3, generator=generator), codes], dim=2)
    effects = torch.tensor([1.0, -1.0, 0.0, -1.0, 1.0])[codes[:, -1, 0]]
    return X, X[:, -1, 0] + effects + 0.3 * torch.randn(n, generator=generator)
