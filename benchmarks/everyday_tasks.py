"""Forecasting tasks as people bring them: real inputs, a few drivers, the target's own past.

The drivers, their delays and their curves are drawn afresh from each seed, so that a method
cannot be tuned to one shape.
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.interpolate import PchipInterpolator
from scipy.signal import lfilter

from lightning_mirror.selection.threshold import false_discovery_proportion
from lightning_mirror.simulate import standardise, windows

from .covariates import data_folder

SETS = ("jena", "beijing", "air", "bike", "weather", "danube")
RESPONSES = ("delay", "spread", "pairs")
CALENDAR = ("hour", "hr", "weekday")
OWN_PAST = "own past"
STEPS = 4000
# A column drives the target only if no other correlates with it by this much.
NEAR_DUPLICATE = 0.95
FEWEST_CANDIDATES = 6


class Task(NamedTuple):
    """``X`` is (rows, lookback, inputs). ``truth`` marks the inputs that ``y`` depends on."""

    X: np.ndarray
    y: np.ndarray
    truth: np.ndarray
    names: list[str]


def _read(name: str) -> pd.DataFrame:
    folder = data_folder()
    if name == "jena":
        table = pd.read_csv(folder / "jena/mpi_roof.csv.gz", encoding="cp1252", na_values=-9999)
        return table.iloc[::6, 1:]
    if name == "beijing":
        table = pd.read_csv(folder / "beijing/pollution.csv.gz")
        return table.loc[24:, ["hour", "pm2.5", "DEWP", "TEMP", "PRES", "Iws", "Is", "Ir"]]
    if name == "air":
        path = folder / "untidy/AirQualityUCI.csv"
        table = pd.read_csv(path, sep=";", decimal=",", na_values=-200)
        return table.loc[:, "CO(GT)":"AH"].drop(columns="NMHC(GT)")
    if name == "bike":
        return pd.read_csv(folder / "bike/hour.csv.gz").loc[6000:, "hr":"registered"]
    if name == "weather":
        return pd.read_csv(folder / "weather/weather.csv.gz").iloc[:, 2::6]
    if name == "danube":
        return pd.read_csv(folder / "danube/discharge.csv.gz", index_col=0).apply(np.log)
    raise ValueError(f"Unknown data set {name!r}.")


@cache
def real_inputs(name: str) -> pd.DataFrame:
    """The first 4,000 steps of a data set, filled and standardised, in levels."""
    table = _read(name).ffill().bfill().iloc[:STEPS].astype(float).reset_index(drop=True)
    table = table.loc[:, table.std() > 0]
    return (table - table.mean()) / table.std(ddof=0)


def planted_task(
    name: str,
    response: str,
    seed: int,
    *,
    lookback: int = 24,
    horizon: int = 1,
    n_drivers: int | None = None,
) -> Task:
    """One to five drivers, as much heavy-tailed noise as signal, and an AR(1) filter over both.

    A driver acts through a random curve, after one "delay", "spread" over many lags, or in
    "pairs" of delayed drivers that multiply. Effects wait for ``horizon`` steps, so that every
    step of the target depends on the window alone and the other inputs are exactly null.
    """
    rng, inputs = np.random.default_rng(seed), real_inputs(name)
    count = int(rng.integers(1, 6)) if n_drivers is None else n_drivers
    drivers = rng.choice(_distinct_columns(inputs), count, replace=False)
    effects = []
    for driver in drivers:
        weights = _lag_weights(response, lookback, horizon, rng)
        effects.append(_random_curve(_filtered(inputs.iloc[:, driver].to_numpy(), weights), rng))
    if response == "pairs":
        products = [np.tanh(effects[i - 1]) * np.tanh(effects[i]) for i in range(1, count, 2)]
        effects = [*map(_unit, products), *effects[2 * len(products) :]]
    shocks = _unit(rng.standard_t(6, len(inputs))) + (_unit(sum(effects)) if effects else 0)
    target = _unit(lfilter([1], [1, -rng.uniform(0.5, 0.95)], shocks))
    table = inputs.assign(**{OWN_PAST: target}).iloc[lookback:]
    truth = np.isin(np.arange(table.shape[1]), [*drivers, table.shape[1] - 1])
    return _forecast(table, target[lookback:], truth, lookback, horizon)


def unrelated_task(name: str, seed: int, lookback: int = 24) -> Task:
    """A slow target, AR(1) with a coefficient of 0.9 to 0.99, that owes nothing to the inputs."""
    rng, inputs = np.random.default_rng(seed), real_inputs(name)
    target = lfilter([1], [1, -rng.uniform(0.9, 0.99)], rng.standard_normal(len(inputs)))
    return _forecast(inputs, _unit(target), np.zeros(inputs.shape[1], bool), lookback, 1)


def real_task(name: str, seed: int, lookback: int = 24) -> Task:
    """Bike rentals or Beijing's PM2.5, beside ten columns of another place and time.

    Only those ten are known to be null, so ``truth`` marks all the others.
    """
    rng, inputs = np.random.default_rng(seed), real_inputs(name)
    if name == "bike":
        rentals = _read(name)[["casual", "registered"]].sum(axis=1).to_numpy(float)[:STEPS]
        inputs = inputs.drop(columns=["casual", "registered"]).assign(cnt=_unit(rentals))
    target = inputs["cnt" if name == "bike" else "pm2.5"].to_numpy()
    source = _read(("danube", "weather")[seed % 2]).ffill().bfill()
    length = min(len(inputs), len(source))
    first = rng.integers(len(source) - length + 1)
    nulls = source.iloc[first : first + length, rng.choice(source.shape[1], 10, replace=False)]
    table = inputs.iloc[:length].copy()
    table[[f"null {column}" for column in nulls]] = standardise(nulls.to_numpy(float))
    truth = np.arange(table.shape[1]) < inputs.shape[1]
    return _forecast(table, target[:length], truth, lookback, 1)


def settled(name: str, kind: str, seed: int) -> tuple[str, str]:
    """The set and the task that "any" and "mixed" stand for at this seed."""
    name = SETS[seed % len(SETS)] if name == "any" else name
    return name, RESPONSES[seed // len(SETS) % len(RESPONSES)] if kind == "mixed" else kind


def make_task(name: str, kind: str, seed: int) -> Task:
    name, kind = settled(name, kind, seed)
    if kind == "own-past":
        return planted_task(name, "delay", seed, n_drivers=0)
    if kind == "unrelated":
        return unrelated_task(name, seed)
    if kind == "real":
        return real_task(name, seed)
    if kind == "long":
        response = RESPONSES[seed % len(RESPONSES)]
        return planted_task(name, response, seed, lookback=96, horizon=24)
    return planted_task(name, kind, seed)


def score(mask: np.ndarray, task: Task, has_drivers: bool = True) -> dict[str, float]:
    is_own = np.array(task.names) == OWN_PAST
    drivers = task.truth & ~is_own & has_drivers
    shares = {
        "power": mask[drivers],
        "tested power": mask[drivers & ~np.isin(task.names, CALENDAR)],
        "own past": mask[is_own],
    }
    figures = {"FDR": false_discovery_proportion(mask, task.truth)}
    figures |= {figure: float(found.mean()) for figure, found in shares.items() if len(found)}
    return figures | {"selected": float(mask.sum()), "nonempty": float(mask.any())}


def _forecast(
    table: pd.DataFrame, target: np.ndarray, truth: np.ndarray, lookback: int, horizon: int
) -> Task:
    X = windows(table.to_numpy(np.float32)[:-horizon], lookback)
    y = windows(target[lookback:, None].astype(np.float32), horizon)[:, :, 0]
    return Task(X, y[:, 0] if horizon == 1 else y, truth, list(table.columns))


def _distinct_columns(inputs: pd.DataFrame) -> np.ndarray:
    correlations = np.abs(inputs.corr().to_numpy())
    nearest = np.sort(correlations, axis=1)[:, -2]
    is_among_fewest = nearest <= np.sort(nearest)[FEWEST_CANDIDATES - 1] + 1e-9
    return np.flatnonzero((nearest < NEAR_DUPLICATE) | is_among_fewest)


def _lag_weights(
    response: str, lookback: int, horizon: int, rng: np.random.Generator
) -> np.ndarray:
    """The weight of the value 0, 1, 2, ... steps before the target."""
    weights = np.zeros(lookback + 1)
    if response == "spread":
        ages = np.arange(lookback + 1 - horizon)
        weights[horizon:] = rng.uniform(0.5, 0.95) ** ages * rng.uniform(0.3, 1, len(ages))
    else:
        weights[horizon - 1 + rng.integers(1, lookback // 2 + 1)] = 1
    return weights


def _filtered(series: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Circular, so that a delayed series keeps exactly its own values."""
    return sum(weights[lag] * np.roll(series, lag) for lag in np.flatnonzero(weights))


def _random_curve(values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    knots = np.unique(np.quantile(values, [0, 0.1, 0.5, 0.9, 1]))
    return _unit(PchipInterpolator(knots, rng.standard_normal(len(knots)))(values))


def _unit(values: np.ndarray) -> np.ndarray:
    return (values - values.mean()) / values.std()
