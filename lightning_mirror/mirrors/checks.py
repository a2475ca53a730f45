"""Label-free tests of whether decoys can be told from real features."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from ..data.design import Design
from ..selection.diagnostics import Diagnostics

# Gaps between real features and decoys beyond these, and beyond chance, are warned of.
LINK_LIMIT = 0.06
MEMORY_LIMIT = 0.06
CHANCE_ERRORS = 3.0
# Only the newest steps of a long window are examined; the older ones are made alike.
NEWEST_STEPS = 24
# Links are measured to this many closest columns, which are those that could stand in.
N_NEIGHBOURS = 3
# Values are squashed at this many mean absolute deviations, so that no few rows decide.
SQUASH_RANGE = 2.0
# A feature that correlates with its decoy by more than this can hardly be found.
TOO_CLOSE = 0.99
# Features drift if they are this autocorrelated, and worth fewer independent rows than this.
DRIFT_MEMORY = 0.9
MIN_INDEPENDENT_ROWS = 30


def check_decoys(
    design: Design, real_windows: Tensor, decoy_windows: Tensor, n_fitted: int, remedy: str
) -> Diagnostics:
    """The windows are (columns, time, rows), for the design's rows, out of ``n_fitted``.

    Exchanging a feature and its decoy negates V = X - N and leaves U = X + N alone. For valid
    decoys, V is therefore unrelated to other features and to U at other times. The two gaps
    measure those relations where they would bias the selection most: links on the newest step,
    and memory on the sum of a window, which is what fits autocorrelated noise.
    """
    members = design.members()
    tested = np.concatenate(list(members.values()))
    spread = real_windows[:, -1:].abs().mean(dim=2, keepdim=True).clamp(min=1e-12)
    # Squashed, as a model would see them, so that a few extreme rows do not decide.
    squashed = [
        torch.from_numpy(np.tanh((values / (SQUASH_RANGE * spread)).numpy()))
        for values in (real_windows, decoy_windows)
    ]
    real, decoy = (values[:, -1].T for values in squashed)
    noise_level = CHANCE_ERRORS / math.sqrt(len(real) * len(tested))

    def branches(real: Tensor, decoy: Tensor) -> tuple[Tensor, Tensor]:
        return _unit((real + decoy)[:, tested]), _unit((real - decoy)[:, tested])

    feature_of = torch.as_tensor(design.feature_of)
    is_other = feature_of[tested, None] != feature_of
    likeness = (_unit(real) * _unit(decoy)).sum(dim=0)
    # However such a decoy differs, the difference is too small to sway a model.
    is_distinct = likeness[tested] <= TOO_CLOSE
    link_gap = float(
        (_link_gaps(*branches(real, decoy), _unit(real), is_other) * is_distinct).mean()
    )
    total, difference = branches(*(values.sum(dim=1).T for values in squashed))
    memory_gap = (_lagged(total, difference, design) + _lagged(difference, total, design)) / 2
    # Overlapping windows give any sum some memory. Only that of the series itself counts.
    memories = _lagged(_unit(real[:, tested]), _unit(real[:, tested]), design)
    memory_gap *= memories > CHANCE_ERRORS / math.sqrt(len(real))
    too_close = [j for j, columns in members.items() if likeness[columns].min() > TOO_CLOSE]
    result = Diagnostics(
        link_gap=link_gap,
        memory_gap=float(memory_gap.mean()),
        too_close=tuple(design.feature_names[j] for j in too_close),
    )
    if link_gap > LINK_LIMIT + noise_level:
        result = result.with_warning(
            "Decoys can be told from real features: they are less tied to the other features. "
            f"The FDR may be above the level. {remedy}Measure it on these inputs with check_fdr."
        )
    has_own_past = design.question.get("target") in design.columns
    if memory_gap.mean() > MEMORY_LIMIT + noise_level and not has_own_past:
        result = result.with_warning(
            "Decoys can be told from real features: they have less memory. If the target's noise "
            "is autocorrelated and its own past is not an input, the FDR may be above the level. "
            "Measure it on these inputs with check_fdr."
        )
    memory = memories.median()
    if memory > DRIFT_MEMORY and n_fitted * (1 - memory) / (1 + memory) < MIN_INDEPENDENT_ROWS:
        result = result.with_warning(
            "Most features drift like random walks, so the rows hold few independent "
            "observations and unrelated series can look related. Difference the series "
            "(difference=True, --difference), which asks what predicts the target's change in "
            "place of its level."
        )
    return result


def _unit(values: Tensor) -> Tensor:
    centred = values - values.mean(dim=0)
    return centred / centred.norm(dim=0).clamp(min=1e-12)


def _link_gaps(total: Tensor, difference: Tensor, real: Tensor, is_other: Tensor) -> Tensor:
    """Each column's mean partial correlation of V with the columns closest to U, given U."""
    links = (total.T @ real) * is_other
    neighbours = links.abs().topk(min(N_NEIGHBOURS, real.shape[1]), dim=1).indices
    link, cross = links.gather(1, neighbours), (difference.T @ real).gather(1, neighbours)
    overlap = (total * difference).sum(dim=0)[:, None]
    room = ((1 - overlap**2) * (1 - link**2)).clamp(min=1e-6).sqrt()
    return (link.sign() * (cross - overlap * link) / room).mean(dim=1)


def _lagged(first: Tensor, second: Tensor, design: Design) -> Tensor:
    """Each column's correlation from one row to the next, within a series."""
    same = torch.as_tensor(design.series[1:] == design.series[:-1])
    return (first[1:][same] * second[:-1][same]).sum(dim=0) / same.float().mean().clamp(min=0.5)
