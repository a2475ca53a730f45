"""The kernel objective for the perturbation matrices G_j, and its batched optimiser."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from .layout import Layout
from .precision import plain_arithmetic

# The objective is quadratic in the rows, so it is estimated on small blocks of them.
BLOCK_ROWS = 16
BLOCKS_A_STEP = 8
# Blocks to fit on, from the first two thirds of the rows, and to check on, from the rest.
FIT_BLOCKS = 64
CHECK_BLOCKS = 24
# Each feature takes about a megabyte, and none depends on the others.
FEATURES_AT_ONCE = 64
# Enough for a median distance. Squared distances below TIED count as ties.
BANDWIDTH_ROWS = 256
TIED = 1e-4
# The closed form is near the optimum, so a few large steps with a short memory suffice.
MAX_STEPS = 40
STEPS_A_CHECK = 4
LEARNING_RATE = 0.04
ADAM_BETAS = (0.6, 0.95)
# The gain on held-out rows, in standard errors, for a feature to go on and to keep its G_j.
PROGRESS = 1.0
EVIDENCE = 3.0


def kernel_objective(u_gram: Tensor, v_gram: Tensor, w_gram: Tensor) -> Tensor:
    """I^2 = [(H K_U H) o (H K_V H) o K_W]_++ / n^2, over any leading batch dimensions."""
    return (_centred(u_gram) * _centred(v_gram) * w_gram).mean(dim=(-2, -1))


def block_objective(u_gram: Tensor, v_gram: Tensor, w_gram: Tensor) -> Tensor:
    """The same quantity from a few rows, by U-centring, which leaves the diagonal out.

    The plain formula has a bias of order 1 / n that shrinks with V. On a small block it would
    reward noise for being small.
    """
    n_rows = u_gram.shape[-1]
    products = _u_centred(u_gram) * _u_centred(v_gram) * w_gram
    return products.sum(dim=(-2, -1)) / (n_rows * (n_rows - 3))


def _centred(gram: Tensor) -> Tensor:
    gram = gram - gram.mean(dim=-1, keepdim=True)
    return gram - gram.mean(dim=-2, keepdim=True)


def _u_centred(gram: Tensor) -> Tensor:
    n_rows = gram.shape[-1]
    off_diagonal = 1 - torch.eye(n_rows, dtype=gram.dtype)
    gram = gram * off_diagonal
    sums = gram.sum(dim=-1, keepdim=True)
    shift = (sums - sums.sum(dim=-2, keepdim=True) / (2 * (n_rows - 1))) / (n_rows - 2)
    return (gram - shift - shift.mT) * off_diagonal


def squared_distances(points: Tensor) -> Tensor:
    """Between the rows of (..., rows, size)."""
    norms = points.square().sum(dim=-1, keepdim=True)
    return norms + norms.mT - 2 * points @ points.mT


def gaussian_gram(points: Tensor) -> Tensor:
    """exp(-|a - b|^2 / 2), for points that are already divided by their bandwidth."""
    half_norms = points.square().sum(dim=-1, keepdim=True) / 2
    # The exponent is positive by rounding only, but far from the origin that could overflow.
    return (points @ points.mT - half_norms - half_norms.mT).clamp(max=1).exp()


class KernelObjective(nn.Module):
    """I_j(G_j)^2 for a batch of features of one size, on blocks of rows.

    The branches are U, V = X +- (centre + noise G_j), under Gaussian kernels. Inputs are
    (features, blocks, rows, size), already scaled by the unmirrored block's bandwidth.
    """

    def __init__(self, real: Tensor, centre: Tensor, noise: Tensor, w_gram: Tensor) -> None:
        super().__init__()
        self.plus, self.minus = nn.Buffer(real + centre), nn.Buffer(real - centre)
        self.noise, self.w_gram = nn.Buffer(noise), nn.Buffer(w_gram)

    def forward(self, matrices: Tensor, features: Tensor, blocks: slice) -> Tensor:
        """The objective of each of ``features`` on each block."""
        noise = self.noise[features, blocks]
        moved = (noise.flatten(1, 2) @ matrices).view_as(noise)
        return block_objective(
            gaussian_gram(self.plus[features, blocks] + moved),
            gaussian_gram(self.minus[features, blocks] - moved),
            self.w_gram[features, blocks],
        )


@dataclass(frozen=True)
class Refined:
    """G_j for some features, and each one's held-out objective at every check."""

    matrices: dict[int, Tensor]
    curves: dict[int, list[float]]


