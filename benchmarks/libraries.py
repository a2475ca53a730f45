"""The selector alone in four libraries, at q = 0.1. A cell is LIBRARY/MODEL/TASK.

Twenty correlated series with memory, of which four drive the target, whose noise has memory too.
"past": they act 1 to 3 steps later, and only their past is given. "known": they act at once, and
their future is given. "panel": as "past", in 20 series of unequal length and level.

"bike" is hourly bike rentals, 6 hours ahead, with ten columns that are known to be null. It gives
the test error of refits on the kept, the real and all covariates; "FDR" is the nulls' share.

Run it in the environment of `make test-integrations`.
"""

from __future__ import annotations

import os
import tempfile
import time
from contextlib import chdir
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal import lfilter

from lightning_mirror import MirrorSelector, Selection

from . import harness
from .libraries_models import Job, fit

NAMES = [f"x{j}" for j in range(20)]
N_ROWS, N_DRIVERS, N_SERIES, BURN_IN = 1000, 4, 20, 30
# Training steps.
CELLS = {
    "darts/tide/past": 150,
    "darts/lstm/past": 150,
    "darts/tcn/past": 150,
    "darts/deepar/known": 150,
    "darts/tide/panel": 150,
    "neuralforecast/nhits/past": 150,
    "neuralforecast/lstm/past": 150,
    "neuralforecast/tft/past": 60,
    "neuralforecast/deepar/known": 150,
    "neuralforecast/nhits/panel": 150,
    "pytorch-forecasting/tft/past": 70,
    "pytorch-forecasting/nhits/past": 75,
    "pytorch-forecasting/deepar/known": 75,
    "pytorch-forecasting/nhits/panel": 75,
    "pytorch-tabular/mlp/known": 200,
}
BIKE_STEPS, BIKE_ROWS, BIKE_TEST_ROWS = 250, 2000, 500
WEATHER = ["temp", "atemp", "hum", "windspeed", "weathersit"]


def memory(noise: np.ndarray, strength: float) -> np.ndarray:
    return lfilter([np.sqrt(1 - strength**2)], [1, -strength], noise, axis=0)


def planted(task: str, seed: int) -> tuple[pd.DataFrame, list[str]]:
    rng = np.random.default_rng(seed)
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


def select(library: str, model: str, job: Job) -> tuple[Selection, float]:
    selector = MirrorSelector(filename=None, verbose=False, seed=job.seed)
    start = time.process_time()
    fit(library, model, job, [selector])
    return selector.selection, time.process_time() - start


def bike(library: str, model: str, seed: int, folder: Path) -> dict[str, float]:
    """On a stretch that the seed picks. The weather and the calendar are known in advance."""
    rng, table = np.random.default_rng(seed), pd.read_csv(folder / "bike" / "hour.csv.gz")
    n_rows = BIKE_ROWS + BIKE_TEST_ROWS
    table = table.iloc[(first := rng.integers(len(table) - n_rows)) : first + n_rows]
    angle = table["hr"] * np.pi / 12
    calendar = {"hour_sin": np.sin(angle), "hour_cos": np.cos(angle)}
    nulls = {f"null{j}": memory(rng.normal(size=n_rows), 0.9) for j in range(10)}
    frame = table[[*WEATHER, "workingday"]].assign(y=np.log(table["cnt"]), **calendar, **nulls)
    seen = frame.iloc[:BIKE_ROWS]
    frame = ((frame - seen.mean()) / seen.std()).astype(np.float32).reset_index(drop=True)
    frame = frame.assign(series="0", time=np.arange(n_rows))
    known = [*WEATHER, "workingday", *calendar, *nulls]
    job = Job(frame[:BIKE_ROWS], [], known, 24, 6, BIKE_STEPS, seed=seed)
    selection, seconds = select(library, model, job)
    kept = selection.transform(frame[known].assign(y=0)).columns.drop("y").tolist()
    test = frame[BIKE_ROWS - job.lookback :]
    actual = sliding_window_view(test["y"].to_numpy()[job.lookback :], job.horizon)

    def error(columns: list[str]) -> float:
        forecast = fit(library, model, replace(job, known=columns), [])
        return float(np.sqrt(np.mean((forecast(test) - actual) ** 2)))

    real = [name for name in known if name not in nulls]
    kept_error, real_error = error(kept), error(real)
    return {
        "FDR": sum(name in nulls for name in selection.names) / max(1, len(selection.names)),
        "kept": len(kept),
        **{name: float(name in kept) for name in real},
        "RMSE kept": kept_error,
        "RMSE real": real_error,
        "RMSE kept - real": kept_error - real_error,
        "RMSE real and null": error(known),
        "CPU s": seconds,
    }


def repetition(cell: str, seed: int) -> harness.Scores:
    library, model, task = cell.split("/")
    folder = Path(os.environ["BENCHMARK_DATA"]).resolve()
    # The libraries write checkpoints and logs where they stand.
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        if task == "bike":
            return {"selector": bike(library, model, seed, folder)}
        frame, drivers = planted(task, seed)
        past, known = ([], NAMES) if task == "known" else (NAMES, [])
        # A TFT's cost is by the call more than by the row.
        size = 128 if model == "tft" else 64
        job = Job(frame, past, known, steps=CELLS.get(cell, 150), batch_size=size, seed=seed)
        selection, seconds = select(library, model, job)
    truth = np.isin(selection.feature_names, drivers)
    figures = {"warned": float(bool(selection.diagnostics.warnings)), "CPU s": seconds}
    return {"selector": harness.score(selection, truth, **figures)}


if __name__ == "__main__":
    options = harness.arguments(__doc__, 15, list(CELLS))
    harness.print_long(harness.run("libraries", repetition, options))
