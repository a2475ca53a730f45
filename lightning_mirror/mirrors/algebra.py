"""Symmetric and triangular algebra that skips the half of the work that torch would repeat."""

from __future__ import annotations

import numpy as np
import torch
from scipy.linalg import get_blas_funcs, get_lapack_funcs
from torch import Tensor

# LAPACK reads by column, so a lower triangle here is an upper one of the transposed view there.


def gram(values: Tensor) -> Tensor:
    """values values', which numpy recognises as symmetric."""
    array = values.numpy()
    return torch.from_numpy(array @ array.T)


def times(first: Tensor, second: Tensor) -> Tensor:
    """A large product. numpy's BLAS makes full use of more kinds of processor than torch's."""
    return torch.from_numpy(first.numpy() @ second.numpy())


def cholesky(matrix: Tensor) -> Tensor | None:
    """The lower factor, or None if the matrix is not positive definite. Uses the matrix up."""
    array = matrix.numpy().T
    factor, failed = get_lapack_funcs("potrf", (array,))(array, overwrite_a=True)
    return None if failed else torch.from_numpy(factor.T)


def inverse_factor(matrix: Tensor) -> Tensor | None:
    """The lower triangular T for which T'T is the inverse. Uses the matrix up."""
    factor = cholesky(matrix)
    if factor is None:
        return None
    array = factor.numpy().T
    return torch.from_numpy(get_lapack_funcs("trtri", (array,))(array, overwrite_c=True)[0].T)


def lower_gram(lower: Tensor) -> Tensor:
    """T'T, for a lower triangular T."""
    array = lower.numpy().T
    half = torch.from_numpy(get_lapack_funcs("lauum", (array,))(array)[0].T)
    whole = half + half.T
    whole.diagonal().div_(2)
    return whole


def invert(matrix: Tensor) -> Tensor | None:
    lower = inverse_factor(matrix)
    return None if lower is None else lower_gram(lower)


def lower_times(lower: Tensor, values: Tensor) -> Tensor:
    """The product with a lower triangular matrix. Uses ``values`` up."""
    array = np.ascontiguousarray(values.numpy()).T
    multiply = get_blas_funcs("trmm", (array,))
    return torch.from_numpy(multiply(1.0, lower.numpy().T, array, side=1, overwrite_b=True).T)