@plain_arithmetic()
def optimise_perturbations(
    real: Tensor,
    centre: Tensor,
    noise: Tensor,
    layout: Layout,
    rng: np.random.Generator,
    *,
    rank: int = 0,
    world_size: int = 1,
) -> Refined:
    """Refine G_j from the identity, for every ``world_size``-th feature from ``rank`` on.

    The arguments are (values, rows), with the noise already at its closed-form scale. Adam
    runs on blocks from the first two thirds of the rows, and the last third decides when a
    feature stops and whether its G_j is kept. No feature's result depends on the others'.

    It runs on the CPU: the work is small, and every machine then agrees.
    """
    rows, n_fit = _row_blocks(real.shape[1], rng)
    spread = real.std(dim=1, keepdim=True).clamp(min=1e-6)
    sampled = [(values[:, rows.flatten()] / spread).float() for values in (real, centre, noise)]
    whole = squared_distances(sampled[0].T.unflatten(0, rows.shape))

    refined, first = Refined({}, {}), 0
    for unit, *parts in zip(*map(layout.split, (spread, *sampled)), strict=True):
        mine = torch.arange(len(unit))[rank::world_size]
        for batch in mine.split(FEATURES_AT_ONCE) if len(mine) else ():
            x, c, z = (part[batch].mT.unflatten(1, rows.shape) for part in parts)
            own = squared_distances(x)
            others = (whole - own).clamp(min=0)
            w_gram = (others / (-2 * _median_off_diagonal(others))).exp()
            width = _median_off_diagonal(own).sqrt()
            objective = KernelObjective(x / width, c / width, z / width, w_gram)
            matrices, curves = _descend(objective, n_fit)
            features = [layout.features[first + number] for number in batch.tolist()]
            scale = unit[batch].double()
            refined.matrices.update(zip(features, matrices * scale.mT / scale, strict=True))
            refined.curves.update(zip(features, curves.T.tolist(), strict=True))
        first += len(unit)
    return refined


def _row_blocks(n_rows: int, rng: np.random.Generator) -> tuple[Tensor, int]:
    """Row numbers as (blocks, rows), and how many of the blocks are for fitting."""
    split = 2 * n_rows // 3
    size = min(BLOCK_ROWS, (n_rows - split) // 2)
    n_fit, n_check = (
        min(FIT_BLOCKS, split // size),
        min(CHECK_BLOCKS, (n_rows - split) // size),
    )
    fit = rng.permutation(split)[: n_fit * size]
    check = split + rng.permutation(n_rows - split)[: n_check * size]
    return torch.as_tensor(np.concatenate([fit, check])).view(-1, size), n_fit


def _median_off_diagonal(distances: Tensor) -> Tensor:
    """Over the pairs of a few hundred rows, leaving out ties so that 0/1 columns get a width."""
    size = distances.shape[-1]
    upper = torch.triu_indices(size, size, 1)
    pairs = distances[:, : BANDWIDTH_ROWS // size, upper[0], upper[1]].flatten(1)
    median = pairs.masked_fill(pairs < TIED, torch.nan).nanmedian(dim=1).values
    return median.nan_to_num(1.0)[:, None, None, None]


@torch.enable_grad()
def _descend(objective: KernelObjective, n_fit: int) -> tuple[Tensor, Tensor]:
    count, _, _, size = objective.noise.shape
    identity = torch.eye(size).repeat(count, 1, 1)
    matrices, best = identity.clone().requires_grad_(), identity.clone()
    optimiser = torch.optim.Adam([matrices], lr=LEARNING_RATE, betas=ADAM_BETAS, eps=1e-12)
    active, held_out = torch.arange(count), slice(n_fit, None)
    at_start = objective(identity, active, held_out)
    at_best = at_start.clone()
    curves = [at_start.mean(dim=1)]
    for step in range(1, MAX_STEPS + 1):
        first = (step - 1) * BLOCKS_A_STEP % n_fit
        blocks = slice(first, min(first + BLOCKS_A_STEP, n_fit))
        optimiser.zero_grad()
        objective(matrices[active], active, blocks).mean(dim=1).sum().backward()
        optimiser.step()
        if step % STEPS_A_CHECK:
            continue
        with torch.no_grad():
            values = objective(matrices[active], active, held_out)
            improving = _clearly_lower(values, at_best[active], PROGRESS)
            active, values = active[improving], values[improving]
            best[active], at_best[active] = matrices[active], values
        curves.append(at_best.mean(dim=1))
        if not len(active):
            break
    kept = _clearly_lower(at_best, at_start, EVIDENCE)
    return torch.where(kept[:, None, None], best, identity).double(), torch.stack(curves)


def _clearly_lower(new: Tensor, old: Tensor, standard_errors: float) -> Tensor:
    gain = old - new
    return gain.mean(dim=1) > standard_errors * gain.std(dim=1) / gain.shape[1] ** 0.5


def convergence_curve(curves: dict[int, list[float]]) -> tuple[tuple[int, float], ...]:
    """(step, mean best held-out objective); a feature that has stopped keeps its last value."""
    length = max(map(len, curves.values()))
    padded = [curves[j] + curves[j][-1:] * (length - len(curves[j])) for j in sorted(curves)]
    means = np.mean(padded, axis=0)
    return tuple((check * STEPS_A_CHECK, float(mean)) for check, mean in enumerate(means))
