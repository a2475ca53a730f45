"""Least squares on grouped columns, from one Cholesky factorisation."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import linalg, special
from scipy.linalg import blas, lapack

from ..core.progress import track

# A column with less than this share of its variance left, given the others, adds nothing.
# Forming X'X in double precision leaves little accuracy below it.
COLLINEAR = 1e-10
# Single precision halves the cost of a large problem, and serves wherever four or five digits
# do: for the noise's autocorrelation, the robust variances and the held-out errors. It keeps that
# many while no column's variance inflation passes the second figure.
MIN_VALUES_IN_SINGLE = 2**20
MAX_INFLATION_IN_SINGLE = 1e4
CHUNK_VALUES = 2**23


class CollinearError(Exception):
    """``redundant`` columns are combinations of others. Each relation holds one and its others."""

    def __init__(self, redundant: np.ndarray, relations: list[np.ndarray]) -> None:
        super().__init__("The columns are collinear.")
        self.redundant, self.relations = redundant, relations


class Regression:
    """y on all columns. X'X = L L', and the rest follows from L^-1. It has X's precision."""

    def __init__(self, X: np.ndarray, y: np.ndarray) -> None:
        self.X = X = np.asfortranarray(X)
        self._gemm, syrk = blas.get_blas_funcs(("gemm", "syrk"), (X,))
        potrf, self._potrs = lapack.get_lapack_funcs(("potrf", "potrs"), (X,))
        # Only scipy's BLAS is used for large products: numpy's has a thread pool of its own,
        # and the two slow each other down.
        gram = syrk(1.0, X, trans=True, lower=True)
        factor, failed = potrf(gram, lower=True, clean=True)
        new_shares = np.diag(factor) ** 2 / np.maximum(np.diag(gram), np.finfo(X.dtype).tiny)
        if X.dtype == np.float32 and (failed or new_shares.min() < 1 / MAX_INFLATION_IN_SINGLE):
            raise FloatingPointError("These columns need double precision.")
        if failed or new_shares.min() < COLLINEAR:
            raise _collinearity(gram)
        self.factor, self.norms = factor, np.diag(gram).copy()
        self.coefficients = self.solve(y[:, None])[:, 0]
        # One step of refinement wins back the accuracy that forming X'X gives up.
        self.coefficients += self.solve(y[:, None] - self.predict(self.coefficients[:, None]))[:, 0]
        self.residuals = y - self.predict(self.coefficients[:, None])[:, 0]
        self.degrees_of_freedom = X.shape[0] - X.shape[1]

    @cached_property
    def root(self) -> np.ndarray:
        """L^-1. A fit that only serves to estimate the noise never needs it."""
        return np.asarray(lapack.dtrtri(self.factor, lower=True)[0])

    @cached_property
    def inflation(self) -> np.ndarray:
        """Each column's variance inflation factor."""
        return np.asarray(np.einsum("ia,ia->a", self.root, self.root) * self.norms)

    def solve(self, targets: np.ndarray) -> np.ndarray:
        """The coefficients of each column of (rows, k)."""
        moments = self._gemm(1.0, self.X, targets, trans_a=True)
        return np.asarray(self._potrs(self.factor, moments, lower=True)[0])

    def predict(self, coefficients: np.ndarray) -> np.ndarray:
        return np.asarray(self._gemm(1.0, self.X, coefficients))

    def residualise(self, targets: np.ndarray) -> np.ndarray:
        return np.asarray(targets - self.predict(self.solve(targets)))

    def inverse_block(self, block: slice) -> np.ndarray:
        """B_j, a diagonal block of (X'X)^-1."""
        columns = self.root[block.start :, block]
        return np.asarray(columns.T @ columns)

    def joint_p_value(self, columns: np.ndarray, residuals: np.ndarray) -> float:
        """That the masked columns' coefficients are all zero, by a sandwich on these residuals."""
        slopes = self.coefficients[columns]
        inverse = blas.dtrmm(1.0, self.root, self.root[:, columns], lower=True, trans_a=True)
        terms = self.predict(inverse) * residuals[:, None]
        covariance = blas.dgemm(1.0, terms, terms, trans_a=True)
        wald = np.sum((symmetric_power(covariance, -0.5) @ slopes) ** 2)
        return float(special.fdtrc(len(slopes), self.degrees_of_freedom, wald / len(slopes)))

    def influences(self) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """Some rows at a time: their numbers, (X'X)^-1 X' as (columns, rows), their leverage."""
        size = max(1, CHUNK_VALUES // self.X.shape[1])
        is_large = self.X.size > MIN_VALUES_IN_SINGLE
        is_single = is_large and self.inflation.max() < MAX_INFLATION_IN_SINGLE
        root = self.root.astype(np.float32) if is_single else self.root
        multiply = blas.strmm if is_single else blas.dtrmm
        for start in track(range(0, len(self.X), size), "Robust variances"):
            rows = slice(start, start + size)
            half = multiply(1.0, root, self.X[rows], side=1, lower=True, trans_a=True)
            leverage = np.einsum("ij,ij->i", half, half, dtype=float)
            whole = multiply(1.0, root, half, side=1, lower=True, overwrite_b=True)
            yield rows, whole.T, leverage


def rough_regression(X: np.ndarray, y: np.ndarray) -> Regression | None:
    """A large fit in single precision; None if it is small, or its residuals would be rounding."""
    if X.size <= MIN_VALUES_IN_SINGLE:
        return None
    try:
        regression = Regression(X.astype(np.float32, order="F"), y)
    except FloatingPointError:
        return None
    return regression if regression.residuals.var() * MAX_INFLATION_IN_SINGLE > y.var() else None


def _collinearity(gram: np.ndarray) -> CollinearError:
    """Find the exact relations by a pivoted Cholesky factorisation."""
    norms = np.sqrt(np.maximum(np.diag(gram), np.finfo(float).tiny))
    unit = gram / np.outer(norms, norms)
    for tolerance in 10.0 ** np.arange(1, 10) * COLLINEAR:
        factor, pivots, rank, _ = lapack.dpstrf(unit, tol=tolerance, lower=True)
        if rank < len(gram):
            break
    kept, redundant = pivots[:rank] - 1, pivots[rank:] - 1
    lower = factor[:rank, :rank]
    weights = linalg.solve_triangular(lower, factor[rank:, :rank].T, lower=True, trans="T")
    # A smaller weight is rounding.
    is_partner = np.abs(weights.T) > 1e-4
    relations = [np.append(kept[of], one) for one, of in zip(redundant, is_partner, strict=True)]
    return CollinearError(redundant, relations)


def symmetric_power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    floor = max(values[-1] * 1e-14, 1e-200)
    return np.asarray((vectors * np.maximum(values, floor) ** exponent) @ vectors.T)
