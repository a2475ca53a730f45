"""What the two mirrors have in common: a label-free fit, and seeded draws from it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..core.limits import mirror_bytes, require_memory
from ..core.ranks import Dispatch
from ..core.seeds import random_stream
from ..data.design import Design
from ..selection.diagnostics import Diagnostics
from .arrays import pieces, rearrange, runs, zeros
from .checks import NEWEST_STEPS, check_decoys
from .kernel import Refined, convergence_curve
from .layout import Blocks, Layout
from .precision import plain_arithmetic

# A longer design is fitted on about this many numbers, within these bounds on the rows.
SAMPLE_VALUES = 24_000_000
MIN_SAMPLE_ROWS = 4_000
MAX_SAMPLE_ROWS = 40_000
# Stretches of consecutive rows keep a series' memory; several of them cover its seasons.
N_STRETCHES = 16
# Each is this many windows long, which leaves room for shifts that clear a row's target.
WINDOWS_A_STRETCH = 6
# The decoys are checked on about this many numbers, and on at least this many rows.
CHECKED_VALUES = 2**21
MIN_CHECKED_ROWS = 1_024

Refine = Callable[[Tensor, Tensor, Tensor, Layout, np.random.Generator], Refined]
"""Chooses G_j from (real, centre, noise), as ``kernel.optimise_perturbations`` does."""


class Mirror(ABC):
    """A fit to the features alone. ``sample`` is all of the design, or stretches of a long one."""

    # For each value of the sample, if the mirror holds every decoy of it at once.
    bytes_a_decoy = 0

    def __init__(self, design: Design, n_decoys: int = 1) -> None:
        self.design, self.n_decoys = design, int(n_decoys)
        self.sample = fitting_sample(design)
        if self.bytes_a_decoy:
            width = design.n_steps * len(design.columns)
            held = self.bytes_a_decoy * self.n_decoys * len(self.sample) * width
            n_bytes = mirror_bytes(len(design), width, self.n_decoys) + held
            require_memory(n_bytes, f"This mirror, with n_decoys={self.n_decoys},")

    @abstractmethod
    def draw(self, seed: int, refine: Refine | None) -> Draw:
        """One set of decoys. Without ``refine``, G_j stays at its closed form."""


class Copier(ABC):
    """Makes the copies of one design's rows."""

    @abstractmethod
    def fill(self, rows: Tensor, copies: Tensor) -> None:
        """Write into ``copies``, (rows, 1 + decoys, time, columns), as many decoys as fit."""

    def prepare_for_batches(self, dispatch: Dispatch | None) -> None:  # noqa: B027
        """Told once, if rows will be asked for in any company. ``dispatch`` may work ahead."""


class Draw(ABC):
    """One set of decoys, as a rule for any rows of the design's columns.

    Decoys are on the standardised scale. Those of controls and hidden columns are not used.
    """

    # What a user can do about decoys that fail the checks.
    remedy = ""

    def __init__(self, sample: Design, n_decoys: int, seed: int, refine: Refine | None) -> None:
        self.sample, self.n_decoys, self.seed, self._refine = sample, n_decoys, seed, refine
        self.refined = Refined({}, {})
        self._diagnostics: Diagnostics | None = None

    @abstractmethod
    def copier(self, design: Design, purpose: str, is_sample: bool) -> Copier:
        """Rows of another ``purpose`` get other noise. ``is_sample``: these rows were fitted."""

    @property
    def curve(self) -> tuple[tuple[int, float], ...]:
        return convergence_curve(self.refined.curves) if self.refined.curves else ()

    @property
    def diagnostics(self) -> Diagnostics:
        return self._diagnostics or self.examine(None)

    @plain_arithmetic()
    def examine(self, sample_copies: Tensor | None) -> Diagnostics:
        """Work the diagnostics out, which is cheaper if the sample's copies are at hand."""
        sample, copier = self.sample, None
        n_columns, n_steps = len(sample.columns), min(sample.n_steps, NEWEST_STEPS)
        limit = max(MIN_CHECKED_ROWS, CHECKED_VALUES // (sample.n_steps * n_columns))
        numbers, checked = _stretches(sample, limit, N_STRETCHES)
        rows, newest = torch.as_tensor(numbers), zeros(2, n_columns, n_steps, len(numbers))
        for some in pieces(len(rows), sample.n_steps * n_columns):
            if sample_copies is None:
                copier = copier or self.copier(sample, "sample", is_sample=True)
                copies = torch.empty(len(rows[some]), 2, n_columns, sample.n_steps).mT
                copier.fill(rows[some], copies)
            else:
                copies = sample_copies[rows[some], :2]
            rearrange(newest[..., some], copies[:, :2, -n_steps:].permute(1, 3, 2, 0))
        self._diagnostics = check_decoys(checked, newest[0], newest[1], len(sample), self.remedy)
        return self._diagnostics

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
    limit = int(np.clip(SAMPLE_VALUES // width, MIN_SAMPLE_ROWS, MAX_SAMPLE_ROWS))
    count = N_STRETCHES
    if design.times is not None:
        shortest = WINDOWS_A_STRETCH * (design.n_steps + design.horizon)
        count = int(np.clip(limit // shortest, 1, count))
    return _stretches(design, limit, count)[1]


def _stretches(design: Design, limit: int, count: int) -> tuple[np.ndarray, Design]:
    """At most ``limit`` rows: their numbers, and their design, with each stretch a series."""
    if len(design) <= limit:
        return np.arange(len(design)), design
    length = limit // count
    starts = np.linspace(0, len(design) - length, count).astype(int)
    rows = (starts[:, None] + np.arange(length)).ravel()
    is_first = np.arange(len(rows)) % length == 0
    is_first[runs(design.series[rows])[0]] = True
    return rows, design.subset(rows).with_series(np.cumsum(is_first) - 1)


def by_column(design: Design, rows: np.ndarray | slice = slice(None)) -> Tensor:
    """Standardised windows as (columns, time, rows), in single precision."""
    numbers = np.arange(len(design))[rows] if isinstance(rows, slice) else rows
    windows = zeros(len(design.columns), design.n_steps, len(numbers))
    for some in pieces(len(numbers), design.n_steps * len(design.columns)):
        values = torch.from_numpy(design.single(numbers[some]))
        rearrange(windows[:, :, some], values.permute(2, 1, 0))
    return windows
