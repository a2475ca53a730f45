"""Removing the correlation of the noise: from a given covariance, or a fitted autoregression."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, signal

from .regression import Regression

MAX_ORDER = 8
# The residual degrees of freedom that each lag needs, so that a short series gets a low order.
ROWS_PER_LAG = 20
# Partial autocorrelations stay inside this, which keeps the process stationary.
MAX_PARTIAL = 0.995
# This many simulated values fix an autocorrelation to about 0.004. On short data the real
# residuals are the noisier part, so the number of simulated series is capped.
SIMULATED_VALUES = 60_000
MAX_SIMULATED_SERIES = 64
BURN_IN = 200
MAX_CORRECTIONS = 12

Whitener = Callable[[np.ndarray], np.ndarray]
"""Takes the noise's correlation out of (rows, k) values."""


@dataclass(frozen=True)
class Autoregression:
    """A stationary process, given by its partial autocorrelations."""

    partials: np.ndarray

    @classmethod
    def from_correlations(cls, correlations: np.ndarray) -> Autoregression:
        """Durbin-Levinson on the autocorrelations at lags 1, 2, ..., kept stationary."""
        partials, coefficients, variance = [], np.empty(0), 1.0
        for lag, correlation in enumerate(correlations):
            partial = (correlation - coefficients @ correlations[:lag][::-1]) / variance
            partials.append(np.clip(partial, -MAX_PARTIAL, MAX_PARTIAL))
            coefficients = _extended(coefficients, partials[-1])
            variance *= 1 - partials[-1] ** 2
        return cls(np.array(partials))

    def predictors(self) -> list[tuple[np.ndarray, float]]:
        """For 0, 1, ... past values: the coefficients, and the size of the error left."""
        steps = [(np.empty(0), 1.0)]
        for partial in self.partials:
            coefficients, spread = steps[-1]
            steps.append((_extended(coefficients, partial), spread * np.sqrt(1 - partial**2)))
        return steps

    def whiten(self, values: np.ndarray, series: np.ndarray) -> np.ndarray:
        """The exact Prais-Winsten transform of (rows, k), started afresh in each series."""
        predictors = self.predictors()
        coefficients, spread = predictors[-1]
        white = np.empty_like(values, order="F")
        taps = np.append(1.0, -coefficients) / spread
        for column in range(values.shape[1]):
            white[:, column] = np.convolve(values[:, column], taps)[: len(values)]
        position = np.arange(len(series)) - np.searchsorted(series, series)
        for n_past, (coefficients, spread) in enumerate(predictors[:-1]):
            rows = np.flatnonzero(position == n_past)
            past = sum(c * values[rows - lag] for lag, c in enumerate(coefficients, 1))
            white[rows] = (values[rows] - past) / spread
        return white

    def colour(self, shocks: np.ndarray) -> np.ndarray:
        coefficients = self.predictors()[-1][0]
        return np.asarray(signal.lfilter([1.0], np.append(1.0, -coefficients), shocks, axis=0))


def _extended(coefficients: np.ndarray, partial: float) -> np.ndarray:
    return np.append(coefficients - partial * coefficients[::-1], partial)


def fit_autoregression(
    regression: Regression, series: np.ndarray, rng: np.random.Generator
) -> Autoregression:
    """The noise's autoregression, corrected for what the regression has taken out of it.

    With many columns, residuals are far less autocorrelated than the noise. So simulated noise
    is put through the same regression, and its process is adjusted until its residuals are as
    autocorrelated as the real ones. The order is the last lag that is clearly needed.
    """
    n_rows = len(series)
    affordable = regression.degrees_of_freedom // ROWS_PER_LAG
    most = int(min(MAX_ORDER, np.bincount(series).max() - 1, affordable))
    if most < 1 or not regression.residuals.any():
        return Autoregression(np.empty(0))
    observed = _autocorrelations(regression.residuals[:, None], series, most)
    n_simulated = int(np.clip(SIMULATED_VALUES // n_rows, 1, MAX_SIMULATED_SERIES))
    shocks = rng.standard_normal((n_rows + BURN_IN, n_simulated))
    kept = regression.degrees_of_freedom / n_rows
    sampling_error = np.sqrt(np.log(n_rows) / regression.degrees_of_freedom)

    def simulated(partials: np.ndarray) -> np.ndarray:
        noise = Autoregression(partials).colour(shocks)[BURN_IN:]
        return _autocorrelations(regression.residualise(noise), series, most)

    def gap(partials: np.ndarray) -> np.ndarray:
        real, fake = (Autoregression.from_correlations(c) for c in (observed, simulated(partials)))
        return np.asarray(np.arctanh(real.partials) - np.arctanh(fake.partials))

    partials = np.empty(0)
    gaps = gap(partials)
    while (needed := np.flatnonzero(np.abs(gaps[len(partials) :]) > sampling_error)).size:
        partials = np.append(partials, np.zeros(needed[0] + 1))
        for _ in range(MAX_CORRECTIONS):
            # The residuals show only part of a change in the noise, so the step is enlarged.
            # The floor and a power below 1 keep it from overshooting.
            step = gaps[: len(partials)] / max(kept, 0.4) ** 0.75
            partials = np.tanh(np.arctanh(partials) + step).clip(-MAX_PARTIAL, MAX_PARTIAL)
            gaps = gap(partials)
            if np.abs(gaps[: len(partials)]).max() < sampling_error / 10:
                break
    return Autoregression(partials)


def _autocorrelations(values: np.ndarray, series: np.ndarray, n_lags: int) -> np.ndarray:
    """At lags 1..n_lags within the series, pooled over the columns of (rows, k)."""
    means = [np.mean(values**2)]
    for lag in range(1, n_lags + 1):
        products = np.einsum("ij,ij->i", values[lag:], values[:-lag]) / values.shape[1]
        means.append(products[series[lag:] == series[:-lag]].mean())
    return np.asarray(np.array(means[1:]) / means[0])


def checked_covariance(covariance: Any, n_rows: int) -> np.ndarray:
    """The noise's covariance, (rows, rows), or its variances, (rows,)."""
    matrix = np.asarray(covariance, dtype=float)
    if matrix.shape not in ((n_rows,), (n_rows, n_rows)):
        raise ValueError(
            f"covariance must be ({n_rows}, {n_rows}), or ({n_rows},) variances, one a row; "
            f"got {matrix.shape}."
        )
    if not np.isfinite(matrix).all() or not np.allclose(matrix, matrix.T):
        raise ValueError("covariance must be finite and symmetric.")
    return matrix


def covariance_whitener(covariance: np.ndarray) -> Whitener:
    """The map from values to L^-1 values, where covariance = L L'."""
    if covariance.ndim == 1 and covariance.min() > 0:
        return lambda values: values / np.sqrt(covariance)[:, None]
    try:
        factor = linalg.cholesky(covariance, lower=True)
    except ValueError:  # LinAlgError is one too.
        raise ValueError("covariance must be positive definite.") from None
    return lambda values: linalg.solve_triangular(factor, values, lower=True)
