"""What each part of the matched mirror buys, by the scan alone, on inputs that it is meant for.

"flags" are persistent 0/1 series under autocorrelated noise. "returns" share their volatility with
each other and with the noise. "rivers" are daily changes at Danube gauges, under such noise too.
"""

from __future__ import annotations

from contextlib import ExitStack
from typing import Any
from unittest.mock import patch

import numpy as np
import torch

from lightning_mirror.frozen.second_mirror import SecondMatchedMirror
from lightning_mirror.simulate import autoregression, standardise, windows

from . import harness
from .everyday_tasks import real_inputs
from .scan_only import scan_only

N_STEPS, LOOKBACK, N_INPUTS, N_DRIVERS = 600, 3, 12, 3
PATCHES: dict[str, dict[str, Any]] = {
    "with the tie handling of recipe 2": {"fit.Fit._part": SecondMatchedMirror._part},
    "no volatility": {"residuals.Volatility.__call__": lambda _, sizes: torch.ones_like(sizes)},
}
CELLS = {
    "flags": ("with the tie handling of recipe 2",),
    "returns": ("no volatility",),
    "rivers": ("no volatility", "no kernel"),
}


def task(cell: str, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rng = np.random.default_rng(seed)
    series = autoregression(rng.standard_normal((N_INPUTS, N_STEPS)), 0.6).T
    noise = rng.standard_normal((N_STEPS, 1))
    if cell == "flags":
        series = standardise(autoregression(series, 0.9)) > rng.uniform(0, 1, N_INPUTS)
        noise = autoregression(noise, 0.9) + noise
    elif cell == "returns":
        size = np.exp(0.7 * standardise(autoregression(rng.standard_normal((N_STEPS, 1)), 0.95)))
        series, noise = series * size, noise * size
    else:
        changes = np.diff(real_inputs("danube").to_numpy(), axis=0)
        first = rng.integers(len(changes) - N_STEPS)
        series = changes[first : first + N_STEPS, rng.permutation(changes.shape[1])[:N_INPUTS]]
        noise = noise * np.abs(series).mean(axis=1, keepdims=True)
    X = windows(standardise(series.astype(float)), LOOKBACK)
    truth = rng.permutation(N_INPUTS) < N_DRIVERS
    signal = np.tanh(X[:, -1, truth] + 0.5 * X[:, -2, truth]) @ rng.choice([-1, 1], N_DRIVERS)
    return X, signal / signal.std() + standardise(noise)[LOOKBACK - 1 :, 0], truth


def repetition(cell: str, seed: int) -> harness.Scores:
    X, y, truth = task(cell, seed)
    scores = {}
    for part in ("default", *CELLS[cell]):
        with ExitStack() as stack:
            for name, stand_in in PATCHES.get(part, {}).items():
                stack.enter_context(patch(f"lightning_mirror.mirrors.{name}", stand_in))
            found = scan_only(X, y, seed=seed, optimise_g=part != "no kernel")
        nulls = found.statistics[~truth]
        signs = {"nulls won": float(np.sum(nulls > 0)), "nulls lost": float(np.sum(nulls < 0))}
        scores[part] = harness.score(found.mask, truth, **signs)
    return scores


if __name__ == "__main__":
    options = harness.arguments(__doc__, 100, list(CELLS))
    harness.print_long(harness.run("decoy_parts", repetition, options))
