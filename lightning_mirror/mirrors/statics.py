"""Decoys for columns that are constant within each series of a panel.

Such a column has one observation a series, and a decoy that moved within a series would be told
from it at once. So these columns are mirrored apart, in a table with a row for each series.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..core.seeds import derived_seed
from ..data.design import CONTROL, Design
from .arrays import Storage, runs
from .base import Draw, Mirror

# They count as such where a series has at least this many rows on average.
ROWS_A_SERIES = 2
# Their decoys follow the series' means of one other column for this many series.
SERIES_A_MEAN = 4


@dataclass(frozen=True)
class SeriesDecoys:
    """``values`` is (series, decoys, static columns), and ``series`` numbers each row's."""

    columns: Tensor
    values: Tensor
    series: Tensor

    def overwrite(self, rows: Tensor, decoys: Tensor) -> None:
        """In (rows, decoys, time, columns)."""
        decoys[..., self.columns] = self.values[self.series[rows], :, None]


@dataclass(frozen=True)
class Statics:
    """The static ``columns``, the ``table`` of the fitted series, and the mirror fitted to it."""

    columns: np.ndarray
    table: Design
    mirror: Mirror

    def draw(self, seed: int) -> StaticDraw:
        return StaticDraw(self, self.mirror.draw(derived_seed(seed, "statics"), None))


class StaticDraw:
    def __init__(self, statics: Statics, draw: Draw) -> None:
        self.columns, self.table, self.draw = statics.columns, statics.table, draw
        self.fitted = self._decoys(self.table, "sample", is_sample=True)

    def _decoys(self, table: Design, purpose: str, is_sample: bool) -> Tensor:
        copies = torch.empty(len(table), 1 + self.draw.n_decoys, 1, len(table.columns))
        self.draw.copier(table, purpose, is_sample).fill(torch.arange(len(table)), copies)
        return copies[:, 1:, 0, self.columns]

    def of(self, design: Design, purpose: str) -> SeriesDecoys:
        """A fitted series keeps its decoys in later rows. A new one's rest on its first row."""
        raw = design.windows[design.rows[:, None], -1, self.columns]
        is_first = np.append(
            True, (raw[1:] != raw[:-1]).any(axis=1) | (np.diff(design.series) != 0)
        )
        means = _window_means(design, np.flatnonzero(is_first))
        known = self._recognised(means)
        values = self.fitted[known]
        if (known < 0).any():
            new = _with_rows(self.table, means[known < 0])
            values[known < 0] = self._decoys(new, purpose, is_sample=False)
        series = torch.as_tensor(np.cumsum(is_first) - 1)
        return SeriesDecoys(torch.as_tensor(self.columns), values, series)

    def _recognised(self, means: np.ndarray) -> np.ndarray:
        """For each series, the fitted one of equal static values that is nearest in the rest."""
        fitted = self.table.windows[:, 0]
        if np.array_equal(means[:, self.columns], fitted[:, self.columns]):
            return np.arange(len(means))
        alike = defaultdict(list)
        for number, values in enumerate(fitted[:, self.columns]):
            alike[values.tobytes()].append(number)
        known = np.full(len(means), -1)
        for number, row in enumerate(means):
            if found := alike.get(row[self.columns].tobytes()):
                known[number] = found[np.square(fitted[found] - row).sum(axis=1).argmin()]
        return known


def find_statics(design: Design, stride: int, fit: Callable[[Design], Mirror]) -> Statics | None:
    """Judged on every ``stride``-th row of each series.

    The decoys follow the series' means of those other columns that are most related to them, as
    a static column that sets a series' level would otherwise tell that level better than they.
    """
    starts, lengths = runs(design.series)
    if not 1 < len(starts) <= len(design) / ROWS_A_SERIES:
        return None
    is_tested = (design.feature_of != CONTROL) & ~design.hidden
    first_rows = np.repeat(starts, lengths)
    rows = np.flatnonzero((np.arange(len(design)) - first_rows) % stride == 0)
    is_static = ~design.hidden
    for chunk in _chunks(design, rows):
        first = design.windows[design.rows[first_rows[chunk]], :1]
        is_static &= (design.windows[design.rows[chunk]] == first).all(axis=(0, 1))
        if not (is_static & is_tested).any():
            return None
    columns = np.flatnonzero(is_static & is_tested)
    firsts, counts = runs(design.series[rows])
    by_row = _window_means(design, rows)
    means = np.add.reduceat(by_row.astype(float), firsts) / counts[:, None]
    means[:, is_static] = by_row[firsts][:, is_static]

    unit = means - means.mean(axis=0)
    unit /= np.maximum(np.linalg.norm(unit, axis=0), 1e-6)
    others = np.flatnonzero(~design.hidden & ~(is_static & is_tested))
    closeness = np.abs(unit[:, others].T @ unit[:, columns]).max(axis=1)
    followed = others[np.argsort(-closeness, kind="stable")[: len(means) // SERIES_A_MEAN]]
    numbers = np.arange(len(design.columns))
    table = replace(
        _with_rows(design, means.astype(np.float32)),
        feature_of=np.where(np.isin(numbers, columns), design.feature_of, CONTROL),
        hidden=~np.isin(numbers, [*columns, *followed]),
        mean=np.zeros(len(numbers)),
        scale=np.ones(len(numbers)),
    )
    return Statics(columns, table, fit(table))


def _with_rows(design: Design, table: np.ndarray) -> Design:
    numbers = np.arange(len(table))
    return replace(design, windows=table[:, None], rows=numbers, series=numbers)


def _window_means(design: Design, rows: np.ndarray) -> np.ndarray:
    """(rows, columns), standardised. The mean of equal single-precision values is exact."""
    windows = (design.standardised(chunk).astype(np.float32) for chunk in _chunks(design, rows))
    return np.concatenate([w.mean(axis=1, dtype=float) for w in windows]).astype(np.float32)


def _chunks(design: Design, rows: np.ndarray) -> list[np.ndarray]:
    size = max(1, Storage.CHUNK_VALUES // (design.n_steps * len(design.columns)))
    return np.split(rows, range(size, len(rows), size))
