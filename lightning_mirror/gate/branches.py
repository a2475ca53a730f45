"""The paper's input: X + N for every column, then X - N for those that are tested."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..data.design import CONTROL, Design
from .mixer import Mixer


class Branches(Mixer):
    width_name = "n_channels"
    learns = False

    def __init__(self, design: Design) -> None:
        super().__init__(design, n_decoys=1)
        self.tested = torch.as_tensor(np.flatnonzero(design.feature_of != CONTROL))
        self._weights = torch.full((2, len(design.feature_names)), 0.5, dtype=torch.float32)

    @property
    def weights(self) -> Tensor:
        return self._weights.clone()

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        # Nothing reads them, but state version 1 holds weights here too.
        self._weights = state.get("weights", self._weights).cpu()

    def mix(self, copies: Tensor, rows: Tensor, learn: bool = False) -> Tensor:
        return self.branches(self.side_by_side(copies, rows)).to(self.device)

    def side_by_side(self, copies: Tensor, rows: Tensor) -> Tensor:
        return torch.cat([copies[:, 0], copies[:, 1][:, :, self.tested]], dim=2)

    def branches(self, side_by_side: Tensor) -> Tensor:
        tested = self.tested.to(side_by_side.device)
        real, decoy = side_by_side.split([len(self.design.columns), len(tested)], dim=2)
        return torch.cat([real.index_add(2, tested, decoy), real[:, :, tested] - decoy], dim=2)
