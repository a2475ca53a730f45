"""Decoys for a panel's columns that do not vary from row to row as the others do.

A static column has one observation a series, and a shared one has one a time step. A decoy that
varied where its column does not would be told from it at once. So such columns are mirrored apart,
in a table with a row for each observation, beside the means of the other columns there.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..core.limits import require_memory
from ..core.seeds import derived_seed
from ..data.design import CONTROL, Design
from .arrays import Storage, runs
from .base import Draw, Mirror
from .rows import MirroredRows

# They count as such where a series has at least this many rows on average.
ROWS_A_SERIES = 2
# Their decoys follow the series' means of one other column for this many series.
SERIES_A_MEAN = 4
# A static column sets another's level if they correlate by this many standard errors.
LINK_ERRORS = 3.0

Levels = Callable[[np.ndarray, np.ndarray, np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True)
class SeriesDecoys:
    """``values`` is (series, decoys, static columns), and ``series`` numbers each row's."""

    columns: Tensor
    values: Tensor
    series: Tensor

    def overwrite(self, rows: Tensor, decoys: Tensor) -> None:
        """In (rows, decoys, time, columns)."""
        decoys[..., self.columns] = self.values[self.series[rows], : decoys.shape[1], None]


@dataclass(frozen=True)
class Statics:
    """The static ``columns``, the ``table`` of the fitted series, and the mirror fitted to it."""

    columns: np.ndarray
    table: Design
    mirror: Mirror
    correction: np.ndarray

    def draw(self, seed: int) -> StaticDraw:
        return StaticDraw(self, self.mirror.draw(derived_seed(seed, "statics"), None))


class StaticDraw:
    def __init__(self, statics: Statics, draw: Draw) -> None:
        self.columns, self.table, self.draw = statics.columns, statics.table, draw
        self.correction = statics.correction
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
        means -= means @ self.correction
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


def find_statics(
    design: Design,
    stride: int,
    levels: Levels,
    fit: Callable[[Design], Mirror],
) -> Statics | None:
    """Judged on every ``stride``-th row of each series.

    The decoys follow the series' ``levels`` in the other columns that are most related to them, as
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
    values, correction = levels(means, by_row[firsts].astype(float), columns, followed)
    numbers = np.arange(len(design.columns))
    table = replace(
        _with_rows(design, (values - values @ correction).astype(np.float32)),
        feature_of=np.where(np.isin(numbers, columns), design.feature_of, CONTROL),
        hidden=~np.isin(numbers, [*columns, *followed]),
        mean=np.zeros(len(numbers)),
        scale=np.ones(len(numbers)),
    )
    return Statics(columns, table, fit(table), correction)


def instrumented_levels(
    means: np.ndarray, firsts: np.ndarray, static: np.ndarray, followed: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each series' first window f, and the C for which f - f C can stand in for its mean.

    The mean of the target's own past holds the series' targets, and its first window holds none.
    But f is noisy, and a decoy that followed it would tell the mean less well than its feature s.
    With the means as instruments, r = s - f B is unrelated to them. Given the part of f that is
    unrelated to r, a decoy redraws only r. All arrays but C are (series, columns).
    """
    correction = np.zeros((means.shape[1],) * 2)
    m, f = (part - part.mean(axis=0) for part in (means, firsts))
    unit = m / np.maximum(np.linalg.norm(m, axis=0), 1e-6)
    links = np.abs(unit[:, followed].T @ unit[:, static]).max(axis=1)
    # An instrument that is linked by chance alone would make the decoys equal their feature.
    linked = followed[links > LINK_ERRORS / np.sqrt(len(means))]
    if len(linked):
        to_rest = np.eye(len(correction))[:, static]
        instruments = m[:, linked].T
        to_rest[linked] = -np.linalg.lstsq(
            instruments @ f[:, linked], instruments @ f[:, static], 1e-3
        )[0]
        correction[:, followed] = to_rest @ np.linalg.lstsq(f @ to_rest, f[:, followed], 1e-3)[0]
    return firsts, correction


class SharedColumns:
    """``columns`` that the same series share, and the mirror of their table."""

    def __init__(
        self, design: Design, columns: np.ndarray, fit: Callable[[Design], Mirror]
    ) -> None:
        self.columns, (table, _) = columns, _by_time(design, columns)
        is_own = ~np.isin(np.arange(len(design.columns)), columns)
        # The mean of codes means nothing, and that of a static column may not vary at all.
        is_void = design.codes | (np.ptp(table.windows, axis=0).max(axis=0) < 1e-6)
        self.table = replace(table, hidden=design.hidden | (is_own & is_void))
        self.mirror = fit(self.table)

    def draw(self, seed: int) -> SharedDraw:
        return SharedDraw(
            self, self.mirror.draw(derived_seed(seed, "shared", int(self.columns[0])), None)
        )


