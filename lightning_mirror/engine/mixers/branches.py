"""The paper's input: X + N for every column, then X - N for those that are tested."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...attribution.importance import Readout
from ...data.design import CONTROL, Design
from .base import Mixer, View, shapley_players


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
        return self._branches(self._side_by_side(copies, rows)).to(self.device)

    def _side_by_side(self, copies: Tensor, rows: Tensor) -> Tensor:
        return torch.cat([copies[:, 0], copies[:, 1][:, :, self.tested]], dim=2)

    def _branches(self, side_by_side: Tensor) -> Tensor:
        tested = self.tested.to(side_by_side.device)
        real, decoy = side_by_side.split([len(self.design.columns), len(tested)], dim=2)
        return torch.cat([real.index_add(2, tested, decoy), real[:, :, tested] - decoy], dim=2)

    def view(self, is_derivative: bool) -> View:
        """Each branch of a feature is a player."""
        own = torch.as_tensor(self.design.feature_of)
        players = shapley_players(torch.cat([own, own[self.tested] + len(own)]))
        first = torch.arange(len(own))
        second = first.index_put((self.tested,), len(first) + torch.arange(len(self.tested)))
        features = torch.cat([own, own[self.tested]])

        def readout(mixing: list[list[float]]) -> Readout:
            weights = torch.tensor(mixing)[:, :, None].expand(-1, -1, len(first))
            return Readout(first, second, weights)

        if is_derivative:
            return View(self.mix, lambda x: x, features, players, readout([[1, 1], [1, -1]]))
        # Captum's attributions are mostly input times gradient. On X - N that product would not
        # change sign when X and N are exchanged, so those methods are given X and N themselves.
        apart = readout([[1, 0], [0, 1]])
        return View(self._side_by_side, self._branches, features, players, apart)
