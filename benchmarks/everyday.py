"""Everyday forecasts with all defaults, at q = 0.1. A cell is SET/TASK/METHOD.

Tasks: "delay", "spread" and "pairs" plant drivers; "long" takes those three in turn with a lookback
of 96 and a horizon of 24; "own-past" has no drivers; "unrelated" has a slow target that owes
nothing to the inputs; "real" is the set's own target, beside ten columns known to be null.
The set "any" takes the six sets in turn, and "any/mixed" all 18 planted tasks. Methods:
"default" is select_features, and "lstm" is a plain LSTM through wrap. The suites planted, own-past,
unrelated, long and real name several cells.

"power" counts drivers alone, and a calendar column among them as a miss, since it is a control and
cannot be selected. "tested power" leaves those out. For real targets "FDR" is the nulls' share.
"""

from __future__ import annotations

import time
from collections import defaultdict

import lightning as L
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from lightning_mirror import MirrorDataModule, MirrorSelector, Selection, select_features
from lightning_mirror.attribution.task import private_randomness
from lightning_mirror.plugin.runs import quiet_lightning, quiet_trainer

from . import everyday_tasks as tasks
from . import harness

METHODS = ("default", "lstm")
EPOCHS = 15
SUITES = {
    "planted": [f"{name}/{response}" for name in tasks.SETS for response in tasks.RESPONSES],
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
    return {method: figures | {"seconds": time.process_time() - start}}


def pooled(table: harness.Table) -> harness.Table:
    """The planted cells by set, by response and in all; the other cells as they are."""
    result: harness.Table = defaultdict(lambda: defaultdict(list))
    for part in (0, 1, 2):
        for (cell, method), entry in table.items():
            name, kind, _ = cell.split("/")
            labels = (name, kind, "all") if kind in tasks.RESPONSES else ("", "", f"{name}/{kind}")
            for figure, values in entry.items() if labels[part] else ():
                result[labels[part], method][figure] += values
    return result


def expand(word: str) -> list[str]:
    """A suite or SET/TASK stands for both methods, unless /METHOD follows."""
    stem, _, last = word.rpartition("/")
    stem, methods = (stem, (last,)) if last in METHODS else (word, METHODS)
    return [f"{cell}/{method}" for cell in SUITES.get(stem, [stem]) for method in methods]


if __name__ == "__main__":
    options = harness.arguments(__doc__, 10, ["planted"])
    options.cells = [cell for word in options.cells for cell in expand(word)]
    harness.print_long(pooled(harness.run("everyday", repetition, options)))
