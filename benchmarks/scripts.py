"""Scripts with awkward batches, each beside its tidy twin, at q = 0.1.

"ordered" and "shuffled" are windows of 30 slow series, 12 of them true; the second are shuffled,
with a fifth missing, as by train_test_split. "unpadded" and "padded" are sequences of 1 to 4
steps with a mean of 3, and 8 of 20 features true. In "embedded", a column of codes drives the
target with three numbers, and another is null; "embedded null" and "numeric null" are how often
that one and a null number are selected. Each has a plain recurrent model and the selector alone.
"""

from __future__ import annotations

from typing import Any

import lightning as L
import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from lightning_mirror import MirrorSelector, Selection
from lightning_mirror.core.randomness import private_randomness
from lightning_mirror.plugin.runs import quiet_lightning, quiet_trainer
from lightning_mirror.simulate import autoregression, standardise, windows

from . import harness

CELLS = ("ordered", "shuffled", "unpadded", "padded", "embedded")
N_LEVELS = 7


class Recurrent(L.LightningModule):
    def __init__(self, n_inputs: int) -> None:
        super().__init__()
        self.lstm, self.head = nn.LSTM(n_inputs, 32, batch_first=True), nn.Linear(32, 1)

    def forward(self, inputs: Tensor, lengths: Tensor | None = None) -> Tensor:
        last = -1 if lengths is None else lengths - 1
        return self.head(self.lstm(inputs)[0][torch.arange(len(inputs)), last])[:, 0]

    def training_step(self, batch: list[Tensor], batch_idx: int) -> Tensor:
        return nn.functional.mse_loss(self(*batch[:-1]), batch[-1])

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=3e-3)


class Embedded(Recurrent):
    """The last two columns are codes."""

    def __init__(self, n_inputs: int) -> None:
        super().__init__(n_inputs - 2 + 2 * 4)
        self.tables = nn.ModuleList(nn.Embedding(N_LEVELS, 4) for _ in range(2))

    def forward(self, inputs: Tensor) -> Tensor:
        levels = [table(inputs[..., n - 2].long()) for n, table in enumerate(self.tables)]
        return super().forward(torch.cat([inputs[..., :-2], *levels], dim=2))


def selection_of(kind: type[Recurrent], parts: list[Any], seed: int) -> Selection:
    tensors = [torch.tensor(part) for part in parts]
    rows = TensorDataset(*(t.float() if t.is_floating_point() else t for t in tensors))
    selector = MirrorSelector(filename=None, verbose=False, seed=seed)
    with quiet_lightning(), private_randomness(seed):
        trainer = quiet_trainer(max_epochs=12, callbacks=[selector])
        trainer.fit(kind(parts[0].shape[2]), DataLoader(rows, 64, shuffle=True))
    return selector.selection


def related(rng: np.random.Generator, n: int, p: int, memory: float) -> np.ndarray:
    shocks = 0.85 * rng.standard_normal((n, p)) + 0.5 * rng.standard_normal((n, 1))
    return autoregression(shocks, memory)


def slow_series(is_shuffled: bool, rng: np.random.Generator, seed: int) -> dict[str, float]:
    X, truth = windows(related(rng, 1507, 30, 0.95), 8), rng.permutation(30) < 12
    y = X[:, -1, truth] @ rng.choice([-0.5, 0.5], 12) + autoregression(rng.normal(size=1500), 0.9)
    rows = (rng.permutation(1500) if is_shuffled else np.arange(1500))[:1200]
    parts = [X[rows], standardise(y[:, None])[rows, 0]]
    return harness.score(selection_of(Recurrent, parts, seed), truth)


def sequences(is_padded: bool, rng: np.random.Generator, seed: int) -> dict[str, float]:
    X, lengths = 3 + rng.standard_normal((700, 4, 20)), rng.integers(1, 5, 700)
    truth = rng.permutation(20) < 8
    y = (X[np.arange(700), lengths - 1][:, truth] - 3).sum(axis=1) + 2 * rng.standard_normal(700)
    if is_padded:
        X[np.arange(4) >= lengths[:, None]] = 0
        parts = [X, lengths, y / y.std()]
    else:
        # The same last steps, with real ones before them in place of padding.
        steps = (np.arange(4) + lengths[:, None]) % 4
        parts = [X[np.arange(700)[:, None], steps], y / y.std()]
    return harness.score(selection_of(Recurrent, parts, seed), truth)


def codes(rng: np.random.Generator, seed: int) -> dict[str, float]:
    """Each code follows a driver, in no order of its levels, and so does each null number."""
    series = related(rng, 1507, 12, 0.8)
    cuts = np.quantile(series[:, -1], np.arange(1, N_LEVELS) / N_LEVELS)
    for column in (-2, -1):
        series[:, column] = rng.permutation(N_LEVELS)[np.digitize(series[:, column], cuts)]
    X, truth = windows(series, 8), np.isin(np.arange(12), [0, 1, 2, 10])
    effects = standardise(rng.standard_normal((N_LEVELS, 1)))[X[:, -2, 10].astype(int), 0]
    y = 0.5 * (X[:, -1, :3].sum(axis=1) + effects) + autoregression(rng.normal(size=1500), 0.5)
    selection = selection_of(Embedded, [X, y / y.std()], seed)
    shares = {"embedded driver": 10, "embedded null": 11, "numeric null": slice(3, 10)}
    found = {name: float(np.mean(selection.mask[where])) for name, where in shares.items()}
    return harness.score(selection, truth, **found)


def repetition(cell: str, seed: int) -> harness.Scores:
    rng = np.random.default_rng([seed, 12])
    if cell in ("ordered", "shuffled"):
        return {"lstm": slow_series(cell == "shuffled", rng, seed)}
    if cell in ("unpadded", "padded"):
        return {"lstm": sequences(cell == "padded", rng, seed)}
    return {"lstm": codes(rng, seed)}


if __name__ == "__main__":
    harness.print_long(harness.run("scripts", repetition, harness.arguments(__doc__, 30, CELLS)))
