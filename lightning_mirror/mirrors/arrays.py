"""Large arrays, for which getting fresh memory costs more than most arithmetic on it."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from .tuning import Storage


def zeros(*shape: int) -> Tensor:
    """In single precision. numpy asks for huge pages, which are three times faster to touch."""
    return torch.from_numpy(np.zeros(shape, dtype=np.float32))


def pieces(count: int, size: int) -> list[slice]:
    """Slices of ``count`` items of ``size`` numbers each, small enough to stay in the cache."""
    step = max(1, Storage.PIECE_VALUES // size)
    return [slice(start, start + step) for start in range(0, count, step)]


def rearrange(target: Tensor, source: Tensor) -> None:
    """Copy between different orders in memory, which numpy does twice as fast as torch."""
    np.copyto(target.numpy(), source.numpy())
