"""The two sums over (rows, copies, time, columns) that every training step pays for.

On the CPU, numpy makes each in one pass along whole windows. torch would go along the few
columns, which is too short to vectorise, and takes four times as long.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor


def over_copies(copies: Tensor, weights: Tensor) -> Tensor:
    """(rows, time, columns), for (copies, columns) of weights."""
    if copies.device.type != "cpu":
        mixed = copies[:, 0] * weights[0]
        for copy in range(1, len(weights)):
            mixed.addcmul_(copies[:, copy], weights[copy])
        return mixed
    n_rows, _, n_steps, n_columns = copies.shape
    sums = np.einsum("rkv,kv->rv", copies.flatten(2).numpy(), np.tile(weights.numpy(), n_steps))
    return torch.from_numpy(sums.reshape(n_rows, n_steps, n_columns))


def over_rows(copies: Tensor, gradient: Tensor) -> Tensor:
    """(copies, columns): the gradient of those weights, from that of ``over_copies``."""
    gradient = gradient.detach()
    if copies.device.type != "cpu":
        return (copies * gradient[:, None]).sum(dim=0).sum(dim=1)
    sums = np.einsum("rkv,rv->kv", copies.flatten(2).numpy(), gradient.flatten(1).numpy())
    return torch.from_numpy(sums.reshape(copies.shape[1:]).sum(axis=1))
