"""Gaussian group knockoffs of maximum entropy, with K decoys a feature.

For a row z ~ N(0, Sigma) and a block-diagonal S with one block a feature, decoy k is

    z_k = z - S Sigma^-1 z + c + S^(1/2) (e_k - mean of the e_k),
    cov(c) = (K + 1) / K S - S Sigma^-1 S,   cov(e_k) = I.

Each of z, z_1, ..., z_K then has covariance Sigma, and any two have Sigma - S. So the copies of a
feature can be permuted without changing the joint distribution.

Sources: model-X knockoffs (Candes, Fan, Janson and Lv 2018), for groups (Dai and Barber 2016),
with several copies and S of maximum entropy (Gimenez and Zou 2019).

Shapes: a value is one column at one step. Sigma is (values, values), z is (values, rows), and S is
``Blocks``: (features, size, size) for each size of feature.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from .algebra import cholesky, inverse_factor, lower_gram
from .layout import VARIANCE_FLOOR, Blocks, Layout, block_power

# Added to the diagonal in turn, until there is an inverse.
RESCUE_RIDGES = (0, 1e-4, 1e-3, 1e-2, 1e-1)
# The steps stop once no block would move by this share.
ENTROPY_TOLERANCE = 0.02
# Each step costs a factorisation, and any step's result is valid, so large problems, past
# this many values, take the smaller number of steps.
ENTROPY_STEPS = (10, 4)
LARGE_PROBLEM = 1024
LANCZOS_STEPS = 8
# Single precision is enough up to this variance inflation.
SINGLE_PRECISION_LIMIT = 1000.0
# A step goes this share of the way to its goal, or to the edge of the feasible region, which
# this many Lanczos steps find. Whole steps would swing to and fro.
STEP_SHARE = 0.75


@dataclass(frozen=True)
class Knockoff:
    """Sigma^-1, S and S^(1/2), and the factors of c = S^(1/2) mixing rotation e, for white e.

    ``mixing`` is a Cholesky factor, at a thirtieth of the cost of a symmetric root. ``rotation``
    makes its diagonal blocks symmetric, so that a feature's noise keeps its place in time.
    """

    precision: Tensor
    separation: Blocks
    root: Blocks
    mixing: Tensor
    rotation: Blocks


def make_knockoff(covariance: Tensor, layout: Layout, n_decoys: int) -> Knockoff:
    """The noise that all decoys share has covariance (K + 1) / K S - S Sigma^-1 S."""
    covariance, lower, precision = _with_inverse(covariance)
    separation = max_entropy_separation(covariance, lower, layout, n_decoys)
    root = block_power(separation, 0.5)
    shared = layout.multiply_(root, layout.multiply_(root, precision.clone()).T).T.neg_()
    shared.diagonal().add_(1 + 1 / n_decoys)
    mixing = _factorised(shared)
    blocks = [block.double() for block in layout.diagonal(mixing)]
    inverse_sizes = block_power([block @ block.mT for block in blocks], -0.5, VARIANCE_FLOOR)
    rotation = [block.mT @ inverse for block, inverse in zip(blocks, inverse_sizes, strict=True)]
    return Knockoff(precision.float(), separation, root, mixing.float(), rotation)


def max_entropy_separation(
    covariance: Tensor, lower: Tensor, layout: Layout, n_decoys: int
) -> Blocks:
    """The block-diagonal S that maximises K log det S + log det M, for M = (K + 1) / K Sigma - S.

    Given the other blocks, the best S_j is K / (K + 1) of S_j + ([M^-1]_jj)^-1. All blocks move
    towards that at once, as far as keeps M positive definite. ``lower`` is Sigma's inverse factor.
    """
    share = n_decoys / (n_decoys + 1)
    current = [0 * block for block in layout.identity()]
    lower = lower * share**0.5
    for step in range(ENTROPY_STEPS[layout.size > LARGE_PROBLEM]):
        slacks = [torch.linalg.inv((part @ part.mT).double()) for part in layout.split(lower.T)]
        moves = [share * (slack + old) - old for slack, old in zip(slacks, current, strict=True)]
        if step and _largest_share(moves, current) < ENTROPY_TOLERANCE:
            break
        length = STEP_SHARE / max(_top_eigenvalue(moves, lower, layout), 1)
        while True:
            trial = [old + length * move for old, move in zip(current, moves, strict=True)]
            factor = inverse_factor(layout.add_(covariance / share, trial, -1))
            if factor is not None:
                break
            length /= 2
            if length < 1e-9:
                return current
        current, lower = trial, factor
    return current


def _largest_share(moves: Blocks, blocks: Blocks) -> float:
    pairs = zip(moves, blocks, strict=True)
    return max(float((move.norm(dim=(1, 2)) / old.norm(dim=(1, 2))).max()) for move, old in pairs)


def _top_eigenvalue(moves: Blocks, lower: Tensor, layout: Layout) -> float:
    """Of M^-1 moves, by Lanczos: a step of one over it would make M singular."""
    moves = [move.to(lower.dtype) for move in moves]
    vector = torch.cos(torch.arange(layout.size, dtype=torch.float64) ** 2).to(lower.dtype)
    basis, images = [vector / vector.norm()], []
    for _ in range(min(LANCZOS_STEPS, layout.size)):
        images.append(lower @ layout.multiply(moves, (basis[-1] @ lower)[:, None])[:, 0])
        known = torch.stack(basis)
        fresh = images[-1] - (known @ images[-1]) @ known
        # Next to nothing is left once the basis spans all that the start can reach.
        if fresh.norm() <= 1e-3 * images[-1].norm():
            break
        basis.append(fresh / fresh.norm())
    within = torch.stack(basis[: len(images)]) @ torch.stack(images).T
    return float(torch.linalg.eigvalsh(within)[-1])


def _with_inverse(covariance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The covariance in a precision that suffices, its inverse factor and its inverse."""
    lower = inverse_factor(covariance.clone())
    if lower is None or lower.square().sum(dim=0).max() > SINGLE_PRECISION_LIMIT:
        covariance = covariance.double()
        for ridge in RESCUE_RIDGES:
            covariance.diagonal().add_(ridge)
            if (lower := inverse_factor(covariance.clone())) is not None:
                break
    if lower is None:
        raise ValueError("The covariance of the features could not be estimated from these rows.")
    return covariance, lower, lower_gram(lower)


def _factorised(matrix: Tensor) -> Tensor:
    """Adds to the diagonal where rounding has left the matrix slightly indefinite."""
    for ridge in RESCUE_RIDGES:
        matrix.diagonal().add_(ridge)
        if (factor := cholesky(matrix.clone())) is not None:
            return factor
    raise ValueError("The covariance of the features could not be estimated from these rows.")
