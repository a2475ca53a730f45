"""The paper's estimator: sampled Shapley values, then the slope of a local-quadratic smooth."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from .shap import background_rows
from .task import Function, Sums, Task
from .tuning import SMOOTHING_ANCHORS, SMOOTHING_ROWS, SMOOTHING_SPAN


def smoothed_shap_sums(task: Task) -> Sums:
    """Needs no gradients, but a forward pass for every player and draw."""
    task = replace(task, max_rows=min(task.max_rows, SMOOTHING_ROWS))

    def sample() -> list[tuple[Tensor, Tensor]]:
        return [
            (inputs.cpu(), shapley_values(function, inputs, task, generator).cpu())
            for inputs, function, generator in task.blocks()
        ]

    blocks = [block for share in task.gather(sample) for block in share]
    inputs = torch.cat([block[0] for block in blocks]).double()
    values = torch.cat([block[1] for block in blocks]).double()
    sums = Sums()
    for output in range(values.shape[1]):
        slopes = [
            local_slopes(inputs[:, :, channel].T, values[:, output, channel]).T
            for channel in range(inputs.shape[2])
        ]
        sums.add_output(torch.stack(slopes, dim=2), output, values.shape[1], task.partners)
    return sums


def shapley_values(
    function: Function, inputs: Tensor, task: Task, generator: torch.Generator
) -> Tensor:
    """The value of each channel's player, as (rows, outputs, channels), by Captum."""
    from captum.attr import ShapleyValueSampling

    sampler = ShapleyValueSampling(function)
    with torch.no_grad():
        n_outputs = function(inputs.clone()).shape[1]
    values = inputs.new_zeros(len(inputs), n_outputs, inputs.shape[2])
    for _ in range(task.n_draws):
        # Captum uses one order for a whole batch. Renumbering gives each row its own.
        keys = torch.rand(len(inputs), int(task.players.max()) + 1, generator=generator)
        mask = keys.argsort(dim=1)[:, None, task.players].to(inputs.device)
        baselines = background_rows(inputs, generator)
        for output in range(n_outputs):
            cells = sampler.attribute(
                inputs, baselines=baselines, target=output, feature_mask=mask, n_samples=1
            )
            # A player's value is repeated in each of its cells.
            values[:, output] += cells[:, 0] / task.n_draws
    return values


def local_slopes(x: Tensor, y: Tensor) -> Tensor:
    """The slope of y (rows,) against each of x (variables, rows), at every row.

    A quadratic is fitted with tricube weights over the nearest 30% of the rows. It is fitted
    at 32 quantiles, and the slopes between them are interpolated.
    """
    n_rows = x.shape[1]
    picks = torch.linspace(0, n_rows - 1, min(SMOOTHING_ANCHORS, n_rows)).round().long()
    anchors = x.sort(dim=1).values[:, picks].contiguous()
    offsets = x[:, None] - anchors[:, :, None]
    distances = offsets.abs()
    reach = distances.kthvalue(math.ceil(SMOOTHING_SPAN * n_rows), dim=2, keepdim=True).values
    # Among ties, as in a 0/1 column, the window must reach another value to have a slope.
    nearest = distances.masked_fill(distances == 0, math.inf).amin(dim=2, keepdim=True)
    is_tied = reach <= nearest
    reach = torch.where(is_tied, 2 * nearest, reach)
    u = offsets / reach
    basis = torch.stack([torch.ones_like(u), u, u.square() * ~is_tied], dim=2)
    weighted = basis * (1 - u.abs() ** 3).clamp(min=0)[:, :, None] ** 3
    normal = weighted @ basis.mT + 1e-9 * torch.eye(3)
    slopes = torch.linalg.solve(normal, weighted @ y)[..., 1] / reach[..., 0]

    right = torch.searchsorted(anchors, x.contiguous()).clamp(1, len(picks) - 1)
    low, high = anchors.gather(1, right - 1), anchors.gather(1, right)
    share = ((x - low) / (high - low).clamp(min=1e-300)).clamp(0, 1)
    return torch.lerp(slopes.gather(1, right - 1), slopes.gather(1, right), share)
