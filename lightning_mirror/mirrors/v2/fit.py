"""The fit of version 2."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ...core.progress import track
from ...core.seeds import random_stream
from ...data.design import Design
from ..arrays import pieces, rearrange
from ..base import by_column
from ..layout import Layout
from ..marginals import Scores
from ..structure import Given, partition
from ..tuning import V1, V2
from .codes import Codes
from .part import Part, Solved
from .values import Marginals


class Fit:
    """All dense algebra is done once a row, and none once a decoy.

    Attributes:
        solved: the centres and noise scales of the sample.
    """

    def __init__(self, sample: Design, n_decoys: int) -> None:
        self.sample, self.n_decoys = sample, n_decoys
        rng = random_stream(0, "fit")
        windows, members = by_column(sample), sample.members()
        tested = np.concatenate(list(members.values()))
        self.untested = torch.as_tensor(np.setdiff1d(np.arange(len(windows)), tested))
        self.codes = Codes(windows, tested[sample.codes[tested]].tolist())
        self.marginals = Marginals(self.codes.encode_(windows), members, self.codes)
        self.scores = Scores(windows[:, self.marginals.steps])
        scores = self._score_(windows)

        is_wide = len(tested) * sample.n_steps > V1.DENSE_LIMIT
        self.given = Given(scores, sample.controls, is_wide, rng)
        given = self.given(scores)
        self.solved = Solved(len(sample), len(scores), sample.n_steps)
        fitted = (scores, given, sample.series, n_decoys, rng, self.solved)
        self.parts = [
            Part(Layout(part, sample.n_steps), *fitted)
            for part in track(partition(members, scores, given) if is_wide else [members], "Mirror")
        ]
        self.kernel_rows = torch.arange(0, len(sample), max(1, len(sample) / V2.KERNEL_ROWS)).long()
        self.kernel_scores = scores[:, :, self.kernel_rows]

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
