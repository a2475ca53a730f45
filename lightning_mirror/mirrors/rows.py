"""Rows of windows beside their decoys: held in memory, or made as they are asked for."""

from __future__ import annotations

import math
from functools import partial

import torch
from torch import Tensor

from ..data.design import Design
from ..tuning.mirror import Storage
from .arrays import zeros
from .base import Draw
from .jobs import Crew, Job, alone
from .precision import plain_arithmetic


class MirroredRows:
    """``copies(rows)`` is (rows, 1 + decoys, time, columns), standardised, the real copy first.

    A row has the same decoys every time, whichever ``crew`` makes them.
    """

    @plain_arithmetic()
    def __init__(
        self, design: Design, draw: Draw, purpose: str, is_sample: bool = False, crew: Crew = alone
    ) -> None:
        self.design = design
        self._copier = draw.copier(design, purpose, is_sample)
        self._shape = (1 + draw.n_decoys, design.n_steps, len(design.columns))
        self._cache: Tensor | None = None
        if len(design) * math.prod(self._shape) > Storage.CACHE_VALUES:
            # Other rows are read so seldom, and often only in part, that it would not pay.
            self._copier.prepare_for_batches(crew if purpose == "train" else None)
            return
        self._cache = zeros(len(design), *self._shape)
        size = max(Storage.MIN_CHUNK_ROWS, Storage.CHUNK_VALUES // math.prod(self._shape))
        crew(self._jobs(torch.arange(len(design)), self._cache, size), "Decoys")
        if is_sample:
            draw.examine(self._cache)

    def copies(self, rows: Tensor, crew: Crew | None = None) -> Tensor:
        if self._cache is not None:
            return self._cache.index_select(0, rows)
        with plain_arithmetic():
            copies = torch.empty(len(rows), *self._shape)
            if len(rows) and crew is None:
                self._copier.fill(rows, copies)
            elif len(rows) and crew is not None:
                crew(self._jobs(rows, copies, Storage.BLOCK_ROWS), None)
        return copies

    def _jobs(self, rows: Tensor, copies: Tensor, size: int) -> list[Job]:
        parts = zip(rows.split(size), copies.split(size), strict=True)
        return [Job(partial(self._copier.fill, some, part), (part,)) for some, part in parts]
