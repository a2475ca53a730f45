"""A user's own plain model with the callback, at q = 0.1. A cell is TASK/TRAINING.

Tasks: the four kinds of recordings, with a two-layer CNN; the six learned forecasts, "everyday"
(planted drivers) and "undriven" (a slow target that owes nothing to the inputs), with a 32-unit
LSTM. "overfitted" is the undriven target under a wide network that learns it by heart, and
"stopped" takes that network's best epoch, as chosen on the same validation rows. The last fifth of
the rows validates. The suites "recordings" and "forecasts" name their kinds, and are also pooled.

"scan" and "model" are the powers of each kind of evidence alone, at its part of the level.
"""

from __future__ import annotations

import tempfile
import time

import lightning as L
import numpy as np
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from lightning_mirror import MirrorSelector
from lightning_mirror.core.randomness import private_randomness
from lightning_mirror.plugin.runs import quiet_lightning, quiet_trainer

from . import everyday_tasks, harness, learned_tasks
from .everyday_tasks import Task

SUITES = {"recordings": learned_tasks.RECORDINGS, "forecasts": learned_tasks.FORECASTS}
EVERYDAY = {"everyday": "mixed"} | dict.fromkeys(("undriven", "overfitted", "stopped"), "unrelated")


class Plain(L.LightningModule):
    def __init__(self, kind: str, n_steps: int, n_inputs: int, n_outputs: int) -> None:
        super().__init__()
        self.is_classifier, self.lstm = kind in learned_tasks.RECORDINGS, None
        if self.is_classifier:
            first, second = nn.Conv1d(n_inputs, 32, 7, padding=3), nn.Conv1d(32, 32, 5, padding=2)
            pool = nn.AdaptiveMaxPool1d(1), nn.Flatten()
            head = nn.Linear(32, max(2, n_outputs))
            self.net = nn.Sequential(first, nn.ReLU(), second, nn.ReLU(), *pool, head)
        elif kind in ("overfitted", "stopped"):
            hidden = nn.Linear(n_steps * n_inputs, 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU()
            self.net = nn.Sequential(nn.Flatten(), *hidden, nn.Linear(64, n_outputs))
        else:
            self.lstm, self.net = nn.LSTM(n_inputs, 32, batch_first=True), nn.Linear(32, n_outputs)

    def forward(self, inputs: Tensor) -> Tensor:
        return self.net(inputs.mT if self.lstm is None else self.lstm(inputs)[0][:, -1])

    def training_step(self, batch: list[Tensor], batch_idx: int) -> Tensor:
        if self.is_classifier:
            return nn.functional.cross_entropy(self(batch[0]), batch[1])
        return nn.functional.mse_loss(self(batch[0]), batch[1])

    def validation_step(self, batch: list[Tensor], batch_idx: int) -> None:
        self.log("val_loss", self.training_step(batch, batch_idx))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), 3e-3)


def make_task(kind: str, seed: int) -> Task:
    if kind in EVERYDAY:
        return everyday_tasks.make_task("any", EVERYDAY[kind], seed)
    return learned_tasks.make_task(kind, seed)


def fit(
    kind: str, task: Task, seed: int, callbacks: list[L.Callback]
) -> tuple[Plain, DataLoader, DataLoader]:
    """The trained model, and its training and validation loaders."""
    X, y = torch.tensor(task.X), torch.tensor(task.y)
    y = y.reshape(len(y), -1) if y.is_floating_point() else y
    cut, is_recording = len(y) * 4 // 5, kind in learned_tasks.RECORDINGS
    train = DataLoader(TensorDataset(X[:cut], y[:cut]), 64, shuffle=True)
    val = DataLoader(TensorDataset(X[cut:], y[cut:]), 64)
    with quiet_lightning(), private_randomness(seed), tempfile.TemporaryDirectory() as folder:
        model = Plain(kind, *X.shape[1:], y[0].numel())
        options = {"max_epochs": 30 if is_recording else 10 if model.lstm else 15}
        if kind == "stopped":
            callbacks = [*callbacks, ModelCheckpoint(folder, monitor="val_loss")]
            options |= {"enable_checkpointing": True, "limit_val_batches": 1.0}
        quiet_trainer(callbacks=callbacks, **options).fit(model, train, val)
    return model, train, val


def repetition(cell: str, seed: int) -> harness.Scores:
    (kind, training), start = cell.split("/"), time.time()
    task, weights = make_task(kind, seed), "best" if kind == "stopped" else "last"
    options = {"feature_names": task.names, "filename": None, "verbose": False, "seed": seed}
    fit(
        kind,
        task,
        seed,
        [selector := MirrorSelector(training=training, weights=weights, **options)],
    )
    selection = selector.selection
    figures = everyday_tasks.score(selection.mask, task)
    for evidence in ("scan", "model") if "power" in figures and training == "untouched" else ():
        is_found = [evidence in selection.found_by.get(name, ()) for name in task.names]
        figures[evidence] = everyday_tasks.score(np.array(is_found), task)["power"]
    if selection.diagnostics.skill is not None:
        figures["skill"] = selection.diagnostics.skill
    return {training: figures | {"seconds": time.time() - start}}


def with_suites(table: harness.Table) -> harness.Table:
    pooled: harness.Table = {}
    for (cell, training), figures in table.items():
        for suite in (suite for suite, kinds in SUITES.items() if cell.split("/")[0] in kinds):
            for figure, values in figures.items():
                pooled.setdefault((suite, training), {}).setdefault(figure, []).extend(values)
    return dict(table) | pooled


if __name__ == "__main__":
    options = harness.arguments(__doc__, 15, ["recordings/untouched", "recordings/mirrored"])
    options.cells = [
        f"{kind}/{training}"
        for task, training in (cell.split("/") for cell in options.cells)
        for kind in SUITES.get(task, [task])
    ]
    harness.print_long(with_suites(harness.run("learned", repetition, options)))
