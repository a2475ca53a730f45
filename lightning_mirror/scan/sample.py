"""The rows that the scan reads, with each feature's copies in an order that hides the real one."""

from __future__ import annotations

import zlib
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

# Longer data are read in evenly spaced stretches, which keep the order of time.
MAX_ROWS = 12_000
MIN_ROWS = 256
MAX_VALUES = 2**27
# A very wide design may take twice the values to reach this many rows, as it needs them most.
WANTED_ROWS = 2_500
N_STRETCHES = 32
# Values are kept as 16-bit multiples of a standard deviation over this.
UNIT = 1024
READ_VALUES = 2**21


@dataclass(frozen=True, eq=False)
class Feature:
    """A tested feature, or a control, which has one copy.

    ``views`` is (copies, views, rows): every step of every column; then, column by column, the
    ``broad`` filters of its levels and of the sizes of its changes. Copy k here is the caller's
    copy ``order[k]``. That order follows from a hash of the copies' values alone, ``keys``, so
    nothing that is computed from them can favour the real one.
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

    def filter_of(self, view: int) -> tuple[np.ndarray, bool]:
        """A view's weights, and whether they apply to the sizes of changes."""
        weights = np.zeros(self.size, np.float32)
        if view < self.size:
            weights[view] = 1
            return weights, False
        column, of_changes, kind = np.unravel_index(
            view - self.size, (len(self.is_code), 2, len(self.broad))
        )
        weights.reshape(-1, self.n_steps)[column] = self.broad[kind]
        return weights, bool(of_changes)

    def levels(self, copy: int | slice, steps: np.ndarray) -> np.ndarray:
        """(steps, rows) for one copy, or (copies, steps, rows) for a slice of them."""
        return np.multiply(self.views[copy][..., steps, :], np.float32(1 / UNIT))

    def changes(self, copy: int | slice, steps: np.ndarray) -> np.ndarray:
        """From the step before. That of a window's oldest step is 0."""
        values = self.levels(copy, steps)
        values -= self.levels(copy, steps - (steps % self.n_steps > 0))
        return values

    def in_given_order(self, values: np.ndarray) -> np.ndarray:
        """One value a copy, back in the caller's order. Equal copies get their mean."""
        is_equal = self.keys[:, None] == self.keys
        return (is_equal @ values / is_equal.sum(axis=1))[np.argsort(self.order)]


def choose_rows(
    design: Design, n_copies: int, counted: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A sample of the ``counted`` rows, and which of them come next after the one before."""
    width = n_copies * len(design.columns) * _views_a_column(design.n_steps)
    affordable = np.clip(WANTED_ROWS, MAX_VALUES // width, 2 * MAX_VALUES // width)
    count = int(np.clip(affordable, MIN_ROWS, MAX_ROWS))
    places = np.arange(len(counted))
    if len(counted) > count:
        length = count // N_STRETCHES
        starts = np.linspace(0, len(counted) - length, N_STRETCHES).astype(int)
        places = (starts[:, None] + np.arange(length)).ravel()
    rows = counted[places]
    follows = (np.diff(places) == 1) & (np.diff(design.rows[rows]) == np.diff(rows))
    return rows, np.r_[False, follows & (np.diff(design.series[rows]) == 0)]


def _views_a_column(n_steps: int) -> int:
    return n_steps + 2 * len(broad_filters(n_steps))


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
        for number, n_views in ((j, len(c) * _views_a_column(n_steps)) for j, c in members)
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
    largest = np.float32(np.iinfo(np.int16).max)
    return np.rint(values.clip(-largest, largest, out=values), out=values).astype(np.int16)


def _feature(
    number: int, views: np.ndarray, broad: np.ndarray, is_code: np.ndarray, rng: np.random.Generator
) -> Feature:
    n_steps, salt = broad.shape[1], int(rng.integers(2**32))
    size = len(is_code) * n_steps
    keys = np.array([zlib.crc32(copy[:size], salt) for copy in views])
    order = np.argsort(keys)
    views[:, :size] = views[order, :size]
    smooth = np.empty((len(views), 2 * len(broad), views.shape[2]), np.float32)
    for column in range(len(is_code) if len(broad) else 0):
        for copy, out in zip(views, smooth, strict=True):
            levels = copy[column * n_steps : (column + 1) * n_steps].astype(np.float32)
            sizes = levels[1:] - levels[:-1]
            np.matmul(broad, levels, out=out[: len(broad)])
            np.matmul(broad[:, 1:], np.abs(sizes, out=sizes), out=out[len(broad) :])
        smooth -= smooth[0].mean(axis=1, keepdims=True)
        smooth *= UNIT / np.maximum(smooth[0].std(axis=1, keepdims=True), 1)
        first = size + 2 * column * len(broad)
        views[:, first : first + 2 * len(broad)] = _quantised(smooth)
    return Feature(number, views, order, keys[order], broad, is_code)
