"""The Permutation-SHAP derivative and the plain gradient, by autograd."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from ..core.arguments import check_count
from .task import Function, Sums, Task, explainable


def shap_derivatives(
    model: Callable[[Tensor], Tensor], inputs: Any, n_draws: int = 10, seed: int = 0
) -> Tensor:
    """psi = mean over rows of d Phi_j(x) / d x_j, shaped (time, channels).

    Phi_j is the Permutation-SHAP value of channel j, all its time steps together, against other
    rows of ``inputs`` as the background. ``inputs`` is (rows, time, channels), or (rows,
    channels), which gives one time step. Several outputs are averaged.
    """
    inputs = torch.as_tensor(inputs.to_numpy(copy=True) if hasattr(inputs, "iloc") else inputs)
    if inputs.ndim not in (2, 3) or len(inputs) < 2:
        raise ValueError(
            "inputs must be (rows, time, channels) or (rows, channels), with at least two rows; "
            f"got {tuple(inputs.shape)}."
        )
    weight = next(model.parameters(), None) if isinstance(model, nn.Module) else None
    like = inputs if weight is None else weight
    dtype = like.dtype if like.is_floating_point() else torch.get_default_dtype()
    windows = inputs.detach() if inputs.ndim == 3 else inputs.detach()[:, None]

    def function(block: Tensor, first: int = 0) -> Tensor:
        outputs = model(block if inputs.ndim == 3 else block[:, 0])
        return outputs.reshape(len(block), -1).mean(dim=1, keepdim=True)

    task = Task(
        block=lambda rows: (windows[rows].to(like.device, dtype), function),
        n_rows=len(inputs),
        players=torch.arange(inputs.shape[-1]),
        n_draws=check_count("n_draws", n_draws),
        seed=seed,
        max_rows=len(inputs),
    )
    with explainable(model):
        return shap_sums(task).mean[0].to(dtype)


def shap_sums(task: Task) -> Sums:
    """One backward pass gives a sample of the SHAP derivative for every player.

    psi_j(x) is the mean gradient at hybrids of x and a background row, with j on x's side and
    the size of that side uniform. Over all rows the two sides are exchangeable, so a hybrid
    serves the players of both. A player lands on a side in proportion to its size, which the
    weight 1 / size undoes.
    """
    n_players = int(task.players.max()) + 1

    def work() -> Sums:
        sums = Sums()
        for inputs, function, generator in task.blocks():
            n_rows = len(inputs)
            for _ in range(task.n_draws):
                # With a uniform chance, the size of the own side is uniform on 0..P.
                chance = torch.rand(n_rows, 1, generator=generator)
                is_own = torch.rand(n_rows, n_players, generator=generator) < chance
                n_own = is_own.sum(dim=1, keepdim=True)
                is_own = is_own[:, task.players].to(inputs.device)
                sizes = torch.where(is_own, n_own.to(inputs), (n_players - n_own).to(inputs))
                background = background_rows(inputs, generator)
                hybrid = torch.where(is_own[:, None], inputs, background)
                psi, shares = _gradient(function, hybrid, generator, task.rows_a_call)
                sums.add(psi, 1 / sizes.to(psi), shares, task.partners)
        return sums

    return task.summed(work)


def gradient_sums(task: Task) -> Sums:
    """The gradient at the rows themselves: the paper's "fitted derivative"."""

    def work() -> Sums:
        sums = Sums()
        for inputs, function, generator in task.blocks():
            for _ in range(task.n_draws):
                psi, shares = _gradient(function, inputs, generator, task.rows_a_call)
                sums.add(psi, torch.ones_like(psi[:, 0]), shares, task.partners)
                if shares.shape[1] == 1:
                    break
        return sums

    return task.summed(work)


def background_rows(inputs: Tensor, generator: torch.Generator) -> Tensor:
    """Another row for each row. A block is a random sample, so any rotation of it will do."""
    return inputs.roll(int(torch.randint(1, len(inputs), (), generator=generator)), dims=0)


def _gradient(
    function: Function, inputs: Tensor, generator: torch.Generator, rows_a_call: int | None
) -> tuple[Tensor, Tensor]:
    """Each row's gradient of one output, picked at random, and the picks as one-hot rows."""
    n_rows, size = len(inputs), rows_a_call or len(inputs)
    gradients, shares = [], torch.empty(0)
    for first in range(0, n_rows, size):
        chunk = inputs[first : first + size].detach().requires_grad_()
        outputs = function(chunk.clone(), first) if first else function(chunk.clone())
        if not first:
            n_outputs = outputs.shape[1]
            picks = torch.randperm(max(n_rows, n_outputs), generator=generator)[:n_rows]
            shares = nn.functional.one_hot(picks % n_outputs, n_outputs).to(outputs)
        gradient = None
        if outputs.requires_grad:
            picked = shares[first : first + size]
            (gradient,) = torch.autograd.grad(outputs, chunk, picked, allow_unused=True)
        if gradient is None:
            raise ValueError(
                "The model's output has no gradient with respect to its input. Remove any detach() "
                'or no_grad on the way, or use attribution="smoothed_shap", which needs none.'
            )
        gradients.append(gradient.to(torch.promote_types(gradient.dtype, torch.float32)))
    return torch.cat(gradients), shares.to(gradients[0])
