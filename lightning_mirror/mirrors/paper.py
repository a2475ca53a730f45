"""The paper's mirror: white noise, projected off the features (Algorithms 3 and 4)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from ..core.seeds import random_stream
from ..data.design import Design
from .base import Copier, Draw, Mirror, Refine, by_column
from .layout import Layout, block_power
from .precision import plain_arithmetic

# Past this many values a row, least squares gives way to the paper's ridge, times the rows.
LEAST_SQUARES_LIMIT = 0.8
PAPER_RIDGE = 0.1
# Stands in for no ridge, so that collinear columns can be factorised.
PAPER_JITTER = 1e-10

Take = Callable[[Tensor, Layout, Tensor], Tensor]
"""From the sample's (values, rows) of noise, its layout and some other rows, to their noise."""


class PaperDraw(Draw):
    """``noises`` holds each decoy of the sample, as (values, rows). Other rows resample them."""

    remedy = 'Use mirror="matched", whose decoys keep those ties. '

    def __init__(self, mirror: PaperMirror, seed: int, refine: Refine | None) -> None:
        super().__init__(mirror.sample, mirror.n_decoys, seed, refine)
        self.layout = layout = mirror.layout
        rng, real = random_stream(seed, "paper noise"), layout.flatten(mirror.windows)
        closed_form = block_power(layout.covariances(real), 0.5)
        noises = []
        for _ in range(mirror.n_decoys):
            projected = mirror.project(torch.from_numpy(rng.standard_normal(real.shape)))
            unit = block_power(layout.covariances(projected), -0.5, 1e-12)
            scaled = [g @ u for g, u in zip(closed_form, unit, strict=True)]
            noises.append(layout.multiply(scaled, projected).float())
        perturbations = self._perturbations(real, torch.zeros_like(real), noises[0], layout)
        self.noises = [layout.multiply(perturbations, noise) for noise in noises]

    def copier(self, design: Design, purpose: str, is_sample: bool) -> Copier:
        take = None if is_sample else self.resampler(design, purpose)
        return WholeCopier(design, partial(self._decoys, take))

    def resampler(self, design: Design, purpose: str) -> Take:
        """White noise belongs to no series, so any row of the sample may be the donor."""
        rng = random_stream(self.seed, "shifts", purpose)
        shifts = rng.integers(len(self.sample), size=len(self.layout.features))
        return partial(_shifted, torch.as_tensor(shifts))

    def _decoys(self, take: Take | None, windows: Tensor, rows: Tensor) -> Tensor:
        layout, decoys = self.layout, torch.zeros(len(self.noises), *windows.shape)
        for decoy, noise in zip(decoys, self.noises, strict=True):
            taken = noise[:, rows] if take is None else take(noise, layout, rows)
            decoy[layout.columns] = layout.unflatten(taken)
        return decoys


def _shifted(shifts: Tensor, noise: Tensor, layout: Layout, rows: Tensor) -> Tensor:
    """A circular shift for each feature, which moves on with each pass through the sample."""
    n_donors = noise.shape[1]
    donors = (rows + shifts[:, None] * (1 + rows // n_donors)) % n_donors
    return noise.gather(1, donors[layout.owner])


@dataclass
class WholeCopier(Copier):
    """``decoys`` takes (columns, time, rows) and the rows' numbers to (decoys, the same)."""

    design: Design
    decoys: Callable[[Tensor, Tensor], Tensor]

    def fill(self, rows: Tensor, copies: Tensor) -> None:
        windows = by_column(self.design, rows.numpy())
        decoys = self.decoys(windows, rows)[: copies.shape[1] - 1]
        copies.copy_(torch.cat([windows[None], decoys]).permute(3, 0, 2, 1))


class PaperMirror(Mirror):
    """N_j = Z~_j G_j, where Z~_j is an orthonormal basis of A Z_j for Gaussian Z_j.

    A = I - X (X'X + lambda I)^-1 X', with an intercept. lambda is 0, or 0.1 n where X has more
    than 0.8 n columns. G_j starts at (X_j'X_j)^(1/2), the optimum under linear kernels.
    """

    draw_type = PaperDraw
    bytes_a_decoy = 24

    @plain_arithmetic()
    def __init__(self, design: Design, n_decoys: int = 1) -> None:
        super().__init__(design, n_decoys)
        self.layout = Layout(design.members(), design.n_steps)
        windows = by_column(self.sample).double()
        self.windows = windows - windows.mean(dim=2, keepdim=True)
        values = self.windows.flatten(0, 1)
        n_values, n_rows = values.shape
        self.is_ridge = n_values > LEAST_SQUARES_LIMIT * n_rows
        self.penalty = (PAPER_RIDGE if self.is_ridge else PAPER_JITTER) * n_rows
        self.is_dual = n_values > n_rows
        gram = values.T @ values if self.is_dual else values @ values.T
        gram.diagonal().add_(self.penalty)
        self.factor = torch.linalg.cholesky(gram)

    def project(self, noise: Tensor) -> Tensor:
        """A Z, for (values, rows) of noise."""
        noise, values = noise - noise.mean(dim=1, keepdim=True), self.windows.flatten(0, 1)
        if self.is_dual:
            return self.penalty * torch.cholesky_solve(noise.T, self.factor).T
        return noise - torch.cholesky_solve(values @ noise.T, self.factor).T @ values

    @plain_arithmetic()
    def draw(self, seed: int, refine: Refine | None) -> Draw:
        return self.draw_type(self, seed, refine)
