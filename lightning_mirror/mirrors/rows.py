"""Rows of windows beside their decoys: held in memory, or made as they are asked for."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..core.progress import track
from ..data.design import Design
from ..tuning.mirror import Storage
from .arrays import zeros
from .base import Draw
from .precision import plain_arithmetic


class MirroredRows:
    """``copies(rows)`` is (rows, 1 + decoys, time, columns), standardised, the real copy first.

    A row has the same decoys every time.
    """

    @plain_arithmetic()
    def __init__(self, design: Design, draw: Draw, purpose: str, is_sample: bool = False) -> None:
        self.design = design
        self._copier = draw.copier(design, purpose, is_sample)
        self._shape = (1 + draw.n_decoys, design.n_steps, len(design.columns))
        self._cache: Tensor | None = None
        if len(design) * math.prod(self._shape) > Storage.CACHE_VALUES:
            self._copier.prepare_for_batches()
            return
        self._cache = zeros(len(design), *self._shape)
        size = max(Storage.MIN_CHUNK_ROWS, Storage.CHUNK_VALUES // math.prod(self._shape))
        chunks = zip(torch.arange(len(design)).split(size), self._cache.split(size), strict=True)
        for rows, copies in track(list(chunks), "Decoys"):
            self._copier.fill(rows, copies)
        if is_sample:
            draw.examine(self._cache)

    def copies(self, rows: Tensor) -> Tensor:
        if self._cache is not None:
            return self._cache.index_select(0, rows)
        with plain_arithmetic():
            copies = torch.empty(len(rows), *self._shape)
            if len(rows):
                self._copier.fill(rows, copies)
        return copies
