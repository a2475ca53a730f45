"""A loss over every position of the window, as in Darts' TCNModel. A cell is RULES/LOSS/DECOYS.

A causal network in a plain script, on 24 series of which 12 act one step later, at q = 0.1.
RULES is "0.1" for that release's method, or "now". LOSS is at "every" position or the "last".
DECOYS are the "usual" ones, or "stitched" so that overlapping windows agree on them exactly.

"null +" and "null -" count the null features whose real copy, or a decoy, came out ahead.
"lean" is the share of the nulls' total size that the first kind has: 1 / (1 + decoys) by chance.
"""

from __future__ import annotations

import lightning as L
import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.utils.data import DataLoader, TensorDataset

from lightning_mirror import MirrorDataModule, MirrorSelector
from lightning_mirror.batches.reading import Reading
from lightning_mirror.core.randomness import private_randomness
from lightning_mirror.engine.run import Run
from lightning_mirror.frozen.recipes import FIRST
from lightning_mirror.plugin.runs import quiet_lightning, quiet_trainer

from . import harness
from .libraries import memory

N_ROWS, N_FEATURES, N_STEPS, EPOCHS = 1300, 24, 8, 20
CELLS = ["0.1/every/usual", "0.1/every/stitched", "0.1/last/usual", "now/every/usual"]


class Block(nn.Module):
    def __init__(self, n_inputs: int, n_outputs: int, dilation: int) -> None:
        super().__init__()
        padding = nn.ConstantPad1d((2 * dilation, 0), 0)
        first, second = (
            nn.Conv1d(*ends, 3, 1, 0, dilation) for ends in ((n_inputs, 16), (16, n_outputs))
        )
        last = nn.ReLU() if n_outputs > 1 else nn.Identity()
        self.path = nn.Sequential(padding, first, nn.ReLU(), padding, second, last)
        self.skip = nn.Conv1d(n_inputs, n_outputs, 1)

    def forward(self, inputs: Tensor) -> Tensor:
        return self.path(inputs) + self.skip(inputs)


class Causal(L.LightningModule):
    def __init__(self, n_scored: int) -> None:
        super().__init__()
        self.n_scored = n_scored
        self.blocks = nn.Sequential(Block(N_FEATURES + 1, 16, 1), Block(16, 1, 2))

    def forward(self, inputs: Tensor, past: Tensor) -> Tensor:
        return self.blocks(torch.cat([inputs, past], dim=2).mT)[:, 0, -self.n_scored :]

    def training_step(self, batch: list[Tensor], batch_idx: int) -> Tensor:
        return functional.mse_loss(self(*batch[:2]), batch[2])

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=3e-3)


def stitch(run: Run) -> None:
    """Cut every window's decoys from one series, that of the windows' middle steps."""
    copies, middle = run.copies(torch.arange(len(run.design))).flip(0), N_STEPS // 2
    steps = [
        copies[0, :, :middle],
        copies[:, :, middle].transpose(0, 1),
        copies[-1, :, middle + 1 :],
    ]
    stitched = torch.cat(steps, dim=1).unfold(1, N_STEPS, 1).permute(1, 0, 3, 2).flip(0)
    run.copies = lambda rows, *_: stitched[rows]


def repetition(cell: str, seed: int) -> harness.Scores:
    rules, loss, decoys = cell.split("/")
    rng, n_scored = np.random.default_rng(seed), N_STEPS if loss == "every" else 1
    shocks = rng.normal(size=(N_ROWS, N_FEATURES + 2))
    X = memory(0.87 * shocks[:, 2:] + 0.5 * shocks[:, :1], 0.8)
    slopes = rng.permutation(np.resize([0.5, -0.5, 0, 0], N_FEATURES))
    y = np.roll(X, 1, axis=0) @ slopes + memory(shocks[:, 1], 0.5)
    # Newest first, as in Darts.
    windows = torch.tensor(np.c_[X, y / y.std()]).float().unfold(0, N_STEPS + 1, 1).mT.flip(0)
    rows = TensorDataset(*windows[:, :-1].split(N_FEATURES, dim=2), windows[:, -n_scored:, -1])
    selector = MirrorSelector(
        filename=None, verbose=False, forward=lambda net, batch: net(*batch[:2])
    )
    with quiet_lightning(), private_randomness(seed):
        loader, is_old = DataLoader(rows, batch_size=64, shuffle=True), rules == "0.1"
        data = MirrorDataModule.wrap(loader, n_decoys=1 if is_old else "auto", seed=seed)
        if is_old:
            data.mirroring.source.read_as(Reading(FIRST))
        if decoys == "stitched":
            stitch(data.mirroring.run)
        quiet_trainer(max_epochs=EPOCHS, callbacks=[selector]).fit(
            Causal(n_scored), datamodule=data
        )
    selection, truth = selector.selection, slopes != 0
    nulls = selection.statistics[:N_FEATURES][~truth]
    figures = {"null +": float((nulls > 0).sum()), "null -": float((nulls < 0).sum())}
    if nulls.any():
        figures["lean"] = float(nulls.clip(min=0).sum() / np.abs(nulls).sum())
    return {"selector": harness.score(selection.mask[:N_FEATURES], truth, **figures)}


if __name__ == "__main__":
    options = harness.arguments(__doc__, 10, CELLS)
    harness.print_long(harness.run("libraries_positions", repetition, options))
