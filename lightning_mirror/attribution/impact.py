"""How much each feature moves a model's prediction, from a few forward passes on one block.

A feature's window is swapped for that of another row. Half the mean square of the change is the
variance of the prediction when that feature alone varies, so curves and pairs count in full.
For a linear model its root is the standard deviation of the feature's term.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.seeds import random_stream
from ..data.curves import fit_curve, worth_a_curve
from ..data.design import Design
from ..selection.findings import Family
from ..selection.result import Selection

N_ROWS = 256
# For a feature with no evidence.
N_IDLE_ROWS = 64
MAX_FEATURES = 56
# Among more features than that, only this many are measured beyond those selected.
RUNNERS_UP = 12
MAX_FAMILIES = 12
# The features that get a curve are swapped this many times in all, for a steadier picture.
N_CURVE_SWAPS = 3


def sample_rows(n_rows: int, seed: int) -> Tensor:
    """The rows of the block that ``with_impact`` works on."""
    return torch.as_tensor(random_stream(seed, "impact rows").permutation(n_rows)[:N_ROWS])


@torch.no_grad()
def with_impact(
    selection: Selection,
    design: Design,
    function: Callable[[Tensor], Tensor],
    inputs: Tensor,
    real: Any,
    players: Any,
    *,
    output_scale: Any = None,
    seed: int = 0,
) -> Selection:
    """The selection with its ``impact``, its ``curves`` and the impact of its ``families``.

    Args:
        selection: says which features come first, where there are too many to measure all.
        design: names the columns and gives their scale.
        function: from a tensor shaped like ``inputs`` to (rows, outputs).
        inputs: (rows, time, channels), as the model reads them.
        real: (rows, time, columns), the standardised real values of the same rows.
        players: the feature number of each channel, negative for a control.
        output_scale: a factor for each output, to the target's unit. Of several outputs, the one
            that a feature moves most is reported.
        seed: for the pairing of the rows.
    """
    real, players = _on_host(real), _on_host(players)
    scale = 1.0 if output_scale is None else _on_host(output_scale)
    order = random_stream(seed, "impact swaps").permutation(len(inputs))
    rows = np.arange(len(inputs))
    # Steps along one random cycle, so that no row is its own donor.
    donors = [np.roll(order, step + 1)[order.argsort()] for step in range(N_CURVE_SWAPS)]
    before = _on_host(function(inputs.clone()))

    def changes(features: Sequence[int], swap: int = 0, n_rows: int = N_ROWS) -> np.ndarray:
        is_swapped = torch.as_tensor(np.isin(players, features), device=inputs.device)
        others = inputs[torch.as_tensor(donors[swap][:n_rows], device=inputs.device)]
        after = _on_host(function(torch.where(is_swapped, others, inputs[:n_rows])))
        return np.asarray((after - before[:n_rows]) * scale)

    wanted = _by_priority(selection)
    if len(wanted) > MAX_FEATURES:
        wanted = wanted[: min(MAX_FEATURES, len(selection.names) + RUNNERS_UP)]
    is_idle = (selection.statistics == 0) & ~selection.kept
    first = {j: changes([j], 0, N_IDLE_ROWS if is_idle[j] else N_ROWS) for j in wanted}
    impact = np.full(len(selection.feature_names), np.nan)
    impact[list(first)] = [_sizes(moves).max() for moves in first.values()]

    curves = []
    for j in worth_a_curve(selection, impact):
        again = changes([j]) if len(first[j]) < len(inputs) else first[j]
        moves = np.vstack([again, *(changes([j], swap) for swap in range(1, N_CURVE_SWAPS))])
        sizes = _sizes(moves)
        impact[j], pairs = sizes.max(), (np.tile(rows, N_CURVE_SWAPS), np.concatenate(donors))
        curves.append(fit_curve(design, j, real, *pairs, moves[:, sizes.argmax()]))

    def members(family: Family) -> list[int]:
        return [design.feature_names.index(name) for name in family.members]

    slopes = np.linalg.norm(selection.effects, axis=1)
    largest = sorted(selection.families, key=lambda family: -slopes[members(family)].sum())
    joint = {f: float(_sizes(changes(members(f))).max()) for f in largest[:MAX_FAMILIES]}
    return selection.replace(
        impact=impact,
        curves=filter(None, curves),
        families=[replace(family, impact=joint.get(family)) for family in selection.families],
    )


def _by_priority(selection: Selection) -> list[int]:
    """Selected features first; then by the better of their ranks in evidence and in slope."""
    by_slope = np.argsort(-np.linalg.norm(selection.effects, axis=1), kind="stable")
    rank = np.minimum(by_slope.argsort(), selection.ranking.argsort())
    is_tested = ~np.isin(selection.feature_names, selection.untested)
    return [int(j) for j in np.lexsort((rank, ~selection.mask)) if is_tested[j]]


def _sizes(changes: np.ndarray) -> np.ndarray:
    """For each output. A swap moves it by the difference of two draws, hence the half."""
    return np.asarray(np.sqrt(np.mean(changes**2, axis=0) / 2))


def _on_host(values: Any) -> np.ndarray:
    """Double precision starts only on the CPU, as some devices have none."""
    if isinstance(values, Tensor):
        return values.detach().cpu().double().numpy()
    return np.asarray(values, dtype=float)
