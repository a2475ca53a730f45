"""What the two mirrors have in common: a label-free fit, and seeded draws from it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..core.seeds import random_stream
from ..data.design import Design
from ..selection.diagnostics import Diagnostics
from ..tuning.mirror import V1, VERSIONS
from .checks import check_decoys
from .kernel import Refined, convergence_curve
from .layout import Blocks, Layout
from .precision import plain_arithmetic
from .shifts import Shifts, runs

Refine = Callable[[Tensor, Tensor, Tensor, Layout, np.random.Generator], Refined]
"""Chooses G_j from (real, centre, noise), as ``kernel.optimise_perturbations`` does."""


class Mirror(ABC):
    """A fit to the features alone. ``sample`` is all of the design, or stretches of a long one."""

    def __init__(self, design: Design, n_decoys: int = 1, version: int = 1) -> None:
        if version not in VERSIONS:
            raise ValueError(
                f"Decoys of version {version!r} are from a newer lightning_mirror. Upgrade to "
                "rebuild them."
            )
        self.design, self.n_decoys, self.version = design, n_decoys, version
        self.sample = fitting_sample(design)

    @abstractmethod
    def draw(self, seed: int, refine: Refine | None) -> Draw:
        """One set of decoys. Without ``refine``, G_j stays at its closed form."""


class Draw(ABC):
    """Decoys for the fitted sample, as (decoys, columns, time, rows), and a rule for other rows.

    Decoys are on the standardised scale. Those of controls and hidden columns are not used.
    """

    sample_decoys: Tensor

    def __init__(self, mirror: Mirror, seed: int, refine: Refine | None) -> None:
        self.seed, self._mirror, self._refine = seed, mirror, refine
        self.refined = Refined({}, {})

    @abstractmethod
    def decoys(self, windows: Tensor, rows: Tensor, shifts: Shifts) -> Tensor:
        """For any (columns, time, rows); ``rows`` are their numbers among those of ``shifts``."""

    def shifts(self, design: Design, purpose: str) -> Shifts:
        n_decoys = self._mirror.n_decoys
        return Shifts(
            self._mirror.sample.series,
            design.series,
            len(design.feature_names),
            n_decoys + (n_decoys > 1),
            random_stream(self.seed, "shifts", purpose),
        )

    @property
    def curve(self) -> tuple[tuple[int, float], ...]:
        return convergence_curve(self.refined.curves) if self.refined.curves else ()

    @cached_property
    @plain_arithmetic()
    def diagnostics(self) -> Diagnostics:
        sample = self._mirror.sample
        return check_decoys(sample, by_column(sample), self.sample_decoys[0])

    def _perturbations(self, real: Tensor, centre: Tensor, noise: Tensor, layout: Layout) -> Blocks:
        """The transposed G_j, ready to multiply (values, rows) of noise."""
        if self._refine is None:
            return layout.identity()
        refined = self._refine(real, centre, noise, layout, random_stream(self.seed, "kernel"))
        self.refined.matrices.update(refined.matrices)
        self.refined.curves.update(refined.curves)
        features = iter(layout.features)
        return [
            torch.stack([refined.matrices[next(features)].T for _ in range(count)])
            for count, _ in layout.shapes
        ]

    def __getstate__(self) -> dict[str, object]:
        # The optimiser may hold a process group, and has done its work.
        return {**self.__dict__, "_refine": None}


def fitting_sample(design: Design) -> Design:
    """All rows, or evenly spaced stretches of consecutive rows, which keep the series' memory."""
    width = design.n_steps * len(design.columns)
    limit = int(np.clip(V1.SAMPLE_VALUES // width, V1.MIN_SAMPLE_ROWS, V1.MAX_SAMPLE_ROWS))
    if len(design) <= limit:
        return design
    length = limit // V1.N_STRETCHES
    starts = np.linspace(0, len(design) - length, V1.N_STRETCHES).astype(int)
    sample = design.subset((starts[:, None] + np.arange(length)).ravel())
    is_first = np.arange(len(sample)) % length == 0
    is_first[runs(sample.series)[0]] = True
    return sample.with_series(np.cumsum(is_first) - 1)


def by_column(design: Design, rows: np.ndarray | slice = slice(None)) -> Tensor:
    """Standardised windows as (columns, time, rows), in single precision."""
    return torch.from_numpy(design.standardised(rows)).float().permute(2, 1, 0).contiguous()
