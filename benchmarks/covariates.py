"""The inputs on which responses are planted: real series, and awkward simulated ones."""

from __future__ import annotations

import os
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

from lightning_mirror.simulate import autoregression, standardise, windows

REAL = ("danube", "flood", "weather")
LOOKBACK = 3


def data_folder() -> Path:
    return Path(os.environ.get("BENCHMARK_DATA", "../shared/data"))


def real_series(name: str) -> pd.DataFrame:
    folder = data_folder()
    if name == "danube":
        return pd.read_csv(folder / "danube/discharge.csv.gz", index_col=0).diff().iloc[-2400:]
    if name == "flood":
        levels = pd.read_csv(folder / "flood/rivers_ts_flood.csv", index_col=0)
        return levels.interpolate(limit_direction="both").diff().iloc[1:]
    if name == "weather":
        table = pd.read_csv(folder / "weather/weather.csv.gz")
        return table.drop(columns=["DATE", "MONTH"]).iloc[:2400]
    if name == "air":
        table = pd.read_csv(folder / "untidy/AirQualityUCI.csv", sep=";", decimal=",")
        table = table.iloc[:, 2:15].drop(columns="NMHC(GT)").dropna()
        return table.mask(table == -200).ffill().iloc[-2400:]
    if name == "macro":
        table = pd.read_csv(folder / "untidy/fred_md.csv", index_col=0, skiprows=[1]).iloc[12:-2]
        table = table.dropna(axis=1)
        return table.apply(lambda s: np.log(s) if s.min() > 0 else s).diff().iloc[1:]
    raise ValueError(f"Unknown data set {name!r}.")


@cache
def real_windows(name: str) -> np.ndarray:
    return windows(standardise(real_series(name).to_numpy(dtype=float)), LOOKBACK)


def awkward_series(name: str, seed: int, n: int = 2402, p: int = 40) -> np.ndarray:
    """(steps, features), in which neighbouring features correlate by 0.8."""
    rng = np.random.default_rng([seed, 1])
    shocks = autoregression(rng.standard_normal((p, n)), 0.8).T
    if name == "gaussian":
        return autoregression(shocks, 0.5)
    if name == "twins":
        halves = autoregression(shocks, 0.5)
        return np.repeat(halves[:, ::2], 2, axis=1) + 0.1 * rng.standard_normal((n, p))
    if name == "unit-root":
        return autoregression(shocks, 0.99)
    if name == "random-walk":
        return shocks.cumsum(axis=0)
    if name == "seasonal":
        phases = 2 * np.pi * np.arange(n)[:, None]
        cycles = [(3, 50), (2, 365)]
        return shocks + sum(a * np.sin(phases / t + rng.uniform(0, 6, p)) for a, t in cycles)
    if name == "binary":
        return (autoregression(shocks, 0.5) > rng.uniform(0, 1.3, p)).astype(float)
    if name == "returns":
        own = autoregression(rng.standard_normal((n, p)), 0.95)
        market = autoregression(rng.standard_normal((n, 1)), 0.98)
        return shocks * np.exp(0.4 * own + 0.5 * market)
    raise ValueError(f"Unknown design {name!r}.")
