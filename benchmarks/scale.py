"""Processor time and peak memory of the default run, each in a fresh process. A cell is N/P/M.

The design is the centred factor design. From 100,000 rows up it is a frame of autocorrelated
series, 15 of which drive the target, and is never unfolded into windows. N/P/M/K has K decoys,
and "sliced" is select() for a plain LSTM on 500,000 windows of 96 steps of 20 inputs, which a
Dataset cuts from one series.
"""

from __future__ import annotations

import multiprocessing
import resource
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd

from lightning_mirror import MirrorDataModule, Selection
from lightning_mirror.plugin.runs import fit_and_select
from lightning_mirror.simulate import autoregression, factor_design

from . import cost, harness

LONG = 100_000


def long_series(n: int, p: int, seed: int) -> tuple[pd.DataFrame, np.ndarray]:
    """The target is the last column."""
    rng = np.random.default_rng([seed, 5])
    series = autoregression(rng.standard_normal((n, p)) + rng.standard_normal((n, 1)), 0.7)
    series[1:, -1] = np.tanh(series[:-1, :15]) @ rng.choice([-1, 1], 15)
    series[:, -1] += 3 * rng.standard_normal(n)
    return pd.DataFrame(series).add_prefix("s"), np.arange(p) < 15


def measure(cell: str, seed: int) -> dict[str, float]:
    n, p, m, *decoys = map(int, cell.split("/"))
    options = {"seed": seed, "n_decoys": decoys[0] if decoys else "auto"}
    if n >= LONG:
        frame, truth = long_series(n, p, seed)
    else:
        X, y, truth = factor_design(n, p, m, seed=seed)

    def select() -> Selection:
        if n < LONG:
            return fit_and_select(MirrorDataModule(X, y, **options), "gru")
        data = MirrorDataModule.from_series(frame, target=f"s{p - 1}", lookback=m, **options)
        return fit_and_select(data, "gru")

    harness.warm_up()
    start, selection = time.process_time(), select()
    seconds = time.process_time() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    return harness.score(selection.mask, truth, seconds=seconds, GB=peak)


def repetition(cell: str, seed: int) -> harness.Scores:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
        if cell == "sliced":
            _, seconds, growth = fresh.submit(
                cost.measure, [500_000, 96, 20], seed, "trained"
            ).result()
            return {"selector": {"seconds": seconds, "GB": growth}}
        return {"default": fresh.submit(measure, cell, seed).result()}


if __name__ == "__main__":
    cells = ["2500/300/5", "25000/300/5", "2500/300/5/2", "2500/300/5/20", "2500/4000/5"]
    cells += ["1000000/50/24", "sliced"]
    harness.print_long(harness.run("scale", repetition, harness.arguments(__doc__, 1, cells)))
