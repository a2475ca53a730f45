"""From windows to scores with tame tails, and from decoy scores back to the data's own values."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

# Scores are linear up to about this many mean absolute deviations, and logarithmic beyond.
LINEAR_RANGE = 2.0
# Scores that differ by less than this are the same level.
SAME_SCORE = 1e-5
# The cells of all look-up tables together, and the bounds for one table. At the upper bound
# a cell is far narrower than the least noise, and a table still fits the processor's cache.
ALL_CELLS = 2**23
TABLE_CELLS = (2**10, 2**12)
# The steps of a column share a table if their distributions differ by at most this many
# times 1 / sqrt(rows), beyond the share of the rows that the ends of a sliding window explain.
ALIKE_STEPS = 1.0
MOST_END_SHARE = 0.1
# Sorting is slow, so only this many steps are compared in full, and fill a shared table.
COMPARED_STEPS = 6
COMPARED_QUANTILES = 32


OneHotSet = tuple[np.ndarray, Tensor, Tensor, bool]
"""Its columns, their values when off and when on, and whether one is always on."""


class Scores:
    """z = asinh((x - median) / s), standardised, where s is twice the mean absolute deviation.

    This is linear in the bulk and logarithmic in the tails, so sums and products of series both
    stay close to linear. Ranks would bend those relations and drown them in ties, and a decoy
    would then follow its neighbours less closely than the real feature does.
    """

    def __init__(self, windows: Tensor) -> None:
        """``windows`` is (columns, time, rows)."""
        self.median = windows[:, -1].median(dim=1).values[:, None, None]
        deviation = (windows - self.median).abs_().mean(dim=(1, 2), keepdim=True)
        self.width = (LINEAR_RANGE * deviation).clamp(min=1e-12)
        spread, self.mean = torch.std_mean(self._squashed(windows), dim=(1, 2), keepdim=True)
        self.spread = spread.clamp(min=1e-12)

    def _squashed(self, windows: Tensor) -> Tensor:
        scaled = (windows - self.median).div_(self.width)
        # asinh, spelt out: torch's own is not vectorised, and is several times slower.
        return scaled.square().add_(1).sqrt_().add_(scaled.abs()).log_().copysign_(scaled)

    def __call__(self, windows: Tensor) -> Tensor:
        return self._squashed(windows).sub_(self.mean).div_(self.spread)


def bin_edges(sorted_values: Tensor) -> Tensor:
    """Midpoints, so that searching them finds the nearest value and rounding cannot move it."""
    return (sorted_values[..., 1:] + sorted_values[..., :-1]) / 2


def one_hot_sets(windows: Tensor, members: dict[int, np.ndarray]) -> list[OneHotSet]:
    """The features that are 0/1 columns with at most one on. Their decoys must be so too."""
    found = []
    for columns in members.values():
        if len(columns) < 2:
            continue
        block = windows[columns]
        low, high = block.amin(dim=(1, 2), keepdim=True), block.amax(dim=(1, 2), keepdim=True)
        is_on = block == high
        if (is_on | (block == low)).all() and is_on.sum(dim=0).max() == 1:
            found.append((columns, low, high, bool(is_on.any(dim=0).all())))
    return found


class Marginals:
    """What the sample shows of each column's values. Decoys must show the same.

    Attributes:
        sorted_values: for each column, (1, ranks) if its steps are alike, or else (time, ranks).
        steps: the few steps that stand for all where they are alike.
        needed_steps: those, or all steps if any column needs a table for each.
        repeats: (column, first step, end) of the steps that are equal in every row.
    """

    def __init__(self, windows: Tensor, members: dict[int, np.ndarray]) -> None:
        """``windows`` is (columns, time, rows), with its codes encoded."""
        self.one_hot_sets = one_hot_sets(windows, members)
        self.n_steps = n_steps = windows.shape[1]
        self.steps = np.unique(np.linspace(0, n_steps - 1, COMPARED_STEPS).round().astype(int))
        self.sorted_values = [_sorted_values(column, self.steps) for column in windows.numpy()]
        are_alike = all(len(values) == 1 for values in self.sorted_values)
        self.needed_steps = self.steps if are_alike else np.arange(n_steps)
        self.repeats = []
        for column, values in enumerate(windows.numpy()):
            firsts = np.flatnonzero(np.append(True, (values[1:] != values[:-1]).any(axis=1)))
            spans = zip(firsts, [*firsts[1:], len(values)], strict=True)
            self.repeats += [(column, int(a), int(b)) for a, b in spans if b - a > 1]


def _sorted_values(column: np.ndarray, compared: np.ndarray) -> np.ndarray:
    """Steps are alike if all have the same two moments, and the ``compared`` the same quantiles."""
    n_steps, n_rows = column.shape
    allowed = ALIKE_STEPS / math.sqrt(n_rows) + min(n_steps / n_rows, MOST_END_SHARE)
    by_step = np.sort(column[compared], axis=1)
    points = by_step[-1, np.linspace(0, n_rows - 1, COMPARED_QUANTILES).astype(int)]
    below = np.array(
        [[step.searchsorted(points, s) for s in ("left", "right")] for step in by_step]
    )
    # Values within these bounds move by at most their range times the share that changes.
    low, high = points[1], points[-2]
    tame = column.clip(low, high)
    moments = np.stack([tame.mean(axis=1), tame.std(axis=1)])
    is_alike = np.ptp(below, axis=0).max() <= allowed * n_rows
    if is_alike and np.ptp(moments, axis=1).max() <= allowed * (high - low):
        return np.sort(by_step, axis=None)[None]
    return np.sort(column, axis=1)


class Lookup:
    """Cuts the range of scores into equal cells, and holds the value of the same rank for each.

    So a decoy takes only values that its column takes, about as often. All decoys read the same
    tables, and so do the steps of a column that are alike.
    """

    def __init__(
        self, marginals: Marginals, scores: Tensor, decode: Callable[[int, Tensor], Tensor]
    ) -> None:
        """``scores`` is (rows, columns, needed steps) of a decoy. ``decode`` is from ``Codes``."""
        n_columns, n_steps = scores.shape[1], marginals.n_steps
        compared = np.isin(marginals.needed_steps, marginals.steps)
        counts = [len(values) for values in marginals.sorted_values]
        self.n_cells = int(np.clip(ALL_CELLS // sum(counts), *TABLE_CELLS))
        self.repeats = marginals.repeats
        self.tables = torch.empty(sum(counts), self.n_cells)
        self.low, self.density = torch.empty(2, n_columns, n_steps)
        self.starts = torch.empty(n_columns, n_steps, dtype=torch.int32)
        first = 0
        for column, values in enumerate(marginals.sorted_values):
            steps = scores[:, column].numpy().T
            ranked = np.sort(steps if len(values) > 1 else steps[compared].reshape(1, -1))
            low, width = ranked[:, 0], np.maximum(ranked[:, -1] - ranked[:, 0], 1e-4)
            self.low[column] = torch.from_numpy(low)
            self.density[column] = torch.from_numpy(self.n_cells / width)
            self.starts[column] = (first + torch.arange(len(values))) * self.n_cells
            for one in zip(ranked, width, values, strict=True):
                self.tables[first] = decode(column, self._table(*one))
                first += 1
        self.one_hot_sets = []
        for columns, off, on, is_complete in marginals.one_hot_sets:
            tables = self.tables[self.starts[columns] // self.n_cells]
            cuts = (tables < on).sum(dim=2)
            self.one_hot_sets.append((columns, off[..., 0], on[..., 0], cuts, is_complete))

    def _table(self, ranked: np.ndarray, width: float, values: np.ndarray) -> Tensor:
        borders = ranked[0] + width * np.linspace(0, 1, self.n_cells + 1, dtype=np.float32)
        ranks = bin_edges(torch.from_numpy(ranked)).numpy().searchsorted(borders)
        middle = (ranks[:-1] + ranks[1:] + 1) / (2 * len(ranked))
        return torch.from_numpy(values[(middle * len(values)).astype(int)])

    def cells_(self, scores: Tensor) -> Tensor:
        """(..., columns, time) of scores, counted in cells."""
        return scores.sub_(self.low).mul_(self.density)

    def values(self, cells: Tensor) -> Tensor:
        """The values for (..., columns, time) of cells, which are used up."""
        index = cells.clamp_(0, self.n_cells - 1).int().add_(self.starts)
        values = self.tables.view(-1).index_select(0, index.view(-1)).view_as(cells)
        for columns, off, on, cuts, is_complete in self.one_hot_sets:
            # The column whose score is furthest past its cut is the one that is on.
            margins = (cells[..., columns, :] - cuts) / self.density[columns]
            best, winner = margins.max(dim=-2, keepdim=True)
            is_on = (torch.arange(len(columns))[:, None] == winner) & (is_complete | (best >= 0))
            values[..., columns, :] = torch.where(is_on, on, off)
        for column, first, end in self.repeats:
            values[..., column, first + 1 : end] = values[..., column, first : first + 1]
        return values
