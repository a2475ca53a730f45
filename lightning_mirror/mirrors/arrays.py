"""Large arrays, for which getting fresh memory costs more than most arithmetic on it."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor


class Storage:
    """How much is held at once. None of this changes a decoy."""

    # Copies of up to this many numbers are kept; those of more rows are made for each batch.
    CACHE_VALUES = 2**28
    # Copies that only the scan and the checks read get this part of that room.
    READ_ONCE_ONE_IN = 8
    # Rows are mirrored in chunks of about this many numbers, and at least this many rows.
    CHUNK_VALUES = 2**21
    MIN_CHUNK_ROWS = 256
    # Large arrays are worked on in pieces of about this many numbers, which stay in the cache.
    PIECE_VALUES = 2**18
    # A batch is solved in blocks of just this many rows, so that rounding cannot depend on its
    # size.
    BLOCK_ROWS = 128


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


def runs(series: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first row and the length of each run of equal labels."""
    starts = np.flatnonzero(np.diff(series, prepend=series[0] - 1))
    return starts, np.diff(starts, append=len(series))
