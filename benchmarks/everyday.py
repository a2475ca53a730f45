"""Everyday forecasts with all defaults, at q = 0.1. A cell is SET/TASK/METHOD.

Tasks: "delay", "spread" and "pairs" plant drivers, and "mixed" takes those three in turn; so does
"long", with a lookback of 96 and a horizon of 24. "own-past" has no drivers; "unrelated" has a slow
target that owes nothing to the inputs; "real" is the set's own target, beside ten null columns.
The set "any" takes the six sets in turn, so 18 seeds of any/mixed meet every set and response.
Methods: "default" is select_features, and "lstm" is a plain LSTM through wrap. The suites planted,
own-past, unrelated, long and real name cells.

"power" counts drivers alone, and a calendar column among them as a miss, since it is a control and
cannot be selected. "tested power" leaves those out. For real targets "FDR" is the nulls' share.
"""

from __future__ import annotations

import time

import lightning as L
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from lightning_mirror import MirrorDataModule, MirrorSelector, Selection, select_features
from lightning_mirror.core.randomness import private_randomness
from lightning_mirror.plugin.runs import quiet_lightning, quiet_trainer

from . import everyday_tasks as tasks
from . import harness

METHODS = ("default", "lstm")
EPOCHS = 15
SUITES = {
    "planted": ["any/mixed"],
    "own-past": ["any/own-past"],
    "unrelated": ["any/unrelated"],
    "long": ["beijing/long", "air/long"],
    "real": ["bike/real", "beijing/real"],
}


class PlainLSTM(L.LightningModule):
    def __init__(self, n_inputs: int, n_outputs: int) -> None:
        super().__init__()
        self.lstm, self.head = nn.LSTM(n_inputs, 32, batch_first=True), nn.Linear(32, n_outputs)

    def forward(self, inputs: Tensor) -> Tensor:
        return self.head(self.lstm(inputs)[0][:, -1])

    def training_step(self, batch: list[Tensor], batch_idx: int) -> Tensor:
        return nn.functional.mse_loss(self(batch[0]), batch[1])

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=1e-3)


def through_wrap(task: tasks.Task, seed: int) -> Selection:
    X, y = torch.tensor(task.X), torch.tensor(task.y).reshape(len(task.y), -1)
    selector = MirrorSelector(filename=None, verbose=False)
    with quiet_lightning(), private_randomness(seed):
        loader = DataLoader(TensorDataset(X, y), batch_size=64, shuffle=True)
        data = MirrorDataModule.wrap(loader, feature_names=task.names, seed=seed)
        trainer = quiet_trainer(max_epochs=EPOCHS, callbacks=[selector])
        trainer.fit(PlainLSTM(X.shape[2], y.shape[1]), datamodule=data)
    return selector.selection


def repetition(cell: str, seed: int) -> harness.Scores:
    name, kind, method = cell.split("/")
    task, start = tasks.make_task(name, kind, seed), time.process_time()
    if method == "lstm":
        mask = through_wrap(task, seed).mask
    else:
        mask = select_features(task.X, task.y, feature_names=task.names, seed=seed).mask
    figures = tasks.score(mask, task, has_drivers=kind != "real")
    figures["seconds"] = time.process_time() - start
    labels = (*tasks.settled(name, kind, seed), "all") if kind == "mixed" else (f"{name}/{kind}",)
    return dict.fromkeys(labels, figures)


def pooled(table: harness.Table) -> harness.Table:
    """By label and method: the mixed tasks by set, by response and in all."""
    order = (*tasks.SETS, *tasks.RESPONSES, "all")
    keys = sorted(table, key=lambda key: order.index(key[1]) if key[1] in order else len(order))
    return {(label, cell.split("/")[2]): table[cell, label] for cell, label in keys}


def expand(word: str) -> list[str]:
    """A suite or SET/TASK stands for both methods, unless /METHOD follows."""
    stem, _, last = word.rpartition("/")
    stem, methods = (stem, (last,)) if last in METHODS else (word, METHODS)
    return [f"{cell}/{method}" for cell in SUITES.get(stem, [stem]) for method in methods]


if __name__ == "__main__":
    options = harness.arguments(__doc__, 90, ["planted"])
    options.cells = [cell for word in options.cells for cell in expand(word)]
    harness.print_long(pooled(harness.run("everyday", repetition, options)))
