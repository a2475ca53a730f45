"""Lag profiles: weights over the steps of a window, oldest first."""

from __future__ import annotations

from functools import cache

import numpy as np


def _exponential(n_steps: int, newest: int, memory: float) -> np.ndarray:
    ages = newest - np.arange(n_steps)
    return np.exp(-np.abs(ages) / memory) * (ages >= 0)


def _gaussian(n_steps: int, centre: float, width: float) -> np.ndarray:
    return np.exp(-0.5 * ((np.arange(n_steps) - centre) / width) ** 2)


def _geometric(first: float, ratio: float, limit: float) -> list[float]:
    return [value for power in range(24) if (value := first * ratio**power) < limit]


def _stacked(profiles: list[np.ndarray], n_steps: int) -> np.ndarray:
    weights = np.array(profiles, np.float32).reshape(-1, n_steps)
    weights[weights < 0.01] = 0
    return weights / weights.sum(axis=1, keepdims=True)


@cache
def broad_filters(n_steps: int) -> np.ndarray:
    """A few profiles that between them show any effect too spread out for one lag to show."""
    profiles = [
        _exponential(n_steps, n_steps - 1, memory) for memory in _geometric(2, 4, 1.5 * n_steps)
    ]
    if n_steps >= 12:
        count = int(np.log2(n_steps)) - 1
        centres = (np.arange(count) + 0.5) * n_steps / (count + 0.5)
        profiles += [_gaussian(n_steps, centre, 0.4 * n_steps / count) for centre in centres]
    return _stacked(profiles, n_steps)


def nearby_lags(n_steps: int, peak: int) -> np.ndarray:
    lags = np.unique(np.clip(peak + np.array([-4, -2, -1, 0, 1, 2, 4]), 0, n_steps - 1))
    return (lags[:, None] == np.arange(n_steps)).astype(np.float32)


def smooth_filters(n_steps: int, peak: int) -> np.ndarray:
    """Profiles that fade from the newest step, fade from ``peak``, or rise and fall about it."""
    newest = n_steps - 1
    profiles = [_exponential(n_steps, newest, memory) for memory in _geometric(1, 2, 1.5 * newest)]
    if peak < newest:
        profiles += [_gaussian(n_steps, peak, width) for width in _geometric(1, 3, n_steps / 3)]
        start = min(newest, peak + 1)
        profiles += [_exponential(n_steps, start, memory) for memory in _geometric(3, 3, peak)]
    return _stacked(profiles, n_steps)


def free_directions(n_columns: int, n_steps: int, peak: int, count: int) -> np.ndarray:
    """About ``count`` ways to change a filter, finest near its ``peak``, over all its columns."""
    column, step = divmod(peak, n_steps)
    size = n_columns * n_steps
    columns, steps = np.divmod(np.arange(size), n_steps)
    ranks = np.lexsort((np.abs(columns - column), np.abs(steps - step))).argsort()
    if size <= count or count < 8 or n_columns > 1:
        return (ranks == np.arange(min(size, count))[:, None]).astype(np.float32)
    distances = np.arcsinh((steps - step) / 6)
    pools = np.unique(np.rint(distances * (count - 1) / np.ptp(distances)), return_inverse=True)[1]
    return _stacked(list(pools == np.arange(pools.max() + 1)[:, None]), size)
