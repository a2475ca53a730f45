"""The two sums over (rows, copies, time, columns) that every training step pays for.

On the CPU, numpy makes each in one pass along whole windows, in which time comes last in memory.
torch takes several passes, and four times as long.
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
    sums = np.einsum("rkv,kv->rv", _flat(copies), weights.numpy().repeat(n_steps, axis=1))
    return torch.from_numpy(sums.reshape(n_rows, n_columns, n_steps).transpose(0, 2, 1).copy())


def over_rows(copies: Tensor, gradient: Tensor) -> Tensor:
    """(copies, columns): the gradient of those weights, from that of ``over_copies``."""
    gradient = gradient.detach()
    if copies.device.type != "cpu":
        return (copies * gradient[:, None]).sum(dim=0).sum(dim=1)
    sums = np.einsum("rkv,rv->kv", _flat(copies), _flat(gradient))
    return torch.from_numpy(sums.reshape(len(sums), copies.shape[3], -1).sum(axis=2))


def _flat(windows: Tensor) -> np.ndarray:
    return windows.mT.flatten(-2).numpy()
