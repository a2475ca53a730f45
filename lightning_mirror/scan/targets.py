"""From any target to standardised outputs, and which of them are later steps of others."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from .regression import standardised

MAX_OUTPUTS = 256
# With more outputs than this, principal components show an effect that is spread over many.
FEW_OUTPUTS = 4
N_COMPONENTS = 2
# Two columns are the same if they differ by this variance, over at least so many rows.
SAME = 1e-3
FEWEST_PAIRS = 64


class Output(NamedTuple):
    """``values`` and ``weights`` are (rows,).

    A later step of a forecast is output ``first``'s value ``ahead`` rows on; others have 0.
    """

    values: np.ndarray
    weights: np.ndarray
    first: int
    ahead: int = 0


def counted_rows(targets: Tensor, weights: Tensor | None) -> np.ndarray:
    """The rows with a finite entry of positive weight."""
    counts = targets.isfinite().cpu()
    if weights is not None:
        if weights.shape != targets.shape or not (weights.isfinite() & (weights >= 0)).all():
            raise ValueError("The weights must be shaped like the targets, finite and at least 0.")
        counts &= weights.cpu() > 0
    return np.flatnonzero(counts.reshape(len(counts), -1).any(dim=1).numpy())


def read_targets(
    targets: Tensor, weights: Tensor | None, rows: np.ndarray, is_classes: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Standardised values and weights of the columns that vary, as (columns, rows).

    Classes become indicators. An entry that is missing or has no weight stands at the mean.
    """

    def read(tensor: Tensor) -> np.ndarray:
        picked = tensor.detach()[torch.from_numpy(rows)].cpu().double().numpy()
        return picked.reshape(len(rows), -1).T

    values = read(targets)
    sizes = np.isfinite(values) * (1.0 if weights is None else read(weights))
    if is_classes:
        labels, counts = np.unique(values, return_counts=True)
        labels = labels[np.argsort(-counts)[: 1 if len(labels) == 2 else MAX_OUTPUTS]]
        values = (values == labels[:, None]).astype(float)
        sizes = np.broadcast_to(sizes, values.shape)
    is_known = sizes > 0
    means = np.where(is_known, values, 0).sum(axis=1) / np.maximum(is_known.sum(axis=1), 1)
    values = np.where(is_known, values, means[:, None])
    varies = np.ptp(values, axis=1) > 1e-12 * np.abs(means)
    return standardised(values[varies]), sizes[varies]


def list_outputs(
    values: np.ndarray, weights: np.ndarray, follows: np.ndarray, n_steps: int
) -> tuple[list[Output], float]:
    """The outputs worth a look, and in how many rows each value of the target recurs.

    Step h of a forecast sees the delays from h to h + n_steps - 1. So the first step, the last
    and one in every ``n_steps`` see all that any step does.
    """
    earlier = _earlier_steps(values, follows)
    firsts = np.flatnonzero(earlier < 0)
    overlap = len(values) / max(1, len(firsts)) or 1.0
    firsts = firsts[:: 1 + len(firsts) // (MAX_OUTPUTS + 1)]
    outputs = [Output(values[c], weights[c], place) for place, c in enumerate(firsts)]
    if len(firsts) > FEW_OUTPUTS:
        axes = np.linalg.eigh(values[firsts] @ values[firsts].T)[1][:, -N_COMPONENTS:]
        for component in standardised(axes.T @ values[firsts])[::-1]:
            outputs.append(Output(component, weights[firsts].mean(axis=0), len(outputs)))
    later = {int(step): column for column, step in enumerate(earlier) if step >= 0}
    for place, column in enumerate(firsts.tolist()):
        ahead = 0
        while column in later and len(outputs) < 2 * MAX_OUTPUTS:
            column, ahead = later[column], ahead + 1
            if column not in later or ahead % max(n_steps, 2) == 0:
                outputs.append(Output(values[column], weights[column], place, ahead))
    return [one._replace(values=one.values.astype(np.float32)) for one in outputs], overlap


def _earlier_steps(columns: np.ndarray, follows: np.ndarray) -> np.ndarray:
    """For each column, the one that holds its values in the next row, or -1."""
    rows, numbers = np.flatnonzero(follows), np.arange(len(columns))
    if len(rows) < FEWEST_PAIRS or len(columns) < 2:
        return np.full(len(columns), -1)
    # Standardised afresh, since each step may have come in a unit of its own.
    now, before = standardised(columns[:, rows]), standardised(columns[:, rows - 1])
    probes = np.cos(np.outer(np.arange(len(rows)) ** 2, np.arange(1, 9)))
    nearest = KDTree(now @ probes).query(before @ probes)[1]
    is_repeat = (np.square(now[nearest] - before).mean(axis=1) < SAME) & (nearest != numbers)
    is_repeat[0] &= not is_repeat.all()
    return np.where(is_repeat, nearest, -1)
