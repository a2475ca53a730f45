"""Effects that a network learns, and that no sum of curves of single lags describes.

Recordings are independent cases with a class each. Forecasts are overlapping windows of real
inputs, with a number to predict.
"""

from __future__ import annotations

import numpy as np

from lightning_mirror.simulate import autoregression, windows

from .everyday_tasks import SETS, Task, real_inputs

RECORDINGS = ("rhythm", "order", "phase", "gap")
FORECASTS = ("swing", "triple", "together", "bucket", "travel", "later")
NOISE = 0.6
BURN_IN = 20


def make_task(kind: str, seed: int, name: str = "any") -> Task:
    """A forecast's set "any" takes the six sets of real inputs in turn."""
    if kind in RECORDINGS:
        return recording_task(kind, seed)
    inputs = real_inputs(SETS[seed % len(SETS)] if name == "any" else name)
    return forecast_task(kind, seed, inputs.to_numpy(np.float32), list(inputs.columns))


def recording_task(
    kind: str, seed: int, n_cases: int = 1200, n_steps: int = 24, n_inputs: int = 20
) -> Task:
    """The class sets a pitch ("rhythm"), which of two inputs has its pulse first ("order"), whether
    two waves are in step ("phase"), or the distance between two pulses of one input ("gap")."""
    rng = np.random.default_rng([seed, 20])
    y, clock = rng.integers(2, size=n_cases), np.arange(n_steps)
    drivers = rng.permutation(n_inputs)[: 1 if kind == "gap" else 2]
    X = _background(rng, n_cases, n_steps, n_inputs)
    # An input that shared the drivers' background would help to remove it, and not be null.
    X[:, :, drivers] = _background(rng, n_cases, n_steps, len(drivers))
    phases = 2 * np.pi * rng.random((n_cases, 1, 2))
    onset = rng.integers(n_steps, size=n_cases)

    def pulse(delay: np.ndarray | int) -> np.ndarray:
        return 4 * np.exp(-0.5 * np.square(clock - (onset + delay)[:, None] % n_steps))

    if kind == "rhythm":
        added = 0.9 * np.sin(np.outer(1.5 - 0.4 * y, clock)[:, :, None] + phases)
    elif kind == "phase":
        wave = 1.2 * np.sin(1.3 * clock + phases[:, :, 0])
        added = np.dstack([wave, wave * (1 - 2 * y[:, None])])
    elif kind == "order":
        added = np.dstack([pulse(0), pulse(6 * y - 3)])
    elif kind == "gap":
        added = (pulse(0) - pulse(6 - 3 * y))[:, :, None]
    else:
        raise ValueError(f"Unknown kind of recording {kind!r}.")
    X[:, :, drivers] += added
    names = [f"x{j}" for j in range(n_inputs)]
    return Task(X.astype(np.float32), y, np.isin(np.arange(n_inputs), drivers), names)


def forecast_task(
    kind: str, seed: int, series: np.ndarray, names: list[str], lookback: int = 24
) -> Task:
    """``series`` is (steps, inputs), standardised. Any input may be a driver."""
    rng, X = np.random.default_rng([seed, 21]), windows(series, lookback)
    count = {"swing": 1, "triple": 3, "later": 3}.get(kind, 2)
    drivers = rng.permutation(X.shape[2])[:count]
    signal = _response(kind, X[:, :, drivers].transpose(2, 1, 0).astype(float))
    y = signal + NOISE * rng.standard_normal(signal.shape)
    y = (y - y.mean(axis=0)) / y.std(axis=0)
    return Task(X, y.astype(np.float32), np.isin(np.arange(X.shape[2]), drivers), names)


def _response(kind: str, x: np.ndarray) -> np.ndarray:
    """``x`` is (drivers, time, rows)."""
    changes = np.diff(x, axis=1)
    if kind == "later":  # Of six outputs, the first, third and last have a driver each.
        outputs = np.zeros((x.shape[2], 6))
        outputs[:, [0, 2, 5]] = np.tanh(x[:, -2].T)
        return outputs
    if kind == "swing":  # The size of the latest changes.
        signal = np.abs(changes[0, -7:]).sum(axis=0)
    elif kind == "triple":
        signal = np.prod([np.tanh(x[k, -1 - k]) for k in range(3)], axis=0)
    elif kind == "together":  # How far two inputs have lately moved the same way.
        signal = np.tanh(changes[:, -9:].prod(axis=0)).sum(axis=0)
    elif kind == "travel":  # The second input sets the delay of the first.
        signal = np.select([x[1, -1] < -0.5, x[1, -1] < 0.5], [x[0, -1], x[0, -4]], x[0, -7])
    elif kind == "bucket":  # The overflow of a store that one input fills and another drains.
        level = np.zeros(x.shape[2])
        for inflow, kept in zip(x[0].clip(min=0), 0.9 - 0.1 * np.tanh(x[1]), strict=True):
            level = kept * level.clip(max=2) + inflow
        signal = (level - 2).clip(min=0)
    else:
        raise ValueError(f"Unknown kind of forecast {kind!r}.")
    return (signal - signal.mean()) / (signal.std() + 1e-12)


def _background(rng: np.random.Generator, n_cases: int, n_steps: int, width: int) -> np.ndarray:
    """(cases, time, width): AR(1) at 0.5, with a correlation of 0.36 between inputs."""
    shocks = rng.standard_normal((BURN_IN + n_steps, n_cases, width + 1))
    mixed = (0.8 * shocks[:, :, 1:] + 0.6 * shocks[:, :, :1]).reshape(len(shocks), -1)
    steps = autoregression(mixed, 0.5)[BURN_IN:]
    return steps.reshape(n_steps, n_cases, width).transpose(1, 0, 2).copy()
