"""Designs with a known truth: the paper's, and responses planted on any inputs.

Each returns a ``Simulation``, which unpacks as ``X, y, truth``.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy.signal import lfilter

from .core.arguments import check_choice
from .core.seeds import random_stream

NOISES = ("independent", "ar1", "scaled", "ar1_scaled")


class Simulation(NamedTuple):
    """``X`` is (rows, time, features), and ``truth`` marks the features that ``y`` depends on."""

    X: np.ndarray
    y: np.ndarray
    truth: np.ndarray


def factor_design(
    n: int = 2500,
    p: int = 300,
    m: int = 5,
    *,
    n_true: int = 15,
    signal: str = "weak",
    centred: bool = True,
    seed: int = 0,
) -> Simulation:
    """The paper's nonlinear design: ten logistic factors, and y = tanh(eta) + noise.

    ``signal`` is "weak" (noise of size 1) or "strong" (0.3). As printed, the features have
    non-zero means, so tanh often saturates; ``centred`` standardises them first. The
    standardised X is the same for every ``signal`` and ``centred``.
    """
    check_choice("signal", signal, ("weak", "strong"))
    rng = random_stream(seed, "factor design")
    raw = autoregression(rng.standard_normal((10, n + m)), 0.9).T
    factors = np.column_stack([np.ones(n + m - 1), 0.3 * raw[:-1] + 0.7 * raw[1:]])
    logistic = 1 / (1 + np.exp(factors @ rng.standard_normal((11, p))))
    series = rng.standard_normal(p) * logistic + rng.standard_normal((n + m - 1, p))
    X = windows(standardise(series) if centred else series, m)
    truth = _pick(p, n_true, rng)
    eta = lag_sums(X[:, :, truth], 0.9) @ rng.choice([-10.0, 10.0], n_true)
    noise = rng.standard_normal(n) * (1.0 if signal == "weak" else 0.3)
    return Simulation(X, np.tanh(eta) + noise, truth)


def linear_design(
    n: int = 2500,
    p: int = 300,
    m: int = 5,
    *,
    kind: str = "ar",
    within: float = 0.5,
    between: float = 0.2,
    n_true: int = 30,
    free_lags: bool = False,
    seed: int = 0,
) -> Simulation:
    """The paper's linear designs, with AR(1) noise of coefficient 0.5.

    "ar" takes lags of series whose autocorrelation is ``within``; "block" has independent rows
    with that correlation inside a group. Groups correlate by ``between * within``. In "ar" a
    feature has one amplitude that fades over the lags, unless ``free_lags``.
    """
    check_choice("kind", kind, ("ar", "block"))
    rng = random_stream(seed, "linear design")
    shared = between * within

    def normal(*shape: int) -> np.ndarray:
        return rng.standard_normal(shape)

    if kind == "ar":
        shocks = shared**0.5 * normal(n + m - 1, 1) + (1 - shared) ** 0.5 * normal(n + m - 1, p)
        X = windows(autoregression(shocks, within), m)
    else:
        X = shared**0.5 * normal(n, 1, 1) + (within - shared) ** 0.5 * normal(n, 1, p)
        X = X + (1 - within) ** 0.5 * normal(n, m, p)
    truth = _pick(p, n_true, rng)
    fading = np.linspace(1.0, 0.4, m)[::-1, None]
    shapes = normal(m, n_true) if free_lags or kind == "block" else fading * normal(n_true)
    coefficients = 20 * np.sqrt(np.log(max(n_true, 2)) / n) * shapes
    y = np.einsum("nmk,mk->n", X[:, :, truth], coefficients) + autoregression(normal(n), 0.5)
    return Simulation(X, y, truth)


def even_design(n: int = 2500, p: int = 60, m: int = 3, *, seed: int = 0) -> Simulation:
    """Six features act through |x| and six through products, so every mean slope is zero."""
    rng = random_stream(seed, "even design")
    X = windows(rng.standard_normal((n + m - 1, p)), m)
    truth = _pick(p, 12, rng)
    sums = lag_sums(X[:, :, truth], 0.6)
    eta = np.abs(sums[:, :6]).sum(axis=1) + (sums[:, 6::2] * sums[:, 7::2]).sum(axis=1)
    return Simulation(X, eta + 0.5 * eta.std() * rng.standard_normal(n), truth)


def plant(
    X: Any,
    *,
    n_true: int | None = None,
    response: str = "nonlinear",
    noise: str = "independent",
    candidates: Any = None,
    seed: int = 0,
) -> Simulation:
    """A response on the given inputs, as in the paper's river study.

    s_k is the 0.6^lag weighting of a standardised feature. Half of the true features enter as
    +-tanh(s_k), the rest as +-0.55 sin(s_k), plus 0.2 tanh(s_1 s_2 / 2); a "linear" response has
    s_k in place of both curves and no product. The noise has half the variance of the signal.
    It is "independent", "ar1" (coefficient 0.7), "scaled" by the size of the inputs, or
    "ar1_scaled". By default min(15, p // 3) features are true, out of ``candidates``.
    """
    check_choice("response", response, ("nonlinear", "linear"))
    check_choice("noise", noise, NOISES)
    rng = random_stream(seed, "planted")
    X = np.asarray(X)
    values = X if X.ndim == 3 else X[:, None]
    columns = np.arange(values.shape[2]) if candidates is None else np.asarray(candidates)
    n_true = max(1, min(15, len(columns) // 3)) if n_true is None else n_true
    chosen = rng.permutation(columns[_pick(len(columns), n_true, rng)])
    sums = lag_sums(standardise(values[:, :, chosen]), 0.6)
    is_strong = np.arange(n_true) < max(n_true // 2, 1)
    curves = sums if response == "linear" else np.where(is_strong, np.tanh(sums), np.sin(sums))
    eta = curves @ (np.where(is_strong, 1.0, 0.55) * rng.choice([-1, 1], n_true))
    if response == "nonlinear" and n_true > 1:
        eta += 0.2 * np.tanh(sums[:, 0] * sums[:, 1] / 2)
    errors = autoregression(rng.standard_normal(len(eta)), 0.7 if "ar1" in noise else 0.0)
    if "scaled" in noise:
        errors *= 0.2 + np.abs(standardise(values[:, -1])).mean(axis=1)
    y = eta + errors * eta.std() / (errors.std() * np.sqrt(2))
    return Simulation(X, y, np.isin(np.arange(values.shape[2]), chosen))


def windows(series: np.ndarray, m: int) -> np.ndarray:
    """(steps, features) as (steps - m + 1, m, features)."""
    return np.lib.stride_tricks.sliding_window_view(series, m, axis=0).transpose(0, 2, 1).copy()


def autoregression(shocks: np.ndarray, coefficient: float) -> np.ndarray:
    """A stationary AR(1) along the first axis, with the variance of its shocks."""
    scaled = shocks * np.sqrt(1 - coefficient**2)
    scaled[0] = shocks[0]
    return np.asarray(lfilter([1.0], [1.0, -coefficient], scaled, axis=0))


def lag_sums(X: np.ndarray, decay: float) -> np.ndarray:
    """Each window weighted by decay^lag, the weights scaled to unit norm."""
    weights = decay ** np.arange(X.shape[1])[::-1]
    return np.asarray(np.einsum("nmk,m->nk", X, weights / np.linalg.norm(weights)))


def standardise(values: np.ndarray) -> np.ndarray:
    """Each feature, which is the last axis, to mean 0 and variance 1."""
    axes = tuple(range(values.ndim - 1))
    spread = values.std(axis=axes)
    return np.asarray((values - values.mean(axis=axes)) / np.where(spread > 0, spread, 1))


def _pick(p: int, n_true: int, rng: np.random.Generator) -> np.ndarray:
    if not 0 <= n_true <= p:
        raise ValueError(f"Cannot make {n_true} of {p} features true.")
    return np.asarray(rng.permutation(p) < n_true)
