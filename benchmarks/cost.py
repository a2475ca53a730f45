"""What the selector adds to a plain 32-unit LSTM's ten epochs. A cell is ROWS/LOOKBACK/INPUTS.

The last fifth of the rows validates. Each fit runs in a process of its own, on one thread, with
subnormal numbers flushed to zero; the machine must have a second core to spare. "wall" and
"processor" are ratios to the plain fit of the same run, and count the selector's own process, as
does "more GB", which is what the two peaks grow by. "trained" is select() on the fitted model, on
one core. Add /untouched, /mirrored or /trained to a cell for that alone.
"""

from __future__ import annotations

import multiprocessing
import os
import resource
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, Subset

from lightning_mirror import MirrorSelector
from lightning_mirror.core.progress import progress
from lightning_mirror.core.randomness import private_randomness
from lightning_mirror.plugin.runs import quiet_lightning, quiet_trainer
from lightning_mirror.simulate import autoregression, standardise

from . import harness
from .learned import Plain

CELLS = ("5000/24/20", "10000/96/21", "10000/336/7")
WAYS = ("untouched", "mirrored")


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


def peak(of: int) -> float:
    return resource.getrusage(of).ru_maxrss * 1024e-9


def measure(size: list[int], seed: int, way: str | None) -> np.ndarray:
    """Seconds on the clock, processor seconds, and the growth in GB."""
    torch.set_flush_denormal(True)
    rows = Slices(*size, seed)
    cut = len(rows) * 4 // 5
    train = DataLoader(Subset(rows, range(cut)), 64, shuffle=True)
    val = DataLoader(Subset(rows, range(cut, len(rows))), 64)
    selector = MirrorSelector(
        training=way if way in WAYS else "auto", filename=None, verbose=False, seed=seed
    )
    with quiet_lightning(), private_randomness(seed), progress(False):
        model = Plain("everyday", size[1], size[2], 1)
        options = {"callbacks": [selector] * (way in WAYS), "limit_val_batches": 1.0}
        trainer = quiet_trainer(max_epochs=10, max_steps=250 if way == "trained" else -1, **options)
        if way == "trained":
            trainer.fit(model, train)
        start, used, size_before = (
            time.perf_counter(),
            sum(os.times()[:4]),
            peak(resource.RUSAGE_SELF),
        )
        if way == "trained":
            selector.select(model, train, val)
        else:
            trainer.fit(model, train, val)
    peaks = peak(resource.RUSAGE_SELF), peak(resource.RUSAGE_CHILDREN)
    growth = sum(max(0, one - size_before) for one in peaks)
    return np.array([time.perf_counter() - start, sum(os.times()[:4]) - used, growth])


def repetition(cell: str, seed: int) -> harness.Scores:
    parts = cell.split("/")
    harness.warm_up()

    def apart(way: str | None) -> np.ndarray:
        with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
            return pool.submit(measure, list(map(int, parts[:3])), seed, way).result()

    if parts[3:] == ["trained"]:
        _, seconds, growth = apart("trained")
        return {"trained": {"seconds": seconds, "more GB": growth}}
    plain, scores = apart(None), {}
    for way in parts[3:] or WAYS:
        found = apart(way)
        ratios = {"wall": found[0] / plain[0], "processor": found[1] / plain[1]}
        scores[way] = {"plain seconds": plain[0], **ratios, "more GB": found[2] - plain[2]}
    return scores


if __name__ == "__main__":
    harness.print_long(harness.run("cost", repetition, harness.arguments(__doc__, 2, CELLS)))