@dataclass(frozen=True)
class SharedDraw:
    shared: SharedColumns
    draw: Draw

    def of(self, design: Design, purpose: str) -> CellDecoys:
        columns, fitted = self.shared.columns, self.shared.table
        if purpose == "train" and design.sharing is not None:
            table, cells = fitted, design.sharing.cells(columns)
        else:
            table, cells = _by_time(design, columns)
        is_sample = table is fitted and len(self.draw.sample) == len(table)
        rows = MirroredRows(replace(table, hidden=fitted.hidden), self.draw, purpose, is_sample)
        return CellDecoys(design, columns, rows, torch.as_tensor(cells))


@dataclass(frozen=True)
class CellDecoys:
    """Row i of ``design`` takes the decoys of ``columns`` from row ``cells[i]`` of ``table``."""

    design: Design
    columns: np.ndarray
    table: MirroredRows
    cells: Tensor

    def overwrite(self, rows: Tensor, decoys: Tensor) -> None:
        """In (rows, decoys, time, columns)."""
        gains, offsets = (
            torch.from_numpy(part).float()[:, None, None]
            for part in _units(self.design, rows.numpy(), self.columns)
        )
        values = self.table.copies(self.cells[rows])[:, 1 : 1 + decoys.shape[1], :, self.columns]
        decoys[..., self.columns] = values * gains + offsets


def _by_time(design: Design, columns: np.ndarray) -> tuple[Design, np.ndarray]:
    """The table with a row for each window of ``columns``, and each row's place in it."""
    if (sharing := design.sharing) is None:
        return design, np.arange(len(design))
    cells, n_columns = sharing.cells(columns), len(design.columns)
    counts = np.bincount(cells)
    shape = (len(counts), design.n_steps, n_columns)
    require_memory(4 * int(np.prod(shape)), "The table of the inputs that series share")
    windows = np.zeros(shape, dtype=np.float32)
    for chunk in _chunks(design, np.argsort(cells, kind="stable")):
        firsts = runs(cells[chunk])[0]
        some = cells[chunk[firsts]]
        windows[some] += (
            np.add.reduceat(design.standardised(chunk), firsts) / counts[some, None, None]
        )
    # The series that began first stands for the others, whose early windows may be padded.
    _, first_rows, segment = np.unique(sharing.segments, return_index=True, return_inverse=True)
    picked = np.lexsort((sharing.times[first_rows[segment]], cells))[np.cumsum(counts) - counts]
    for chunk in _chunks(design, picked):
        gains, offsets = (part[:, None] for part in _units(design, chunk, columns))
        own = (design.standardised(chunk)[..., columns] - offsets) / gains
        windows[np.ix_(cells[chunk], np.arange(design.n_steps), columns)] = own
    table = replace(
        design,
        windows=windows,
        rows=np.arange(len(counts)),
        series=sharing.source_of(columns)[picked],
        times=sharing.times[picked],
        sharing=None,
        mean=np.zeros(n_columns),
        scale=np.ones(n_columns),
    )
    return table, cells


def _units(design: Design, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(rows, columns) of gains and offsets, from the table's values to standardised ones."""
    if (sharing := design.sharing) is None:
        return np.ones((len(rows), len(columns))), np.zeros((len(rows), len(columns)))
    where = np.ix_(sharing.segments[rows], columns)
    gains, offsets = sharing.gains[where], sharing.offsets[where]
    return gains, ((gains - 1) * design.mean[columns] + offsets) / design.scale[columns]


def _with_rows(design: Design, table: np.ndarray) -> Design:
    numbers = np.arange(len(table))
    return replace(
        design, windows=table[:, None], rows=numbers, series=numbers, times=None, sharing=None
    )


def _window_means(design: Design, rows: np.ndarray) -> np.ndarray:
    """(rows, columns), standardised. The mean of equal single-precision values is exact."""
    windows = (design.single(chunk) for chunk in _chunks(design, rows))
    return np.concatenate([w.mean(axis=1, dtype=float) for w in windows]).astype(np.float32)


def _chunks(design: Design, rows: np.ndarray) -> list[np.ndarray]:
    size = max(1, Storage.CHUNK_VALUES // (design.n_steps * len(design.columns)))
    return np.split(rows, range(size, len(rows), size))
