"""What decoys are conditioned on, and how a very wide design is cut into parts."""

from __future__ import annotations

import numpy as np
import torch
from scipy.cluster.hierarchy import leaves_list, linkage
from torch import Tensor

from .covariance import SIZE_A_FACTOR, clear_factors, leading_subspace
from .marginals import SAME_SCORE

# A control gets an indicator a level if it has this few levels, with this many rows for each.
MAX_LEVELS = 32
ROWS_A_LEVEL = 20
# Lets the regression on controls bear collinear ones.
CONTROL_RIDGE = 1e-5
# Past this many values no full covariance is formed, as its cost is cubic.
DENSE_LIMIT = 4096
# The values of each part instead. Up to twice as many, rather than part two features whose
# distance (1 - |correlation|) is below CLOSE_FEATURES.
PART_SIZE = 1024
CLOSE_FEATURES = 0.7
# The most common factors that tie the parts together, and the power steps that find them.
WIDE_FACTORS = 200
WIDE_POWER_STEPS = 3


class Given:
    """The variables that a decoy shares with its feature exactly.

    These are the controls, an indicator for each level of a control with few levels (month or
    weekday, say, which rarely act in a straight line), and in a very wide design the common
    factors.
    """

    def __init__(
        self, scores: Tensor, controls: np.ndarray, is_wide: bool, rng: np.random.Generator
    ) -> None:
        self.controls = controls
        levels = {int(column): scores[column, -1].unique() for column in controls}
        most = min(MAX_LEVELS, scores.shape[2] // ROWS_A_LEVEL)
        self.levels = {column: found for column, found in levels.items() if 2 < len(found) <= most}
        self.factors = _principal_axes(scores.flatten(0, 1), rng) if is_wide else None

    def __call__(self, scores: Tensor) -> Tensor:
        """(variables, rows), from scores of (columns, time, rows)."""
        parts = [torch.ones_like(scores[0, :1]), scores[self.controls].flatten(0, 1)]
        for column, found in self.levels.items():
            parts.append((scores[column, -1] - found[:, None]).abs() < SAME_SCORE)
        if self.factors is not None:
            parts.append(self.factors.to(scores.dtype) @ scores.flatten(0, 1))
        return torch.cat([part.to(scores.dtype) for part in parts])


def regress(values: Tensor, given: Tensor) -> Tensor:
    """Least-squares coefficients (values, variables); a slight ridge allows for collinearity."""
    gram = given.double() @ given.double().T
    gram.diagonal().add_(CONTROL_RIDGE * given.shape[1])
    return torch.linalg.solve(gram, (given @ values.T).double()).T.to(values.dtype)


def partition(
    members: dict[int, np.ndarray], scores: Tensor, given: Tensor
) -> list[dict[int, np.ndarray]]:
    """Parts of about PART_SIZE values, keeping together features that correlate beyond ``given``.

    Decoys treat the parts as independent given the common factors: a covariance of low rank
    plus diagonal blocks, with no matrix of the full width.
    """
    features = list(members)
    if len(features) == 1:
        return [members]
    newest = scores[[int(members[feature][0]) for feature in features], -1]
    rest = newest - regress(newest, given) @ given
    distances = 1 - torch.corrcoef(rest).nan_to_num().abs().double().numpy()
    tree = linkage(np.maximum(distances[np.triu_indices(len(features), 1)], 0), "average")
    parts: list[dict[int, np.ndarray]] = [{}]
    size, previous = 0, 0
    for position in leaves_list(tree):
        # Run over the size a little rather than cut between two close features.
        limit = PART_SIZE * (2 if distances[previous, position] < CLOSE_FEATURES else 1)
        if size >= limit:
            parts.append({})
            size = 0
        parts[-1][features[position]] = members[features[position]]
        size += len(members[features[position]]) * scores.shape[1]
        previous = position
    return parts


def _principal_axes(values: Tensor, rng: np.random.Generator) -> Tensor:
    """Rows that turn (values, rows) into the factors above the noise edge, of unit variance."""
    n_values, n_rows = values.shape
    shape = (n_values, min(WIDE_FACTORS, n_rows // SIZE_A_FACTOR))
    basis = leading_subspace(
        lambda basis: values @ (values.T @ basis), shape, values.dtype, WIDE_POWER_STEPS, rng
    )
    projected = basis.T @ values
    variances, axes = clear_factors(projected @ projected.T / n_rows, n_values, n_rows)
    return (basis @ axes / variances.sqrt()).T
