"""Taking decoy scores back to the data's own values, by one look-up each."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from ..marginals import OneHotSets, bin_edges
from ..tuning import V2
from .codes import Codes


class Marginals:
    """What the sample shows of each column's values. Decoys must show the same.

    Attributes:
        sorted_values: for each column, (1, ranks) if its steps are alike, or else (time, ranks).
        steps: the few steps that stand for all where they are alike.
        needed_steps: those, or all steps if any column needs a table for each.
        repeats: (column, first step, end) of the steps that are equal in every row.
    """

    def __init__(self, windows: Tensor, members: dict[int, np.ndarray], codes: Codes) -> None:
        """``windows`` is (columns, time, rows), with its codes encoded."""
        self.codes, self.one_hot_sets = codes, OneHotSets(windows, members).sets
        self.n_steps = n_steps = windows.shape[1]
        self.steps = np.unique(np.linspace(0, n_steps - 1, V2.COMPARED_STEPS).round().astype(int))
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
    allowed = V2.ALIKE_STEPS / math.sqrt(n_rows) + min(n_steps / n_rows, V2.MOST_END_SHARE)
    by_step = np.sort(column[compared], axis=1)
    points = by_step[-1, np.linspace(0, n_rows - 1, V2.COMPARED_QUANTILES).astype(int)]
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

    def __init__(self, marginals: Marginals, scores: Tensor) -> None:
        """``scores`` is (rows, columns, steps) of a decoy of the sample, at ``needed_steps``."""
        n_columns, n_steps = scores.shape[1], marginals.n_steps
        compared = np.isin(marginals.needed_steps, marginals.steps)
        counts = [len(values) for values in marginals.sorted_values]
        self.n_cells = int(np.clip(V2.ALL_CELLS // sum(counts), *V2.TABLE_CELLS))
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
                self.tables[first] = marginals.codes.decode(column, self._table(*one))
                first += 1
        self.one_hot_sets = []
        for columns, off, on, _, is_complete in marginals.one_hot_sets:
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
