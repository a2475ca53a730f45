"""The importance of features that give no gradient, from differences of the model's outputs."""

from __future__ import annotations

import numpy as np
import torch

from ..data.design import Design
from .shap import background_rows
from .task import Sums, Task


def with_codes(sums: Sums, task: Task, design: Design) -> Sums:
    """The sums, with each code's attribution being what another row's code would change.

    Half the mean squared change is the squared slope, for a straight line in a standardised
    input, so the two kinds of feature stand on one scale.
    """
    features = design.coded_features()

    @torch.no_grad()
    def work() -> Sums:
        found = Sums()
        for inputs, function, generator in task.blocks():
            usual, background = function(inputs.clone()), background_rows(inputs, generator)
            changes = []
            for feature in features:
                is_own = torch.as_tensor(design.feature_of == feature).to(inputs.device)
                change = function(torch.where(is_own, background, inputs)) - usual
                changes.append(change.float().square().mean(dim=1).sum() / 2)
            found.merge({"square": torch.stack(changes), "weight": torch.tensor(len(inputs))})
        return found

    found = task.summed(work).totals
    totals = {name: total.clone() for name, total in sums.totals.items()}
    for feature, square in zip(features, found["square"] / found["weight"], strict=True):
        columns = np.flatnonzero(design.feature_of == feature)
        weight, share = totals["weight"][:, columns], square / len(columns)
        totals["square"][columns] = share * weight.sum(dim=0)
        totals["mean"][:, :, columns] = 0
        totals["mean"][:, -1, columns] = share.sqrt() * weight
    return Sums(totals)


def no_attributions(design: Design) -> Sums:
    """For a model that reads nothing but codes."""
    zeros = torch.zeros(1, design.n_steps, len(design.columns), dtype=torch.float64)
    return Sums({"weight": 1 + zeros[:, 0], "mean": zeros, "square": zeros[0, 0]})
