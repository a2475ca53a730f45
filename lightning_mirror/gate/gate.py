"""The sparsity gate: x_j = g_j X_j + h_j N_j, trained beside the model and apart from it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.seeds import random_stream
from ..data.design import CONTROL, Design
from ..selection.evidence import Evidence
from .mixer import Mixer, if_finite
from .rule import GateRule, GateState
from .start import starting_weights
from .sums import over_copies, over_rows
from .tuning import LEAST_SHARE, PASSES, UPDATES

# Rows this far apart break a tie between copies of a code in the same way. It is a prime.
LUCKS = 4099


class Gate(Mixer):
    """Weights (copies, features) that mix each feature with its decoys.

    They are non-negative and sum to at most 1, so the model's input stays between values that
    the column really takes. ``GateRule`` moves them, and treats the copies alike, which is what
    the FDR rests on. A code has no gradient, so its weights stay where the scan put them.
    """

    width_name = "n_features"
    learns = True

    def __init__(self, design: Design, n_decoys: int, rule: GateRule, seed: int) -> None:
        super().__init__(design, n_decoys)
        self.rule = rule
        features = np.arange(len(design.feature_names))
        self._is_live = torch.as_tensor(np.isin(features, list(design.members())))
        self._is_tested = torch.as_tensor(design.feature_of != CONTROL)
        self._feature_of = torch.as_tensor(np.maximum(design.feature_of, 0))
        self._real_only = (torch.arange(self.n_copies) == 0)[:, None]
        self._gradients: list[Tensor] = []
        coded = design.coded_features()
        self._picked = torch.as_tensor(np.flatnonzero(np.isin(design.feature_of, coded)))
        self._is_mixed = self._is_tested.index_fill(0, self._picked, False)
        self._is_coded = torch.as_tensor(np.isin(features, coded))
        self._luck = torch.as_tensor(random_stream(seed, "codes").random((LUCKS, self.n_copies)))
        self.needs_gradient = len(coded) < design.n_tested
        equal = torch.full((self.n_copies, len(features)), 1.0) / self.n_copies
        self._take_state(GateState.starting_at(equal.float() * self._is_live))

    def _take_state(self, state: GateState) -> None:
        self.current = GateState(*(part.to(self.device, copy=True) for part in state))
        weights = self.weights[:, torch.as_tensor(self.design.feature_of)[self._picked]]
        self._is_winner = weights == weights.amax(dim=0) if len(self._picked) else weights

    @property
    def is_scanned(self) -> bool:
        return bool(len(self.current.start))

    def start(self, scan: Callable[[], Evidence]) -> None:
        weights = starting_weights(scan()).to(self.device)
        self._take_state(GateState.from_scan(weights * self._is_live))

    def pace(self, total_steps: float, n_epochs: float) -> None:
        share = max(UPDATES / total_steps, PASSES / n_epochs, LEAST_SHARE)
        self._share_of_steps = min(1.0, share) if self.is_scanned else 1.0

    def column_weights(self) -> Tensor | None:
        is_plain = self.is_scanned and not len(self._picked) and self.device.type == "cpu"
        return self._column_weights(self._is_mixed) if is_plain else None

    def to(self, device: torch.device) -> None:
        super().to(device)
        self.current = GateState(*(part.to(device) for part in self.current))
        for name in (
            "_is_live",
            "_is_tested",
            "_is_mixed",
            "_is_coded",
            "_feature_of",
            "_real_only",
        ):
            setattr(self, name, getattr(self, name).to(device))

    @property
    def weights(self) -> Tensor:
        return self.current.weights.to("cpu", copy=True)

    def _column_weights(self, is_weighted: Tensor) -> Tensor:
        """(copies, columns). Of the other columns the first copy passes through whole."""
        weights = self.current.weights.index_select(1, self._feature_of)
        return torch.where(is_weighted, weights, self._real_only)

    def mix(self, copies: Tensor, rows: Tensor, learn: bool = False) -> Tensor:
        copies = self._with_codes_picked(copies, rows).to(self.device, non_blocking=True)
        mixed = over_copies(copies, self._column_weights(self._is_mixed))
        if not (learn and self.is_learning and torch.is_grad_enabled()):
            return mixed

        def collect(gradient: Tensor) -> None:
            self._gradients.append(over_rows(copies, gradient))
            self.has_gradient = True

        mixed.requires_grad_().register_hook(collect)
        return mixed

    def _with_codes_picked(self, copies: Tensor, rows: Tensor) -> Tensor:
        """A mix of codes is no code. A row gets the heaviest copy; of equals, one at random."""
        if not len(self._picked):
            return copies
        picks = (self._luck[rows % LUCKS, :, None] * self._is_winner).argmax(dim=1)
        chosen = copies[..., self._picked].take_along_dim(picks[:, None, None], dim=1)
        copies = copies.clone()
        copies[:, 0, :, self._picked] = chosen[:, 0]
        return copies

    def _take_gradient(self) -> list[Tensor]:
        by_feature = torch.zeros_like(self.current.weights)
        if self._gradients:
            by_column = sum(self._gradients[1:], self._gradients[0]) * self._is_mixed
            by_feature.index_add_(1, self._feature_of, by_column)
            self._gradients.clear()
        return [by_feature.flatten()]

    def _learn(self, gradient: Tensor, is_finite: Tensor, total_updates: float) -> None:
        old = self.current
        gradient = gradient.view_as(old.weights)
        new = self.rule.step(old, gradient, self.losses.size, self.updates, total_updates)
        weights = torch.where(self._is_coded, old.weights, new.weights * self._is_live)
        new = new._replace(weights=weights)
        self.current = GateState(*if_finite(is_finite, new, old))

    def tested_weights(self) -> Tensor:
        """(copies, columns), on the CPU: each copy's part in a tested column, codes included."""
        return self._column_weights(self._is_tested).cpu()

    def state(self) -> dict[str, Any]:
        parts = self.current._asdict().items()
        return super().state() | {name: part.to("cpu", copy=True) for name, part in parts}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self._take_state(GateState.from_stored(state))
