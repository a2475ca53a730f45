"""The covariance of the scores, shrunk as little as the number of rows allows."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from .layout import Layout

# With this many rows a value, the sample covariance is used almost as it is.
AMPLE_ROWS = 4
# The least shrinkage that keeps the inverse stable: SCALE (values / rows)^POWER, up to MOST.
LEAST_SHRINKAGE_SCALE = 0.2
LEAST_SHRINKAGE_POWER = 3
LEAST_SHRINKAGE_MOST = 0.1
# Tried on the entries that are mostly noise, and judged on at most this many last rows, or
# on one row in HELD_OUT_ONE_IN.
SHRINKAGES = (0.01, 0.03, 0.1, 0.3, 0.6, 0.9, 1.0)
HELD_OUT_ROWS = 600
HELD_OUT_ONE_IN = 4
# Common factors are never shrunk: the most that are sought, and the power steps to find them.
COMMON_FACTORS = 64
COMMON_POWER_STEPS = 4
# Any search for factors takes at most one for this many values or rows. A factor counts if
# its variance is this many times the most that pure noise gives.
SIZE_A_FACTOR = 10
CLEAR_OF_NOISE = 1.1
# Features are linked by a correlation of this size, and of this many standard errors, which
# chance does not reach among millions of pairs.
MIN_LINK = 0.2
LINK_ERRORS = 6.5
# Always added to the diagonal.
RIDGE = 1e-4


def shrunk_covariance(
    scores: Tensor,
    products: Tensor,
    n_values: int,
    layout: Layout,
    invert: Callable[[Tensor], Tensor | None],
    rng: np.random.Generator,
) -> Tensor:
    """Sigma = common + own + (1 - a) linked + (1 - b) unlinked, with a <= b.

    The sample covariance is split into common factors, each feature's own block, entries
    between features that are linked by a chain of clear correlations, and the rest.

    Too little shrinkage makes decoys resemble their features, which costs power. Too much lets
    a null feature stand in for a true one better than its decoy can, which costs FDR. So a is
    no more than a stable inverse needs, and b, which is for entries that are mostly noise,
    maximises the pseudo-likelihood of the last rows when they are held out.

    ``scores`` is (values, rows), whitened within each feature, and ``products`` is its Gram
    matrix, which is used up. ``n_values`` counts the directions that vary. ``invert`` gives None
    for a matrix that is not positive definite.
    """
    n_rows = scores.shape[1]
    whole = _Parts(products, n_rows, layout, rng)
    is_ample, can_hold_out = AMPLE_ROWS * n_values <= n_rows, n_rows >= HELD_OUT_ONE_IN
    if is_ample or whole.largest_cluster >= n_values or not can_hold_out:
        weight = _least_weight(n_values, n_rows)
        return whole.shrunk(weight, weight)
    linked = _least_weight(whole.largest_cluster, n_rows)
    held = scores[:, -min(n_rows // HELD_OUT_ONE_IN, HELD_OUT_ROWS) :]
    fold = _Parts(products.addmm_(held, held.T, alpha=-1), n_rows - held.shape[1], layout, rng)
    best, lowest = 1.0, math.inf
    for weight in (weight for weight in reversed(SHRINKAGES) if weight >= linked):
        loss = _pseudo_likelihood_loss(invert(fold.shrunk(linked, weight)), held)
        if loss > lowest:
            break
        best, lowest = weight, loss
    return whole.shrunk(linked, best)


def _least_weight(n_values: int, n_rows: int) -> float:
    weight = LEAST_SHRINKAGE_SCALE * (n_values / n_rows) ** LEAST_SHRINKAGE_POWER
    return min(weight, LEAST_SHRINKAGE_MOST)


class _Parts:
    """One sample covariance, split as ``shrunk_covariance`` describes."""

    def __init__(
        self, products: Tensor, n_rows: int, layout: Layout, rng: np.random.Generator
    ) -> None:
        self.sample = products / n_rows
        loadings = common_loadings(self.sample, n_rows, rng)
        self.rest = torch.addmm(self.sample, loadings, loadings.T, alpha=-1)
        cluster = _clusters(self.rest, n_rows, layout)[layout.owner]
        self.largest_cluster = int(cluster.bincount().max())
        for own in layout.diagonal(self.rest):
            own.zero_()
        self.linked = self.rest * (cluster[:, None] == cluster)

    def shrunk(self, linked: float, unlinked: float) -> Tensor:
        matrix = torch.add(self.sample, self.rest, alpha=-unlinked)
        matrix.add_(self.linked, alpha=unlinked - linked).diagonal().add_(RIDGE)
        return matrix


def _pseudo_likelihood_loss(precision: Tensor | None, held_out: Tensor) -> float:
    """The mean log squared error of predicting each value from all the others.

    That is the pseudo-likelihood with each variance refitted, so a change of volatility does
    not pass for a poor estimate of the correlations.
    """
    if precision is None:
        return math.inf
    errors = precision @ held_out / precision.diagonal()[:, None]
    return float(errors.square().mean(dim=1).clamp(min=1e-6).log().mean())


def common_loadings(sample: Tensor, n_rows: int, rng: np.random.Generator) -> Tensor:
    """Loadings of the factors that stand clear of the Marchenko-Pastur edge."""
    n_values = len(sample)
    shape = (n_values, min(COMMON_FACTORS, n_values // SIZE_A_FACTOR))
    basis = leading_subspace(sample.matmul, shape, sample.dtype, COMMON_POWER_STEPS, rng)
    image = sample @ basis
    variances, axes = clear_factors(basis.T @ image, n_values, n_rows)
    # This is the Nystrom form, so what it leaves of the sample is positive semi-definite.
    return image @ axes * ((variances - 1).sqrt() / variances)


def _clusters(rest: Tensor, n_rows: int, layout: Layout) -> Tensor:
    spread = rest.diagonal().clamp(min=1e-6).sqrt()
    bar = max(MIN_LINK, LINK_ERRORS / math.sqrt(n_rows))
    first, second = torch.nonzero((rest / spread).abs_() > bar * spread[:, None], as_tuple=True)
    links = np.zeros((len(layout.features),) * 2, dtype=bool)
    links[layout.owner[first].numpy(), layout.owner[second].numpy()] = True
    return torch.as_tensor(connected_components(links, directed=False)[1])


def leading_subspace(
    times: Callable[[Tensor], Tensor],
    shape: tuple[int, int],
    dtype: torch.dtype,
    n_steps: int,
    rng: np.random.Generator,
) -> Tensor:
    """An orthonormal (values, width) basis, by power steps with ``times``, the matrix's product.

    torch's own randomised SVD draws from the global generator.
    """
    basis = torch.as_tensor(rng.standard_normal(shape), dtype=dtype)
    for _ in range(n_steps):
        basis = torch.linalg.qr(times(basis)).Q
    return basis


def clear_factors(within: Tensor, n_values: int, n_rows: int) -> tuple[Tensor, Tensor]:
    """The variances and axes of a subspace's covariance that clear the Marchenko-Pastur edge."""
    variances, axes = torch.linalg.eigh(within)
    clear = variances > CLEAR_OF_NOISE * (1 + math.sqrt(n_values / n_rows)) ** 2
    return variances[clear], axes[:, clear]
