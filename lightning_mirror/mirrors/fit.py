"""The label-free fit of the matched mirror, from which any seed draws its decoys."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.progress import track
from ..core.seeds import random_stream
from ..data.design import Design
from .arrays import pieces, rearrange
from .base import Mirror, by_column
from .codes import Codes
from .conditioning import DENSE_LIMIT, Given, partition
from .donors import is_too_short
from .layout import Layout
from .marginals import Marginals, Scores
from .panels import SharedColumns, find_statics, instrumented_levels
from .part import Part, Solved
from .precision import plain_arithmetic
from .residuals import simulate_

# The kernel step is handed this many evenly spaced rows, which is all that it reads.
KERNEL_ROWS = 1536


class Fit(Mirror):
    """All dense algebra is done once a row, and none once a decoy.

    Attributes:
        solved: the centres and noise scales of the sample.
    """

    series_levels = staticmethod(instrumented_levels)

    @plain_arithmetic()
    def __init__(self, design: Design, n_decoys: int = 1) -> None:
        super().__init__(design, n_decoys)
        sample, rng = self.sample, random_stream(0, "fit")
        windows, members = by_column(sample), sample.members()
        tested = np.concatenate(list(members.values()))
        self.untested = torch.as_tensor(np.setdiff1d(np.arange(len(windows)), tested))
        self.codes = Codes(windows, tested[sample.codes[tested]].tolist())
        self.marginals = Marginals(self.codes.encode_(windows), members)
        self.scores = Scores(windows[:, self.marginals.steps])
        scores = self._score_(windows)

        is_wide = len(tested) * sample.n_steps > DENSE_LIMIT
        self.given = Given(scores, sample.controls, is_wide, rng)
        given = self.given(scores)
        self.solved = Solved(len(sample), len(scores), sample.n_steps)
        self.parts = [
            self._part(Layout(part, sample.n_steps), scores, given, n_decoys, rng, self.solved)
            for part in track(partition(members, scores, given) if is_wide else [members], "Mirror")
        ]
        if is_too_short(sample):
            for part in self.parts:
                simulate_(part.residuals, part.layout, sample, n_decoys, rng)
        self.kernel_rows = torch.arange(0, len(sample), max(1, len(sample) / KERNEL_ROWS)).long()
        self.kernel_scores = scores[:, :, self.kernel_rows]

        def fit(table: Design) -> Mirror:
            return type(self)(table, n_decoys)

        self.statics = find_statics(design, len(design) // len(sample), self.series_levels, fit)
        patterns = design.sharing.patterns() if design.sharing else []
        self.shared = [SharedColumns(design, columns, fit) for columns in patterns]

    def _part(self, *fitted: Any) -> Part:
        return Part(*fitted)

    def _score_(self, windows: Tensor) -> Tensor:
        for steps in pieces(windows.shape[1], windows[:, 0].numel()):
            windows[:, steps] = self.scores(windows[:, steps])
        return windows

    def solve(self, windows: Tensor) -> Solved:
        """For (rows, time, columns) that were not fitted."""
        n_rows, n_steps, n_columns = windows.shape
        columns = torch.empty(n_columns, n_steps, n_rows)
        rearrange(columns, windows.permute(2, 1, 0))
        scores = self._score_(self.codes.encode_(columns))
        given, solved = self.given(scores), Solved(n_rows, n_columns, n_steps)
        for part in self.parts:
            part.solve(scores, given, solved)
        return solved
