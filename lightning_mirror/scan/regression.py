"""Generalised least squares on blocks of columns that come and go. Rows are the last axis."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

# For a degree of freedom (Akaike 1974). With it, terms of any size score alike on noise.
AIC_PENALTY = 2.0
# Residuals beyond this many standard deviations are outliers, and fitting one earns little more.
OUTLIER = 3.0
# Relative to a column's size: well above the rounding of single precision.
RIDGE = 1e-4


def standardised(values: np.ndarray) -> np.ndarray:
    centred = values - values.mean(axis=-1, keepdims=True)
    variances = np.einsum("...n,...n->...", centred, centred) / values.shape[-1]
    return centred / (np.sqrt(variances)[..., None] + np.float32(1e-20))


def serial_inflation(autocorrelation: float) -> float:
    """The variance of an AR(1) series' mean, over that of as many independent values."""
    return (1 + autocorrelation) / (1 - autocorrelation)


@dataclass(frozen=True, eq=False)
class Whitening:
    """v_t -> sqrt(w_t) (v_t - rho v_(t-1)), centred (Cochrane and Orcutt 1949).

    Attributes:
        follows: marks the rows that come next after the row before them.
        times: numbers each row's time step from 0, in a panel whose series share them.
        roots: sqrt(w), for weights that average 1. None if all are equal.
    """

    follows: np.ndarray
    times: np.ndarray | None = None
    roots: np.ndarray | None = None
    rho: float = 0.0

    def weighted(self, weights: np.ndarray) -> Whitening:
        if np.ptp(weights) <= 1e-6 * weights.max():
            return self
        counts, roots = weights > 0, np.sqrt(weights / weights.mean()).astype(np.float32)
        return Whitening(self.follows & counts & np.roll(counts, 1), self.times, roots)

    @cached_property
    def design_effect(self) -> float:
        """The rows, over the number of equally weighted rows that tell as much (Kish 1965)."""
        return 1.0 if self.roots is None else float(np.mean(self.roots**4))

    @cached_property
    def _shares(self) -> np.ndarray:
        """Of each row in the mean. A row that follows none cannot be differenced."""
        shares = np.ones(len(self.follows), np.float32) if self.roots is None else self.roots**2
        shares = shares * self.follows if self.rho else shares
        return shares / shares.sum()

    def __call__(self, values: np.ndarray, in_place: bool = False) -> np.ndarray:
        if self.rho:
            carried = np.float32(self.rho) * values[..., :-1]
            white = values if in_place else values.copy()
            white[..., 1:] -= carried
            white -= (white @ self._shares)[..., None]
            white[..., np.flatnonzero(~self.follows)] = 0
        else:
            means = (values @ self._shares)[..., None]
            white = np.subtract(values, means, out=values if in_place else None)
        if self.roots is not None:
            white *= self.roots
        return white

    def adjoint(self, values: np.ndarray) -> np.ndarray:
        """What has the same products with plain columns as ``values`` has with whitened ones."""
        values = values if self.roots is None else values * self.roots
        if self.rho:
            values = values * self.follows
            values[..., :-1] -= np.float32(self.rho) * values[..., 1:]
        return values - values.sum(axis=-1, keepdims=True) * self._shares

    def autocorrelation(self, values: np.ndarray) -> float:
        """Of whitened values, at lag 1."""
        if self.roots is not None:
            values = values / np.maximum(self.roots, np.float32(1e-20))
        return _autocorrelation(values, self.follows)

    def cluster_inflation(self, effect: np.ndarray, residual: np.ndarray) -> float:
        """The variance of <effect, residual> with rows clustered by time, over that without.

        Liang and Zeger (1986), with an AR(1) allowance for the memory of the steps' totals.
        """
        if self.times is None:
            return 1.0
        products = effect * residual
        totals = np.bincount(self.times, products - products.mean())
        every = np.ones(len(totals), bool)
        memories = [_autocorrelation(np.bincount(self.times, v), every) for v in (effect, residual)]
        clustered = float(totals @ totals) * serial_inflation(memories[0] * memories[1])
        return max(1.0, clustered / (float(products @ products) + 1e-30))


def _autocorrelation(values: np.ndarray, follows: np.ndarray) -> float:
    products = float((values[1:] * follows[1:]) @ values[:-1])
    return min(max(products / (float(values @ values) + 1e-30), 0.0), 0.995)


class Fits(NamedTuple):
    """Of several candidate blocks, each fitted beside the same others."""

    blocks: np.ndarray
    coefficients: np.ndarray
    chi_squared: np.ndarray
    freedom: np.ndarray

    def scores(self, inflation: float = 1.0) -> np.ndarray:
        return self.chi_squared / inflation - AIC_PENALTY * self.freedom


