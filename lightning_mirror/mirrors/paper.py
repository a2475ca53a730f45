"""The paper's mirror: white noise, projected off the features (Algorithms 3 and 4)."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ..core.seeds import random_stream
from ..data.design import Design
from .base import Draw, Mirror, Refine, by_column
from .held import HeldDraw
from .layout import Layout, block_power
from .precision import plain_arithmetic
from .shifts import Shifts
from .tuning import V1


class PaperMirror(Mirror):
    """N_j = Z~_j G_j, where Z~_j is an orthonormal basis of A Z_j for Gaussian Z_j.

    A = I - X (X'X + lambda I)^-1 X', with an intercept. lambda is 0, or 0.1 n where X has more
    than 0.8 n columns. G_j starts at (X_j'X_j)^(1/2), the optimum under linear kernels.
    """

    @plain_arithmetic()
    def __init__(self, design: Design, n_decoys: int = 1, version: int = 1) -> None:
        super().__init__(design, n_decoys, version)
        self.layout = Layout(design.members(), design.n_steps)
        windows = by_column(self.sample).double()
        self.windows = windows - windows.mean(dim=2, keepdim=True)
        values = self.windows.flatten(0, 1)
        n_values, n_rows = values.shape
        self.is_ridge = n_values > V1.LEAST_SQUARES_LIMIT * n_rows
        self.penalty = (V1.PAPER_RIDGE if self.is_ridge else V1.PAPER_JITTER) * n_rows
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
        return _PaperDraw(self, seed, refine)


class _PaperDraw(HeldDraw):
    def __init__(self, mirror: PaperMirror, seed: int, refine: Refine | None) -> None:
        super().__init__(mirror.sample, mirror.n_decoys, seed, refine)
        self.version = mirror.version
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
        self.sample_decoys = self._placed(self.noises, len(mirror.windows))

    def lender_series(self) -> np.ndarray:
        # White noise belongs to no series, so from version 2 on all rows lend as one.
        return self.sample.series if self.version == 1 else np.zeros_like(self.sample.series)

    def decoys(self, windows: Tensor, rows: Tensor, shifts: Shifts) -> Tensor:
        borrowed = [shifts.take(noise, self.layout, rows, 0) for noise in self.noises]
        return self._placed(borrowed, len(windows))

    def _placed(self, noises: list[Tensor], n_columns: int) -> Tensor:
        decoys = torch.zeros(len(noises), n_columns, self.layout.n_steps, noises[0].shape[1])
        for decoy, noise in zip(decoys, noises, strict=True):
            decoy[self.layout.columns] = self.layout.unflatten(noise)
        return decoys
