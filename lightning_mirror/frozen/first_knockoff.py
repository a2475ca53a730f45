"""The Gaussian group knockoffs of recipe 1."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ..mirrors.knockoff import ENTROPY_TOLERANCE, RESCUE_RIDGES
from ..mirrors.layout import Blocks, Layout, block_power, matrix_power

# Steps go this share of the way, and stop early once no block would move by this share.
ENTROPY_STEPS = 8
ENTROPY_DAMPING = 0.5
# The first step stops at FIRST_REACH / 2 of the way to the edge of the feasible region,
# which this many power steps find.
FIRST_REACH = 1.5
EDGE_POWER_STEPS = 12
# Single precision halves the time, and is enough up to this variance inflation.
SINGLE_PRECISION_LIMIT = 50.0


@dataclass(frozen=True)
class Knockoff:
    """Decoy k of z is z - S Sigma^-1 z + shared_root e + own_root (e_k - mean of the e_k)."""

    precision: Tensor
    separation: Blocks
    shared_root: Tensor
    own_root: Blocks


def make_knockoff(covariance: Tensor, layout: Layout, n_decoys: int) -> Knockoff:
    """The shared noise has covariance (K + 1) / K S - S Sigma^-1 S."""
    covariance, precision = _with_inverse(covariance)
    share = (n_decoys + 1) / (2 * n_decoys)
    separation = [share * block for block in max_entropy_separation(covariance, precision, layout)]
    shared = -layout.multiply(separation, layout.multiply(separation, precision).T.contiguous())
    layout.add_(shared, separation, 2 * share)
    return Knockoff(precision, separation, matrix_power(shared, 0.5), block_power(separation, 0.5))


def max_entropy_separation(covariance: Tensor, precision: Tensor, layout: Layout) -> Blocks:
    """The block-diagonal S that maximises log det S + log det (2 Sigma - S).

    Damped steps of S_j <- ([(2 Sigma - S)^-1]_jj)^-1, each shortened until 2 Sigma - S is
    positive definite. The first step starts from S = 0.
    """
    current = [0 * block for block in layout.identity()]
    inverse: Tensor | None = precision / 2
    for step in range(ENTROPY_STEPS + 1):
        assert inverse is not None
        goal = [torch.linalg.inv(block.double()) for block in layout.diagonal(inverse)]
        moves = [
            (new - old).norm(dim=(1, 2)) / new.norm(dim=(1, 2))
            for new, old in zip(goal, current, strict=True)
        ]
        if torch.cat(moves).max() < ENTROPY_TOLERANCE:
            break
        length, inverse = (
            ENTROPY_DAMPING if step else _first_length(goal, precision, layout),
            None,
        )
        while inverse is None:
            trial = [old.lerp(new, length) for new, old in zip(goal, current, strict=True)]
            inverse = invert(layout.add_(2 * covariance, trial, -1))
            length /= 2
            if length < 1e-9:
                return current
        current = trial
    return current


def _first_length(goal: Blocks, precision: Tensor, layout: Layout) -> float:
    """Half way, or less where a few power iterations show that half way is near the edge."""
    roots = block_power(goal, 0.5)
    vector = torch.cos(torch.arange(layout.size, dtype=precision.dtype) ** 2)[:, None]
    for _ in range(EDGE_POWER_STEPS):
        vector = layout.multiply(roots, precision @ layout.multiply(roots, vector / vector.norm()))
    return min(ENTROPY_DAMPING, FIRST_REACH / float(vector.norm()))


def invert(matrix: Tensor) -> Tensor | None:
    factor, failed = torch.linalg.cholesky_ex(matrix)
    return None if failed else torch.cholesky_inverse(factor)


def _with_inverse(covariance: Tensor) -> tuple[Tensor, Tensor]:
    """Adds to the diagonal where rounding has left a singular estimate slightly indefinite."""
    precision = invert(covariance)
    if precision is not None and precision.diagonal().max() <= SINGLE_PRECISION_LIMIT:
        return covariance, precision
    covariance = covariance.double()
    for ridge in RESCUE_RIDGES:
        covariance.diagonal().add_(ridge)
        precision = invert(covariance)
        if precision is not None:
            return covariance, precision
    raise ValueError("The covariance of the features could not be estimated from these rows.")


def product(matrix: Tensor, values: Tensor) -> Tensor:
    """A matrix product, in the wider precision of the two."""
    dtype = torch.promote_types(matrix.dtype, values.dtype)
    return matrix.to(dtype) @ values.to(dtype)
