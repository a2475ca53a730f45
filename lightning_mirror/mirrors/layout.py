"""Features as blocks of a flat vector, and block-diagonal algebra on them."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import groupby

import numpy as np
import torch
from torch import Tensor

from .arrays import pieces

# Directions of a feature with less variance than this (a full one-hot set has one) are void.
VARIANCE_FLOOR = 1e-5

Blocks = list[Tensor]
"""A block-diagonal matrix: one (features, size, size) tensor for each size of block."""


class Layout:
    """Lays the windows of some features out as (values, rows), a feature's values together.

    Features are sorted by size, so that all of one size can be handled as one batch.
    """

    def __init__(self, members: dict[int, np.ndarray], n_steps: int) -> None:
        self.features = sorted(members, key=lambda feature: len(members[feature]))
        self.n_steps = n_steps
        self.columns = torch.as_tensor(np.concatenate([members[j] for j in self.features]))
        sizes = [len(members[feature]) * n_steps for feature in self.features]
        self.shapes = [(len(list(run)), size) for size, run in groupby(sizes)]
        self.owner = torch.repeat_interleave(torch.tensor(sizes))
        self.size = sum(sizes)

    def flatten(self, windows: Tensor) -> Tensor:
        """(columns, time, rows) to (values, rows)."""
        return windows[self.columns].flatten(0, 1)

    def unflatten(self, values: Tensor) -> Tensor:
        """Back to (columns, time, rows), for ``self.columns`` only."""
        return values.unflatten(0, (-1, self.n_steps))

    def split(self, values: Tensor) -> list[Tensor]:
        """(values, rows) as one (features, size, rows) view for each size."""
        parts = values.split([count * size for count, size in self.shapes])
        return [part.unflatten(0, shape) for part, shape in zip(parts, self.shapes, strict=True)]

    def join(self, parts: Sequence[Tensor]) -> Tensor:
        flat = [part.flatten(0, 1) for part in parts]
        return flat[0] if len(flat) == 1 else torch.cat(flat)

    def multiply(self, blocks: Blocks, values: Tensor) -> Tensor:
        pairs = zip(blocks, self.split(values), strict=True)
        return self.join([block.to(part.dtype) @ part for block, part in pairs])

    def multiply_(self, blocks: Blocks, values: Tensor) -> Tensor:
        """In place, a few features at a time."""
        for block, part in zip(blocks, self.split(values), strict=True):
            for some in pieces(len(part), part[0].numel()):
                part[some] = block[some].to(part.dtype) @ part[some]
        return values

    def covariances(self, values: Tensor) -> Blocks:
        """Each feature's second moments over the rows, in double precision."""
        return [(part @ part.mT).double() / values.shape[1] for part in self.split(values)]

    def diagonal(self, matrix: Tensor) -> Blocks:
        """Writable views of the diagonal blocks of a (values, values) matrix."""
        views, start = [], 0
        for count, size in self.shapes:
            square = matrix[start : start + count * size, start : start + count * size]
            tiles = square.unflatten(1, (count, size)).unflatten(0, (count, size))
            views.append(tiles.diagonal(dim1=0, dim2=2).permute(2, 0, 1))
            start += count * size
        return views

    def add_(self, matrix: Tensor, blocks: Blocks, weight: float = 1.0) -> Tensor:
        for view, block in zip(self.diagonal(matrix), blocks, strict=True):
            view.add_(block.to(view.dtype), alpha=weight)
        return matrix

    def identity(self) -> Blocks:
        return [
            torch.eye(size, dtype=torch.float64).repeat(count, 1, 1) for count, size in self.shapes
        ]


def matrix_power(matrix: Tensor, exponent: float, floor: float = 0.0) -> Tensor:
    """A power of symmetric matrices, with eigenvalues raised to ``floor`` first."""
    values, vectors = torch.linalg.eigh(matrix)
    return (vectors * values.clamp(min=floor).pow(exponent).unsqueeze(-2)) @ vectors.mT


def block_power(blocks: Blocks, exponent: float, floor: float = 0.0) -> Blocks:
    return [matrix_power(block, exponent, floor) for block in blocks]
