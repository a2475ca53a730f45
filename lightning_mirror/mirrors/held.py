"""Draws that hold the sample's decoys whole: the paper's mirror, and version 1 of the matched."""

from __future__ import annotations

from abc import abstractmethod

import numpy as np
import torch
from torch import Tensor

from ..core.seeds import random_stream
from ..data.design import Design
from .base import Copier, Draw, by_column
from .shifts import Shifts


class HeldDraw(Draw):
    """``sample_decoys`` is (decoys, columns, time, rows); other rows borrow noise by ``Shifts``."""

    sample_decoys: Tensor

    @abstractmethod
    def decoys(self, windows: Tensor, rows: Tensor, shifts: Shifts) -> Tensor:
        """For any (columns, time, rows); ``rows`` are their numbers among those of ``shifts``."""

    def lender_series(self) -> np.ndarray:
        return self.sample.series

    def shifts(self, design: Design, purpose: str) -> Shifts:
        return Shifts(
            self.lender_series(),
            design.series,
            len(design.feature_names),
            self.n_decoys + (self.n_decoys > 1),
            random_stream(self.seed, "shifts", purpose),
        )

    def copier(self, design: Design, purpose: str, is_sample: bool) -> Copier:
        return _HeldCopier(self, design, None if is_sample else self.shifts(design, purpose))


class _HeldCopier(Copier):
    def __init__(self, draw: HeldDraw, design: Design, shifts: Shifts | None) -> None:
        self.draw, self.design, self.shifts = draw, design, shifts

    def fill(self, rows: Tensor, copies: Tensor) -> None:
        windows = by_column(self.design, rows.numpy())
        if self.shifts is None:
            decoys = self.draw.sample_decoys[..., rows]
        else:
            decoys = self.draw.decoys(windows, rows, self.shifts)
        copies.copy_(torch.cat([windows[None], decoys]).permute(3, 0, 2, 1))
