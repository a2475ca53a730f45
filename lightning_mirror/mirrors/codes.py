"""Scoring the levels of category codes, whose own order means nothing."""

from __future__ import annotations

import torch
from torch import Tensor

from .conditioning import MAX_LEVELS
from .marginals import Scores, bin_edges

# Shrinks the other columns' covariance, so that near-duplicates do not decide the order.
CODE_RIDGE = 0.01
# The least gap between the scores of two levels, which keeps each level recognisable.
LEVEL_GAP = 1e-4


class Codes:
    """Replaces each level by its value on the first canonical variate with the other columns.

    That is the scoring of the levels which the others predict best in a straight line, so it is
    the one under which a Gaussian decoy follows them most closely.
    """

    def __init__(self, windows: Tensor, columns: list[int]) -> None:
        """``windows`` is (columns, time, rows), and ``columns`` are those that hold codes."""
        found = {column: windows[column].unique() for column in columns}
        self.levels = {column: levels for column, levels in found.items() if len(levels) > 2}
        self.keys: dict[int, Tensor] = {}
        if not self.levels:
            return
        newest = windows[:, -1:]
        predictors = list(Scores(newest)(newest))
        numbers = {column: self._numbers(column, newest[column, 0]) for column in self.levels}
        for column, levels in self.levels.items():
            if len(levels) <= MAX_LEVELS:
                predictors[column] = (numbers[column] == torch.arange(len(levels))[:, None]).float()
        for column, levels in self.levels.items():
            others = [torch.zeros_like(newest[0]), *predictors[:column], *predictors[column + 1 :]]
            self.keys[column] = _level_keys(numbers[column], len(levels), torch.cat(others))

    def _numbers(self, column: int, values: Tensor) -> Tensor:
        return torch.bucketize(values.contiguous(), bin_edges(self.levels[column]))

    def encode_(self, windows: Tensor) -> Tensor:
        for column, keys in self.keys.items():
            windows[column] = keys[self._numbers(column, windows[column])]
        return windows

    def decode(self, column: int, values: Tensor) -> Tensor:
        if column not in self.keys:
            return values
        keys, order = self.keys[column].sort()
        return self.levels[column][order[torch.bucketize(values, bin_edges(keys))]]


def _level_keys(numbers: Tensor, n_levels: int, others: Tensor) -> Tensor:
    """Distinct scores of unit variance, from each row's level and (variables, rows) of others."""
    others = others - others.mean(dim=1, keepdim=True)
    others = others / others.norm(dim=1, keepdim=True).clamp(min=1e-6)
    counts = numbers.bincount(minlength=n_levels).clamp(min=1).double()
    sums = torch.zeros(len(others), n_levels).index_add_(1, numbers, others).double()
    covariance = (others @ others.T).double()
    covariance.diagonal().add_(CODE_RIDGE + len(others) / len(numbers))
    factor = torch.linalg.cholesky(covariance)
    links = torch.linalg.solve_triangular(factor, sums / counts.sqrt(), upper=False)
    if links.norm() < LEVEL_GAP:
        return torch.linspace(-(3**0.5), 3**0.5, n_levels)
    variate = torch.linalg.svd(links, full_matrices=False).Vh[0] * (len(numbers) / counts).sqrt()
    # An SVD leaves the sign open, and another machine must come to the same order.
    variate *= (variate @ torch.arange(1, n_levels + 1).double().sqrt()).sign()
    ranks = variate.argsort(stable=True).argsort()
    return (variate + LEVEL_GAP * ranks).float()
