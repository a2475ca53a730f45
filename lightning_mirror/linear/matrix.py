"""The design matrix: an intercept, the controls, and an orthonormal basis for each group."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from ..data.design import CONTROL, Design
from .regression import COLLINEAR

CHUNK_VALUES = 2**20


@dataclass(frozen=True)
class Matrix:
    """``values[:, blocks[j]]`` is feature j's standardised windows, centred, times ``bases[j]``.

    A basis spans what the feature's values span, so collinearity within a group, such as that of
    a full one-hot set, does no harm. Columns in no block are adjusted for, and not tested.
    ``adjusted`` has the block and basis of each feature that was moved among those.
    """

    values: np.ndarray
    blocks: dict[int, slice]
    bases: dict[int, np.ndarray]
    adjusted: dict[int, tuple[slice, np.ndarray]] = field(default_factory=dict)

    def keeping(self, columns: np.ndarray, features: Iterable[int]) -> Matrix:
        """Only the masked columns, and of the blocks only those of ``features``."""
        before = np.append(0, np.cumsum(columns))
        parts = {
            j: (slice(before[block.start], before[block.stop]), basis[:, columns[block]])
            for j, (block, basis) in self._parts().items()
        }
        tested = {j: parts.pop(j) for j in features}
        blocks = {j: block for j, (block, _) in tested.items()}
        return Matrix(self.values.T[columns].T, blocks, {j: self.bases[j] for j in blocks}, parts)

    def slopes(self, coefficients: np.ndarray) -> dict[int, np.ndarray]:
        """Of each feature's standardised columns, the adjusted features' too."""
        return {j: basis @ coefficients[block] for j, (block, basis) in self._parts().items()}

    def _parts(self) -> dict[int, tuple[slice, np.ndarray]]:
        return {j: (block, self.bases[j]) for j, block in self.blocks.items()} | self.adjusted

    def columns_of(self, features: Iterable[int]) -> np.ndarray:
        """Those of the features that are in the matrix, tested or adjusted for."""
        mask, parts = np.zeros(self.values.shape[1], dtype=bool), self._parts()
        for feature in parts.keys() & set(features):
            mask[parts[feature][0]] = True
        return mask


def design_matrix(design: Design, features: Iterable[int] | None = None) -> Matrix:
    members = design.members()
    groups = {j: members[j] for j in (members if features is None else features)}
    if len(design.controls):
        groups = {CONTROL: design.controls} | groups
    columns = np.concatenate([np.empty(0, int), *groups.values()])
    n_rows, n_steps = len(design), design.n_steps

    # Column-major, so that a group's values are contiguous.
    values = np.empty((1 + len(columns) * n_steps, n_rows))
    values[0] = 1.0
    size = max(1, CHUNK_VALUES // (n_steps * len(design.columns)))
    for start in range(0, n_rows, size):
        rows = slice(start, start + size)
        chunk = design.standardised(rows)[:, :, columns]
        values[1:].reshape(len(columns), n_steps, n_rows)[:, :, rows] = chunk.transpose(2, 1, 0)

    blocks, bases, read, written = {}, {}, 1, 1
    for feature, group in groups.items():
        block = values[read : read + len(group) * n_steps]
        read += len(block)
        block -= block.mean(axis=1, keepdims=True)
        basis = _basis(block @ block.T / n_rows)
        place = slice(written, written + basis.shape[1])
        values[place], written = basis.T @ block, place.stop
        if feature != CONTROL and basis.size:
            blocks[feature], bases[feature] = place, basis
    return Matrix(values[:written].T, blocks, bases)


def _basis(covariance: np.ndarray) -> np.ndarray:
    """The symmetric root where there is one: unlike eigenvectors, rounding cannot flip it."""
    variances, axes = np.linalg.eigh(covariance)
    kept = variances > COLLINEAR * max(variances[-1], 1.0)
    if kept.all():
        return np.asarray(axes / np.sqrt(variances) @ axes.T)
    span = axes[:, kept] / np.sqrt(variances[kept])
    # Turn the span to a fixed reference, for the same reason.
    reference = np.cos(np.arange(span.size).reshape(span.shape) ** 2.0)
    left, _, right = np.linalg.svd(span.T @ reference)
    return np.asarray(span @ left @ right)
