"""Rows of windows beside their decoys: held in memory, or made as they are asked for."""

from __future__ import annotations

import math
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from ..core.ranks import Dispatch, Job, run_jobs
from ..data.design import Design
from .arrays import Storage, zeros
from .base import Draw
from .precision import plain_arithmetic


class MirroredRows:
    """``copies(rows)`` is (rows, 1 + decoys, time, columns), standardised, the real copy first.

    A row has the same decoys every time, whichever rank makes them. In memory time
    comes last, as decoys are made so, and a single column's window can then be read alone.
    """

    @plain_arithmetic()
    def __init__(
        self,
        design: Design,
        draw: Draw,
        purpose: str,
        is_sample: bool = False,
        dispatch: Dispatch = run_jobs,
        is_read_once: bool = False,
    ) -> None:
        self.design = design
        self._copier = draw.copier(design, purpose, is_sample)
        self._shape = (1 + draw.n_decoys, len(design.columns), design.n_steps)
        self._cache: Tensor | None = None
        self._totals: Tensor | None = None
        room = Storage.CACHE_VALUES // (Storage.READ_ONCE_ONE_IN if is_read_once else 1)
        if len(design) * math.prod(self._shape) > room:
            # Other rows are read so seldom, and often only in part, that it would not pay.
            self._copier.prepare_for_batches(
                dispatch if purpose == "train" and not is_read_once else None
            )
            return
        self._cache = zeros(len(design), *self._shape)
        size = max(Storage.MIN_CHUNK_ROWS, Storage.CHUNK_VALUES // math.prod(self._shape))
        dispatch(self._jobs(torch.arange(len(design)), self._cache, size), "Decoys")
        if is_sample:
            draw.examine(self._cache.mT)

    def copies(self, rows: Tensor, dispatch: Dispatch | None = None) -> Tensor:
        if self._cache is not None:
            return self._cache.index_select(0, rows).mT
        with plain_arithmetic():
            copies = torch.empty(len(rows), *self._shape)
            if len(rows) and dispatch is None:
                self._copier.fill(rows, copies.mT)
            elif len(rows) and dispatch is not None:
                dispatch(self._jobs(rows, copies, Storage.BLOCK_ROWS), None)
        return copies.mT

    def mixed(self, rows: Tensor, weights: Tensor) -> Tensor | None:
        """(rows, time, columns) for (copies, columns) of weights; None unless copies are kept.

        Most gates rest with equal weights, and need only the total of their copies.
        """
        if self._cache is None:
            return None
        if self._totals is None:
            self._totals = torch.from_numpy(self._cache.numpy().sum(axis=1))
        n_copies, n_columns, n_steps = self._shape
        mixed, values = self._totals.numpy()[rows.numpy()], weights.numpy()
        mixed *= values[0, :, None]
        if len(uneven := np.flatnonzero((values != values[0]).any(axis=0))):
            within = uneven[:, None] + n_columns * np.arange(n_copies)
            windows = rows.numpy()[:, None, None] * (n_copies * n_columns) + within
            sums = embedding_bag(
                torch.from_numpy(windows.reshape(-1, n_copies)),
                self._cache.view(-1, n_steps),
                mode="sum",
                per_sample_weights=torch.from_numpy(np.tile(values.T[uneven], (len(rows), 1))),
            )
            mixed[:, uneven] = sums.numpy().reshape(len(rows), len(uneven), n_steps)
        return torch.from_numpy(np.ascontiguousarray(mixed.transpose(0, 2, 1)))

    def _jobs(self, rows: Tensor, copies: Tensor, size: int) -> list[Job]:
        parts = zip(rows.split(size), copies.split(size), strict=True)
        return [Job(partial(self._copier.fill, some, part.mT), (part,)) for some, part in parts]
