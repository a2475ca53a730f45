"""The leading directions of a covariance, by a randomised SVD."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .tuning import V1


def leading_subspace(
    times: Callable[[Tensor], Tensor],
    shape: tuple[int, int],
    dtype: torch.dtype,
    n_steps: int,
    rng: np.random.Generator,
) -> Tensor:
    """An orthonormal (values, width) basis, by power steps with ``times``, the matrix's product.

    torch's own randomised SVD draws from the global generator.
    """
    basis = torch.as_tensor(rng.standard_normal(shape), dtype=dtype)
    for _ in range(n_steps):
        basis = torch.linalg.qr(times(basis)).Q
    return basis


def clear_factors(within: Tensor, n_values: int, n_rows: int) -> tuple[Tensor, Tensor]:
    """The variances and axes of a subspace's covariance that clear the Marchenko-Pastur edge."""
    variances, axes = torch.linalg.eigh(within)
    clear = variances > V1.CLEAR_OF_NOISE * (1 + math.sqrt(n_values / n_rows)) ** 2
    return variances[clear], axes[:, clear]
