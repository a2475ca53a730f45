"""What the selector adds to a plain 32-unit LSTM's ten epochs. A cell is ROWS/LOOKBACK/INPUTS.

Both fits run in fresh processes, one after the other, with subnormal numbers flushed to zero.
Seconds are processor time, from the Trainer's call to the selection; GB is the peak's growth.
"""

from __future__ import annotations

import multiprocessing
import resource
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from lightning_mirror import MirrorSelector
from lightning_mirror.core.progress import progress
from lightning_mirror.core.randomness import private_randomness
from lightning_mirror.plugin.runs import quiet_lightning, quiet_trainer
from lightning_mirror.simulate import autoregression, standardise

from . import harness
from .everyday import PlainLSTM

CELLS = ("5000/24/20", "8000/96/21", "8000/336/7")


class Slices(Dataset[tuple[Tensor, Tensor]]):
    """Three of the series drive the last, a few steps later."""

    def __init__(self, n_rows: int, lookback: int, n_inputs: int, seed: int) -> None:
        rng = np.random.default_rng([seed, 13])
        shocks = rng.standard_normal((n_rows + lookback, n_inputs))
        series = autoregression(0.85 * shocks + 0.5 * shocks[:, :1], 0.8)
        drive = sum(np.tanh(np.roll(series[:, j], 3 * j)) for j in (1, 2, 3))
        series[:, -1] = autoregression(drive + shocks[:, -1], 0.7)
        self.series, self.lookback = torch.tensor(standardise(series)).float(), lookback

    def __len__(self) -> int:
        return len(self.series) - self.lookback

    def __getitem__(self, row: int) -> tuple[Tensor, Tensor]:
        end = row + self.lookback
        return self.series[row:end], self.series[end, -1:]


def fit(cell: str, seed: int, is_selecting: bool, max_steps: int = -1) -> tuple[float, float]:
    torch.set_flush_denormal(True)
    rows = Slices(*map(int, cell.split("/")), seed)
    callbacks = [MirrorSelector(filename=None, verbose=False, seed=seed)] * is_selecting
    with quiet_lightning(), private_randomness(seed), progress(False):
        model = PlainLSTM(rows.series.shape[1], 1)
        harness.warm_up()
        trainer = quiet_trainer(max_epochs=10, max_steps=max_steps, callbacks=callbacks)
        start = time.process_time()
        trainer.fit(model, DataLoader(rows, 64, shuffle=True))
    return time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024e-9


def repetition(cell: str, seed: int) -> harness.Scores:
    results = []
    for is_selecting in (False, True):
        with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
            results.append(pool.submit(fit, cell, seed, is_selecting).result())
    (plain, plain_peak), (seconds, peak) = results
    figures = {"plain seconds": plain, "seconds": seconds, "ratio": seconds / plain}
    return {"selector": figures | {"more GB": peak - plain_peak}}


if __name__ == "__main__":
    harness.print_long(harness.run("cost", repetition, harness.arguments(__doc__, 2, CELLS)))
