"""Rows of windows beside their decoys: held in memory, or made as they are asked for."""

from __future__ import annotations

import torch
from torch import Tensor

from ..data.design import Design
from ..tuning.mirror import Storage
from .base import Draw, by_column
from .precision import plain_arithmetic


class MirroredRows:
    """``copies(rows)`` is (rows, 1 + decoys, time, columns), standardised, the real copy first.

    A row has the same decoys every time.
    """

    @plain_arithmetic()
    def __init__(self, design: Design, draw: Draw, purpose: str, is_sample: bool = False) -> None:
        self.design, self._draw = design, draw
        self._cache: Tensor | None = None
        if is_sample:
            self._cache = _stacked(by_column(design), draw.sample_decoys)
            return
        self._shifts = draw.shifts(design, purpose)
        shape = (len(design), 1 + len(draw.sample_decoys), design.n_steps, len(design.columns))
        width = shape[1] * shape[2] * shape[3]
        if len(design) * width <= Storage.CACHE_VALUES:
            cache = torch.empty(shape)
            for rows in torch.arange(len(design)).split(
                max(Storage.MIN_CHUNK_ROWS, Storage.CHUNK_VALUES // width)
            ):
                cache[rows] = self.copies(rows)
            self._cache = cache

    @plain_arithmetic()
    def copies(self, rows: Tensor) -> Tensor:
        if self._cache is not None:
            return self._cache.index_select(0, rows)
        windows = by_column(self.design, rows.numpy())
        return _stacked(windows, self._draw.decoys(windows, rows, self._shifts))


def _stacked(windows: Tensor, decoys: Tensor) -> Tensor:
    return torch.cat([windows[None], decoys]).permute(3, 0, 2, 1).contiguous()
