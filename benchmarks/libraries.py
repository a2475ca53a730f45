"""The selector alone in four libraries, at q = 0.1. A cell is TRAINING/TASK.

Twenty correlated series with memory, of which four drive the target, whose noise has memory too.
"past": they act 1 to 3 steps later, and only their past is given. "known": they act at once, and
their future is given. "panel": as "past", in 20 series of unequal length and level.

The scan is the same in every library, so the models take turns, each on data of its own.
Run it in the environment of `make test-integrations`.
"""

from __future__ import annotations

import tempfile
import time
from contextlib import chdir

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from lightning_mirror import MirrorSelector

from . import harness
from .libraries_models import Job, fit

NAMES = [f"x{j}" for j in range(20)]
N_ROWS, N_DRIVERS, N_SERIES, BURN_IN = 1000, 4, 20, 30
MODELS = {
    "past": ["darts/tcn", "neuralforecast/nhits", "pytorch-forecasting/nhits", "darts/tide"],
    "known": ["darts/rnn", "neuralforecast/deepar", "pytorch-forecasting/deepar", "tabular/mlp"],
    "panel": ["darts/tide", "neuralforecast/nhits", "pytorch-forecasting/nhits", "darts/lstm"],
}
CELLS = [*(f"untouched/{task}" for task in MODELS), "mirrored/past"]


def memory(noise: np.ndarray, strength: float) -> np.ndarray:
    return lfilter([np.sqrt(1 - strength**2)], [1, -strength], noise, axis=0)


def planted(task: str, seed: int) -> tuple[pd.DataFrame, list[str]]:
    rng = np.random.default_rng([seed, list(MODELS).index(task)])
    drivers = rng.choice(len(NAMES), N_DRIVERS, replace=False)
    lags = np.zeros(N_DRIVERS, int) if task == "known" else rng.integers(1, 4, N_DRIVERS)
    slopes = 0.5 * rng.choice([-1, 1], N_DRIVERS)
    lengths = rng.integers(45, 76, N_SERIES) if task == "panel" else [N_ROWS]
    parts = []
    for number, length in enumerate(lengths):
        shocks = rng.normal(size=(length + BURN_IN, len(NAMES) + 2))
        X = memory(0.87 * shocks[:, 2:] + 0.5 * shocks[:, :1], 0.8)
        y = memory(shocks[:, 1], 0.5) + (rng.normal() if task == "panel" else 0)
        y += sum(s * np.roll(X[:, j], lag) for j, lag, s in zip(drivers, lags, slopes, strict=True))
        values = np.column_stack([X, y])[BURN_IN:].astype(np.float32)
        part = pd.DataFrame(values, columns=[*NAMES, "y"])
        parts.append(part.assign(series=str(number), time=np.arange(length)))
    return pd.concat(parts, ignore_index=True), [NAMES[j] for j in drivers]


def repetition(cell: str, seed: int) -> harness.Scores:
    training, task = cell.split("/")
    library, model = MODELS[task][seed % len(MODELS[task])].split("/")
    frame, drivers = planted(task, seed)
    past, known = ([], NAMES) if task == "known" else (NAMES, [])
    job = Job(frame, past, known, val_size=15 if task == "panel" else N_ROWS // 5, seed=seed)
    selector = MirrorSelector(training=training, filename=None, verbose=False, seed=seed)
    # The libraries write checkpoints and logs where they stand.
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        start = time.process_time()
        fit(library, model, job, [selector])
    selection, figures = selector.selection, {"CPU s": time.process_time() - start}
    if training == "untouched":
        by_model = ["model" in selection.found_by.get(name, ()) for name in drivers]
        figures["drivers that the model found"] = float(np.mean(by_model))
    truth = np.isin(selection.feature_names, drivers)
    return {training: harness.score(selection, truth, **figures)}


if __name__ == "__main__":
    table = harness.run("libraries", repetition, harness.arguments(__doc__, 16, CELLS))
    for (_, training), figures in list(table.items()):
        for name, values in figures.items() if training == "untouched" else ():
            table["pooled", training][name] += values
    harness.print_long(table)
