"""Panels whose series share all, half or none of their inputs, and one unrecorded disturbance.

Ten series of 150 steps have eight inputs, of which two or three drive the target. In "regions"
half of the inputs are shared by all series and a quarter by every second one, the series start on
different dates, and each is scaled by itself. In "nearby" they start on different dates too, and
their inputs correlate by 0.94 without being equal. Selection is by decoys and the scan alone.
"""

from __future__ import annotations

import numpy as np

from lightning_mirror.simulate import autoregression, standardise, windows

from . import harness
from .scan_only import scan_only

N_SERIES, N_STEPS, N_INPUTS, LOOKBACK = 10, 150, 8, 6
# For each input, the number of different versions of it among the series.
CELLS = {
    "all": [1] * 8,
    "half": [1] * 4 + [N_SERIES] * 4,
    "none": [N_SERIES] * 8,
    "nearby": [N_SERIES] * 8,
    "regions": [1] * 4 + [2] * 2 + [N_SERIES] * 2,
}


def task(cell: str, seed: int) -> tuple[np.ndarray, ...]:
    """X, y, each row's series, and which inputs drive y."""
    rng = np.random.default_rng(seed)
    shocks = rng.standard_normal((N_STEPS, N_SERIES * N_INPUTS))
    versions = autoregression(shocks, 0.6).reshape(N_STEPS, N_SERIES, N_INPUTS)
    if cell == "nearby":
        versions = (
            0.25 * versions + autoregression(rng.standard_normal((N_STEPS, N_INPUTS)), 0.6)[:, None]
        )
    disturbance = autoregression(rng.standard_normal((N_STEPS, 1)), 0.6)[:, 0]
    drivers = rng.permutation(N_INPUTS)[: rng.integers(2, 4)]
    delays, signs = rng.integers(1, 4, len(drivers)), rng.choice([-1, 1], len(drivers))
    parts, targets = [], []
    for series in range(N_SERIES):
        inputs = versions[:, series % np.array(CELLS[cell]), np.arange(N_INPUTS)]
        X = windows(inputs, LOOKBACK)
        noise = 0.5 * (disturbance[LOOKBACK - 1 :] + rng.standard_normal(len(X)))
        y = np.tanh(X[:, -delays, drivers]) @ signs + noise
        first = rng.integers(N_STEPS // 3) if cell in ("regions", "nearby") else 0
        kept = inputs[first:]
        parts.append(windows(standardise(kept) if cell == "regions" else kept, LOOKBACK))
        targets.append(y[first:])
    labels = np.repeat(np.arange(N_SERIES), [len(part) for part in parts])
    truth = np.isin(np.arange(N_INPUTS), drivers)
    return np.concatenate(parts), np.concatenate(targets), labels, truth


def repetition(cell: str, seed: int) -> harness.Scores:
    X, y, series, truth = task(cell, seed)
    return {"scan": harness.score(scan_only(X, y, seed=seed, series=series).mask, truth)}


if __name__ == "__main__":
    harness.print_long(
        harness.run("panels", repetition, harness.arguments(__doc__, 40, list(CELLS)))
    )
