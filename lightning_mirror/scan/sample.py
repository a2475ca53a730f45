"""The rows that the scan reads, with each feature's copies in an order that hides the real one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..core.progress import track
from ..core.ranks import Ranks
from ..core.seeds import random_stream
from ..data.design import CONTROL, Design
from ..mirrors.arrays import Storage
from .filters import broad_filters
from .tuning import MAX_ROWS, MAX_VALUES, MIN_ROWS, STRETCH_ROWS, WANTED_ROWS

# Values are kept as 16-bit multiples of one thousandth of a standard deviation.
UNIT = 1024
LARGEST = 32_767
READ_VALUES = 2**21


@dataclass(frozen=True, eq=False)
class Feature:
    """A tested feature, or a control, which has one copy.

    ``views`` is (copies, views, rows): every step of every column, then each column through the
    ``broad`` filters. Copy k here is the caller's copy ``order[k]``. That order follows from the
    copies' values alone, so nothing that is computed from them can favour the real one.
    """

    number: int
    views: np.ndarray
    order: np.ndarray
    keys: np.ndarray
    broad: np.ndarray
    is_code: np.ndarray

    @property
    def n_steps(self) -> int:
        return int(self.broad.shape[1])

    @property
    def size(self) -> int:
        """The number of values in a window, and so of weights in a filter."""
        return len(self.is_code) * self.n_steps

    def filter_of(self, view: int) -> np.ndarray:
        weights = np.zeros(self.size, np.float32)
        if view < self.size:
            weights[view] = 1
        else:
            column, kind = divmod(view - self.size, len(self.broad))
            weights.reshape(-1, self.n_steps)[column] = self.broad[kind]
        return weights

    def filtered(self, filters: np.ndarray, copy: int | slice) -> np.ndarray:
        """(filters, rows) for one copy, or (copies, filters, rows) for a slice of them."""
        used = np.flatnonzero(filters.any(axis=0))
        values = self.views[copy][..., used, :].astype(np.float32)
        return (filters[:, used] / np.float32(UNIT)) @ values

    def in_given_order(self, weights: np.ndarray) -> np.ndarray:
        """One weight a copy, back in the caller's order. Equal copies share equally."""
        is_equal = self.keys[:, None] == self.keys
        return (is_equal @ weights / is_equal.sum(axis=1))[np.argsort(self.order)]


def choose_rows(
    design: Design, n_copies: int, counted: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A sample of the ``counted`` rows, and which of them come next after the one before."""
    width = n_copies * len(design.columns) * (design.n_steps + len(broad_filters(design.n_steps)))
    affordable = np.clip(WANTED_ROWS, MAX_VALUES // width, 2 * MAX_VALUES // width)
    count = int(np.clip(affordable, MIN_ROWS, MAX_ROWS))
    places = np.arange(len(counted))
    if len(counted) > count:
        starts = np.linspace(0, len(counted) - STRETCH_ROWS, count // STRETCH_ROWS).astype(int)
        places = (starts[:, None] + np.arange(STRETCH_ROWS)).ravel()
    rows = counted[places]
    follows = (np.diff(places) == 1) & (np.diff(design.rows[rows]) == np.diff(rows))
    return rows, np.r_[False, follows & (np.diff(design.series[rows]) == 0)]


def read_features(
    read: Callable[[np.ndarray], Tensor],
    design: Design,
    rows: np.ndarray,
    n_copies: int,
    codes: np.ndarray,
    seed: int,
    ranks: Ranks,
) -> list[Feature]:
    """The features that have visible columns, then the controls.

    Rank 0 gets all, as it leads the search. Any other gets only its share, to screen.
    """
    n_steps, n_columns = design.n_steps, len(design.columns)
    members = [*design.members().items(), *((CONTROL, np.array([c])) for c in design.controls)]
    members, broad = ranks.share_of(members) if ranks.rank else members, broad_filters(n_steps)
    stores = [
        np.empty((1 if number == CONTROL else n_copies, n_views, len(rows)), np.int16)
        for number, n_views in ((j, len(c) * (n_steps + len(broad))) for j, c in members)
    ]
    n_blocks = READ_VALUES // (Storage.BLOCK_ROWS * n_copies * n_steps * n_columns)
    size = Storage.BLOCK_ROWS * max(n_blocks, ranks.world_size)
    for start in track(range(0, len(rows), size), "Reading for the scan"):
        block = _quantised(read(rows[start : start + size]).mT.flatten(1).numpy() * UNIT)
        # torch transposes a plain matrix in tiles, which is several times faster.
        by_row = torch.from_numpy(block).T.contiguous().numpy()
        by_column = by_row.reshape(n_copies, n_columns, n_steps, -1).swapaxes(0, 1)
        for store, (_, columns) in zip(stores, members, strict=True):
            for place, column in enumerate(columns):
                steps = slice(place * n_steps, (place + 1) * n_steps)
                store[:, steps, start : start + size] = by_column[column, : len(store)]
    return [
        _feature(
            number, store, broad, codes[columns], random_stream(seed, "order", int(columns[0]))
        )
        for store, (number, columns) in zip(stores, members, strict=True)
    ]


def _quantised(values: np.ndarray) -> np.ndarray:
    return np.rint(np.clip(values, -LARGEST, LARGEST, out=values), out=values).astype(np.int16)


def _feature(
    number: int, views: np.ndarray, broad: np.ndarray, is_code: np.ndarray, rng: np.random.Generator
) -> Feature:
    n_steps, n_rows = broad.shape[1], views.shape[2]
    size = len(is_code) * n_steps
    # A random hash in whole numbers, which no rounding can make depend on a copy's place.
    by_row, by_view = (rng.integers(2**62, size=count) for count in (n_rows, size))
    keys = np.array([np.einsum("vn,n->v", copy[:size], by_row) @ by_view for copy in views])
    order = np.argsort(keys)
    views[:] = views[order]
    for column in range(len(is_code) if len(broad) else 0):
        smooth = broad @ views[:, column * n_steps : (column + 1) * n_steps].astype(np.float32)
        smooth -= smooth[0].mean(axis=1, keepdims=True)
        smooth *= UNIT / np.maximum(smooth[0].std(axis=1, keepdims=True), 1)
        first = size + column * len(broad)
        views[:, first : first + len(broad)] = _quantised(smooth)
    return Feature(number, views, order, keys[order], broad, is_code)
