"""How often the linear path warns of curves, on everyday forecasts at q = 0.1.

A cell is SET/TARGET. A "curved" target is an everyday task, with each response in turn. A
"straight" one is linear in three of the same inputs, with each awkward noise in turn. "unwarned"
is the share of runs that select a null feature and give no such warning.
"""

from __future__ import annotations

import numpy as np
from scipy.signal import lfilter

from lightning_mirror import select_features
from lightning_mirror.simulate import autoregression, standardise, windows

from . import harness
from .everyday_tasks import RESPONSES, SETS, planted_task, real_inputs

NOISES = ("heavy-tailed", "scaled", "slow", "own past")
LOOKBACK = 24


def straight_task(name: str, noise: str, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rng, series = np.random.default_rng(seed), real_inputs(name).to_numpy()
    drivers = rng.choice(series.shape[1], 3, replace=False)
    signal = sum(rng.choice([-1, 1]) * np.roll(series[:, j], rng.integers(1, 13)) for j in drivers)
    errors = rng.standard_t(3 if noise == "heavy-tailed" else 6, len(series))
    if noise == "scaled":
        errors *= 0.2 + np.abs(np.roll(series[:, drivers[0]], 1))
    if noise == "slow":
        errors = autoregression(errors, 0.95)
    y = standardise(signal[:, None])[:, 0] + errors / errors.std()
    if noise == "own past":
        y = lfilter([1], [1, -0.8], y)
        series, drivers = np.column_stack([series, y]), np.append(drivers, series.shape[1])
    X = windows(series[LOOKBACK:-1], LOOKBACK)
    return X, y[2 * LOOKBACK :], np.isin(np.arange(series.shape[1]), drivers)


def repetition(cell: str, seed: int) -> harness.Scores:
    name, target = cell.split("/")
    if target == "curved":
        X, y, truth, _ = planted_task(name, RESPONSES[seed % len(RESPONSES)], seed)
    else:
        X, y, truth = straight_task(name, NOISES[seed % len(NOISES)], seed)
    selection = select_features(X, y, model="linear", holdout=False, seed=seed)
    # These designs are not screened, so the check for curves is the only one that can warn.
    is_warned = bool(selection.diagnostics.warnings)
    is_silent = (selection.mask & ~truth).any() and not is_warned
    figures = {"warned": float(is_warned), "unwarned": float(is_silent)}
    return {"default": harness.score(selection.mask, truth, **figures)}


if __name__ == "__main__":
    cells = [f"{name}/{target}" for target in ("curved", "straight") for name in SETS]
    options = harness.arguments(__doc__, 24, cells)
    harness.print_long(harness.run("linear_curves", repetition, options))