class Regression:
    """Each block has an owner, and is kept whitened and orthonormal."""

    def __init__(self, target: np.ndarray, whitening: Whitening) -> None:
        self.whitening, self.target = whitening, whitening(target)
        self.columns = np.empty((0, len(target)), np.float32)
        self.gram = np.empty((0, 0))
        self.owners: list[object] = []
        self._whole: PartialFit | None = None

    def _kept_without(self, owners: Collection[object]) -> np.ndarray:
        return np.flatnonzero([owner not in owners for owner in self.owners])

    def remove(self, owner: object) -> None:
        kept, self._whole = self._kept_without([owner]), None
        if len(kept) < len(self.owners):
            self.columns, self.gram = self.columns[kept], self.gram[np.ix_(kept, kept)]
            self.owners = [self.owners[column] for column in kept]

    def put(self, owner: object, block: np.ndarray) -> None:
        self.remove(owner)
        white = self.whitening(block).astype(float)
        sizes, axes = np.linalg.eigh(white @ white.T)
        is_real = sizes > 1e-6 * max(sizes[-1], 1e-3)
        new = ((axes[:, is_real] / np.sqrt(sizes[is_real])).T @ white).astype(np.float32)
        cross = new @ self.columns.T
        self.gram = np.block([[self.gram, cross.T], [cross, np.eye(len(new))]])
        self.columns = np.vstack([self.columns, new])
        self.owners += [owner] * len(new)

    def without(self, owners: Collection[object] = ()) -> PartialFit:
        if owners:
            return PartialFit(self, self._kept_without(owners))
        self._whole = self._whole or PartialFit(self, self._kept_without(()))
        return self._whole


class PartialFit:
    """The fit of some of a regression's columns, beside which candidates are tried."""

    def __init__(self, regression: Regression, kept: np.ndarray) -> None:
        self.whitening, self.columns = regression.whitening, regression.columns[kept]
        gram = regression.gram[np.ix_(kept, kept)] + RIDGE * np.eye(len(kept))
        self.inverse_root = np.linalg.inv(np.linalg.cholesky(gram))
        self.residual = self.unexplained(regression.target)
        self.squares = float(self.residual @ self.residual) + 1e-9

    def unexplained(self, values: np.ndarray) -> np.ndarray:
        weights = values @ self.columns.T @ self.inverse_root.T @ self.inverse_root
        return values - weights.astype(np.float32) @ self.columns

    def fit(self, blocks: np.ndarray) -> Fits:
        """chi^2 = -n log(1 - partial R^2) for each of (candidates, columns, rows) blocks."""
        blocks = self.whitening(blocks)
        count, width, n_rows = blocks.shape
        flat = blocks.reshape(-1, n_rows)
        gram = (blocks @ blocks.transpose(0, 2, 1)).astype(float)
        shared = (flat @ self.columns.T @ self.inverse_root.T).reshape(count, width, -1)
        # With the ridge, a constant column costs no degree of freedom.
        ridge = RIDGE * np.einsum("cii->ci", gram) + 1e-7 * n_rows
        gram += ridge[:, None] * np.eye(width) - shared @ shared.transpose(0, 2, 1)
        inverse, products = np.linalg.inv(gram), (flat @ self.residual).reshape(count, width)
        coefficients = np.einsum("cij,cj->ci", inverse, products)
        explained = ((coefficients * products).sum(axis=1) / self.squares).clip(0, 1 - 1e-6)
        freedom = (width - np.einsum("cii,ci->c", inverse, ridge)).clip(0, width)
        spare = max(1, (n_rows - len(self.columns) - width) / self.whitening.design_effect)
        return Fits(blocks, coefficients.astype(np.float32), -spare * np.log1p(-explained), freedom)

    def inflation(self, fits: Fits, candidate: int) -> float:
        """The factor by which a candidate's chi-squared is overstated.

        It is above 1 where effect and residuals are both slow (Bartlett 1935), are both shared by
        the series of a panel, or are large in the same rows (White 1980); or where the effect does
        no more than fit a few outliers.
        """
        whitening = self.whitening
        effect = self.unexplained(fits.coefficients[candidate] @ fits.blocks[candidate])
        left = self.residual - effect
        serial = serial_inflation(
            whitening.autocorrelation(effect) * whitening.autocorrelation(left)
        )
        variance, products = float(left @ left) / len(left) + 1e-12, effect * left
        usual = float(effect @ effect) * variance * whitening.design_effect + 1e-30
        robust = _robust_squares(self.residual, variance) - _robust_squares(left, variance)
        by_outliers = float(fits.chi_squared[candidate]) / max(robust, 1.0)
        dependence = max(serial, whitening.cluster_inflation(effect, left))
        return dependence * max(1.0, float(products @ products) / usual, by_outliers)


def _robust_squares(residual: np.ndarray, variance: float) -> float:
    """The sum of squares in units of ``variance``, with outliers counted by their logarithm."""
    squares = np.square(residual, dtype=float) / variance
    far = squares[squares > OUTLIER**2]
    return float(squares.sum() - far.sum() + (OUTLIER * (OUTLIER + np.log(far / OUTLIER**2))).sum())
