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
# Single precision halves the cost of a design with more values than this.
MIN_VALUES_IN_SINGLE = 2**20
CHUNK_VALUES = 2**23


class CollinearError(Exception):
    """``redundant`` columns are combinations of others. Each relation holds one and its others."""

    def __init__(self, redundant: np.ndarray, relations: list[np.ndarray]) -> None:
        super().__init__("The columns are collinear.")
        self.redundant, self.relations = redundant, relations


class Regression:
    """y on all columns. X'X = L L', and the rest follows from L^-1.

    With ``may_round``, a large and well-conditioned X'X is factorised in single precision.
    Iterative refinement still gives the coefficients and residuals in double. Whatever else
    follows from L then has three digits or more.
    """

    def __init__(self, X: np.ndarray, y: np.ndarray, may_round: bool = False) -> None:
        self.X = X = np.asfortranarray(X)
        self.degrees_of_freedom = X.shape[0] - X.shape[1]
        if may_round and X.size > MIN_VALUES_IN_SINGLE:
            self._factorise(X.astype(np.float32))
            # The first correction shows how many digits the factor has.
            if self._least_new_share > 1e-4 and self._refine(y, n_steps=3) < 1e-3:
                return
        gram = self._factorise(X)
        if self._least_new_share < COLLINEAR:
            raise _collinearity(gram)
        self._refine(y, n_steps=1)

    def _factorise(self, X: np.ndarray) -> np.ndarray:
        """Returns X'X."""
        # Only scipy's BLAS is used for large products: numpy's has a thread pool of its own,
        # and the two slow each other down.
        self._gemm, self._trmm, syrk = blas.get_blas_funcs(("gemm", "trmm", "syrk"), (X,))
        potrf, self._potrs, self._trtri = lapack.get_lapack_funcs(("potrf", "potrs", "trtri"), (X,))
        gram = syrk(1.0, X, trans=True, lower=True)
        self._rounded, self.norms = X, np.diag(gram).astype(float)
        self._factor, failed = potrf(gram, lower=True, clean=True)
        self._least_new_share = 0.0 if failed else (np.diag(self._factor) ** 2 / self.norms).min()
        return np.asarray(gram)

    def _refine(self, y: np.ndarray, n_steps: int) -> float:
        """Solve, then win back what forming X'X loses. Returns the first correction's share."""
        self.coefficients, self.residuals, sizes = np.zeros(self.X.shape[1]), y, []
        for _ in range(1 + n_steps):
            moments = blas.dgemv(1.0, self.X, self.residuals, trans=True)
            step = self._potrs(self._factor, moments, lower=True)[0]
            self.coefficients = self.coefficients + step
            self.residuals = y - blas.dgemv(1.0, self.X, self.coefficients)
            sizes.append(float(np.linalg.norm(step)))
        return sizes[1] / sizes[0] if sizes[0] else np.inf

    @cached_property
    def root(self) -> np.ndarray:
        """L^-1. A fit that only serves to estimate the noise never needs it."""
        return np.asarray(self._trtri(self._factor, lower=True)[0], dtype=float)

    @cached_property
    def inflation(self) -> np.ndarray:
        """Each column's variance inflation factor."""
        return np.asarray(np.einsum("ia,ia->a", self.root, self.root) * self.norms)

    def solve(self, targets: np.ndarray) -> np.ndarray:
        """The coefficients of each column of (rows, k)."""
        moments = self._gemm(1.0, self._rounded, targets, trans_a=True)
        return np.asarray(self._potrs(self._factor, moments, lower=True)[0], dtype=float)

    def predict(self, coefficients: np.ndarray) -> np.ndarray:
        return np.asarray(self._gemm(1.0, self._rounded, coefficients), dtype=float)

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
        X, root = self._rounded, self.root.astype(self._rounded.dtype)
        for start in track(range(0, len(self.X), size), "Robust variances"):
            rows = slice(start, start + size)
            half = self._trmm(1.0, root, X[rows], side=1, lower=True, trans_a=True)
            leverage = np.einsum("ij,ij->i", half, half, dtype=float)
            whole = self._trmm(1.0, root, half, side=1, lower=True, overwrite_b=True)
            yield rows, whole.T, leverage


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
