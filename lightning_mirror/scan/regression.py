"""Least squares on blocks of columns that come and go, with rows that may be whitened."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .tuning import AIC_PENALTY, OUTLIER

# Relative to a column's size: well above the rounding of single precision.
RIDGE = 1e-4


@dataclass(frozen=True, eq=False)
class Whitening:
    """Takes ``memory`` times the row before from each row. Rows are always the last axis.

    ``roots`` are the square roots of the rows' weights, which average 1; None if all are equal.
    """

    follows: np.ndarray
    memory: float = 0.0
    roots: np.ndarray | None = None

    @classmethod
    def weighted(cls, follows: np.ndarray, weights: np.ndarray) -> Whitening:
        if np.ptp(weights) <= 1e-6 * weights.max():
            return cls(follows)
        counts, roots = weights > 0, np.sqrt(weights / weights.mean()).astype(np.float32)
        return cls(follows & counts & np.roll(counts, 1), 0.0, roots)

    @property
    def design_effect(self) -> float:
        """Kish's: the number of rows, over the number of equal rows that would tell as much."""
        return 1.0 if self.roots is None else float(np.mean(self.roots**4))

    def whiten(self, values: np.ndarray) -> np.ndarray:
        if self.memory:
            before, values = values[..., :-1], values.copy()
            values[..., 1:] -= np.float32(self.memory) * before
            values[..., ~self.follows] = values[..., self.follows].mean(axis=-1, keepdims=True)
        shares = np.full(values.shape[-1], 1 / values.shape[-1], np.float32)
        if self.roots is None:
            return values - (values @ shares)[..., None]
        return (values - (values @ (shares * self.roots**2))[..., None]) * self.roots

    def adjoint(self, values: np.ndarray) -> np.ndarray:
        """What has the same products with plain columns as ``values`` has with whitened ones."""
        values = values if self.roots is None else values * self.roots
        if not self.memory:
            return values
        values = values * self.follows
        values[..., :-1] -= np.float32(self.memory) * values[..., 1:]
        return values

    def autocorrelation(self, values: np.ndarray) -> float:
        if self.roots is not None:
            values = values / np.maximum(self.roots, np.float32(1e-20))
        products = float((values[1:] * self.follows[1:]) @ values[:-1])
        return float(np.clip(products / (float(values @ values) + 1e-30), 0, 0.995))


class Fits(NamedTuple):
    """Of several candidate blocks, each fitted beside the same others."""

    blocks: np.ndarray
    coefficients: np.ndarray
    chi_squared: np.ndarray
    freedom: np.ndarray

    def scores(self, inflation: float = 1.0) -> np.ndarray:
        return self.chi_squared / inflation - AIC_PENALTY * self.freedom


class Regression:
    def __init__(self, target: np.ndarray, rows: Whitening) -> None:
        self.rows, self.target = rows, rows.whiten(target)
        self.columns = np.empty((0, len(target)), np.float32)
        self.gram = np.empty((0, 0))
        self.owners: list[object] = []

    def kept_without(self, owners: Collection[object]) -> np.ndarray:
        return np.flatnonzero([owner not in owners for owner in self.owners])

    def remove(self, owner: object) -> None:
        kept = self.kept_without([owner])
        if len(kept) < len(self.owners):
            self.columns, self.gram = self.columns[kept], self.gram[np.ix_(kept, kept)]
            self.owners = [self.owners[column] for column in kept]

    def put(self, owner: object, block: np.ndarray) -> None:
        self.remove(owner)
        white = self.rows.whiten(block).astype(float)
        sizes, axes = np.linalg.eigh(white @ white.T)
        is_real = sizes > 1e-6 * max(sizes[-1], 1e-3)
        new = ((axes[:, is_real] / np.sqrt(sizes[is_real])).T @ white).astype(np.float32)
        cross = new @ self.columns.T
        self.gram = np.block([[self.gram, cross.T], [cross, np.eye(len(new))]])
        self.columns = np.vstack([self.columns, new])
        self.owners += [owner] * len(new)

    def without(self, owners: Collection[object] = ()) -> PartialFit:
        return PartialFit(self, self.kept_without(owners))


class PartialFit:
    """The fit of some of a regression's columns, beside which candidates are tried."""

    def __init__(self, regression: Regression, kept: np.ndarray) -> None:
        self.rows, self.columns = regression.rows, regression.columns[kept]
        gram = regression.gram[np.ix_(kept, kept)] + RIDGE * np.eye(len(kept))
        self.inverse_root = np.linalg.inv(np.linalg.cholesky(gram))
        self.residual = self.unexplained(regression.target)
        self.squares = float(self.residual @ self.residual) + 1e-9

    def unexplained(self, values: np.ndarray) -> np.ndarray:
        weights = values @ self.columns.T @ self.inverse_root.T @ self.inverse_root
        return values - weights.astype(np.float32) @ self.columns

    def fit(self, blocks: np.ndarray) -> Fits:
        """``blocks`` is (candidates, columns, rows). Columns that are constant cost nothing."""
        blocks = self.rows.whiten(blocks)
        count, width, n_rows = blocks.shape
        flat = blocks.reshape(-1, n_rows)
        gram = (blocks @ blocks.transpose(0, 2, 1)).astype(float)
        shared = (flat @ self.columns.T @ self.inverse_root.T).reshape(count, width, -1)
        ridge = RIDGE * np.einsum("cii->ci", gram) + 1e-7 * n_rows
        gram += ridge[:, None] * np.eye(width) - shared @ shared.transpose(0, 2, 1)
        inverse, products = np.linalg.inv(gram), (flat @ self.residual).reshape(count, width)
        coefficients = np.einsum("cij,cj->ci", inverse, products)
        explained = np.clip((coefficients * products).sum(axis=1) / self.squares, 0, 1 - 1e-6)
        freedom = np.clip(width - np.einsum("cii,ci->c", inverse, ridge), 0, width)
        spare = max(1, (n_rows - len(self.columns) - width) / self.rows.design_effect)
        return Fits(blocks, coefficients.astype(np.float32), -spare * np.log1p(-explained), freedom)

    def inflation(self, fits: Fits, candidate: int) -> float:
        """The factor by which a candidate's score is overstated.

        It is above 1 where effect and residuals are both slow, where they are large in the
        same rows, or where the effect does no more than fit a few outliers.
        """
        effect = self.unexplained(fits.coefficients[candidate] @ fits.blocks[candidate])
        left = self.residual - effect
        both = self.rows.autocorrelation(effect) * self.rows.autocorrelation(left)
        apart = float(effect @ effect) * float(left @ left) / len(left) + 1e-30
        together = float(np.square(effect) @ np.square(left))
        variance = float(left @ left) / len(left) + 1e-12
        robust = _robust_squares(self.residual, variance) - _robust_squares(left, variance)
        by_outliers = float(fits.chi_squared[candidate]) / max(robust, 1.0)
        return (
            (1 + both)
            / (1 - both)
            * max(1.0, together / apart / self.rows.design_effect, by_outliers)
        )


def _robust_squares(residual: np.ndarray, variance: float) -> float:
    """The sum of squares in units of ``variance``, with outliers counted by their logarithm."""
    squares = np.square(residual, dtype=float) / variance
    far = squares[squares > OUTLIER**2]
    return float(squares.sum() - far.sum() + (OUTLIER * (OUTLIER + np.log(far / OUTLIER**2))).sum())
