"""The gate: it mixes each feature's copies, and learns from the gradient of that mix."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.seeds import random_stream
from ..data.design import CONTROL, Design
from ..selection.evidence import Evidence
from .mixer import Mixer, if_finite
from .rule import BASE_OPENING, GateRule, GateState, exploring_opening, prior_weights

# Behind a scan the gate learns from a share of the steps, spread over the fit: enough for this many
# updates, and to see each row this many times. More would only cost time.
UPDATES, PASSES = 250, 2
# And at least this share, since a fit that is set to run long often stops early.
LEAST_SHARE = 0.2
# Rows this far apart break a tie between the copies of a code in the same way. It is a prime.
TIE_BREAK_PERIOD = 4099
# The key in a checkpoint of each field of GateState.
STORED_KEYS = ("weights", "momentum", "sum_variance", "share_variance", "start", "slack")


class Gate(Mixer):
    """The mix stays between values that its column really takes.

    A code has no gradient, so its weights stay where the scan put them.
    """

    width_name = "n_features"
    learns = True

    def __init__(self, design: Design, n_decoys: int, sparsity: float, seed: int) -> None:
        super().__init__(design, n_decoys)
        self.rule = GateRule(len(design), sparsity)
        features, coded = np.arange(len(design.feature_names)), design.coded_features()
        self.needs_gradient = len(coded) < design.n_tested
        self._is_tested_feature = torch.as_tensor(np.isin(features, list(design.members())))
        self._is_coded_feature = torch.as_tensor(np.isin(features, coded))
        self._feature_of = torch.as_tensor(np.maximum(design.feature_of, 0))
        self._code_columns = torch.as_tensor(np.flatnonzero(np.isin(design.feature_of, coded)))
        self._is_tested_column = torch.as_tensor(design.feature_of != CONTROL)
        self._is_mixed_column = self._is_tested_column.index_fill(0, self._code_columns, False)
        self._real_only = (torch.arange(self.n_copies) == 0)[:, None]
        tie_breaks = random_stream(seed, "codes").random((TIE_BREAK_PERIOD, self.n_copies))
        self._tie_breaks = torch.as_tensor(tie_breaks)
        self._gradients: list[Tensor] = []
        # It stays so where there is no target to scan.
        equal = torch.full((self.n_copies, len(features)), BASE_OPENING / self.n_copies)
        self._start_from(equal.float(), explained=0, inflation=1)

    def start(self, scan: Callable[[], Evidence]) -> None:
        evidence = scan()
        self._start_from(prior_weights(evidence), evidence.explained, evidence.inflation)

    def _start_from(self, prior: Tensor, explained: float, inflation: float) -> None:
        opening = exploring_opening(explained, inflation, max(1, self.design.n_tested))
        self.rule = GateRule(len(self.design), self.rule.sparsity, explores=opening > 0)
        state = GateState.first(prior.to(self.device), opening)
        self._set_state(GateState(*(part * self._is_tested_feature for part in state)))

    def _set_state(self, state: GateState) -> None:
        self.current = GateState(*(part.to(self.device, copy=True) for part in state))
        weights = self.weights[:, torch.as_tensor(self.design.feature_of)[self._code_columns]]
        self._is_heaviest = weights == weights.amax(dim=0)

    @property
    def has_prior(self) -> bool:
        return bool(len(self.current.prior))

    def pace(self, total_steps: float, n_epochs: float) -> None:
        share = max(UPDATES / total_steps, PASSES / n_epochs, LEAST_SHARE)
        is_settled = self.has_prior and not self.rule.explores
        self._share_of_steps = min(1.0, share) if is_settled else 1.0

    def to(self, device: torch.device) -> None:
        super().to(device)
        self.current = GateState(*(part.to(device) for part in self.current))
        features = "_is_tested_feature", "_is_coded_feature", "_feature_of"
        for name in (*features, "_is_tested_column", "_is_mixed_column", "_real_only"):
            setattr(self, name, getattr(self, name).to(device))

    @property
    def weights(self) -> Tensor:
        return self.current.weights.to("cpu", copy=True)

    def column_weights(self) -> Tensor | None:
        is_plain = not len(self._code_columns) and self.device.type == "cpu"
        return self._by_column(self._is_mixed_column) if is_plain else None

    def tested_weights(self) -> Tensor:
        """(copies, columns), on the CPU: each copy's part in a tested column, codes included."""
        return self._by_column(self._is_tested_column).cpu()

    def _by_column(self, is_weighted: Tensor) -> Tensor:
        """(copies, columns). Of the other columns the first copy passes through whole."""
        weights = self.current.weights.index_select(1, self._feature_of)
        return torch.where(is_weighted, weights, self._real_only)

    def mix(self, copies: Tensor, rows: Tensor, learn: bool = False) -> Tensor:
        copies = self._with_codes_picked(copies, rows).to(self.device, non_blocking=True)
        mixed = weighted_sum(copies, self._by_column(self._is_mixed_column))
        if not (learn and self.is_learning and torch.is_grad_enabled()):
            return mixed

        def collect(gradient: Tensor) -> None:
            self._gradients.append(weights_gradient(copies, gradient))
            self.has_gradient = True

        mixed.requires_grad_().register_hook(collect)
        return mixed

    def _with_codes_picked(self, copies: Tensor, rows: Tensor) -> Tensor:
        """A mix of codes is no code. A row gets the heaviest copy; of equals, one at random."""
        if not len(columns := self._code_columns):
            return copies
        scores = self._tie_breaks[rows % TIE_BREAK_PERIOD, :, None] * self._is_heaviest
        chosen = copies[..., columns].take_along_dim(scores.argmax(dim=1)[:, None, None], dim=1)
        copies = copies.clone()
        copies[:, 0, :, columns] = chosen[:, 0]
        return copies

    def _take_gradient(self) -> list[Tensor]:
        by_feature = torch.zeros_like(self.current.weights)
        if self._gradients:
            by_column = sum(self._gradients[1:], self._gradients[0]) * self._is_mixed_column
            by_feature.index_add_(1, self._feature_of, by_column)
            self._gradients.clear()
        return [by_feature.flatten()]

    def _learn(self, gradient: Tensor, is_finite: Tensor, total_updates: float) -> None:
        old = self.current
        gradient = gradient.view_as(old.weights)
        new = self.rule.step(old, gradient, self.losses.size, self.updates, total_updates)
        weights = new.weights * self._is_tested_feature
        new = new._replace(weights=torch.where(self._is_coded_feature, old.weights, weights))
        self.current = GateState(*if_finite(is_finite, new, old))

    def state(self) -> dict[str, Any]:
        parts = (part.to("cpu", copy=True) for part in self.current)
        stored = dict(zip(STORED_KEYS, parts, strict=True))
        return super().state() | stored | {"explores": self.rule.explores}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self.rule = replace(self.rule, explores=state.get("explores", False))
        self._set_state(GateState(*(state.get(key, state["weights"][:0]) for key in STORED_KEYS)))


# Every training step pays for these two sums. On the CPU, numpy makes each in one pass along whole
# windows, in which time comes last in memory. torch takes four times as long.


def weighted_sum(copies: Tensor, weights: Tensor) -> Tensor:
    """(rows, time, columns), for (copies, columns) of weights."""
    if copies.device.type != "cpu":
        mixed = copies[:, 0] * weights[0]
        for copy in range(1, len(weights)):
            mixed.addcmul_(copies[:, copy], weights[copy])
        return mixed
    n_rows, _, n_steps, n_columns = copies.shape
    sums = np.einsum("rkv,kv->rv", _flat(copies), weights.numpy().repeat(n_steps, axis=1))
    return torch.from_numpy(sums.reshape(n_rows, n_columns, n_steps).transpose(0, 2, 1).copy())


def weights_gradient(copies: Tensor, gradient: Tensor) -> Tensor:
    """(copies, columns): the gradient of those weights, from that of their ``weighted_sum``."""
    gradient = gradient.detach()
    if copies.device.type != "cpu":
        return (copies * gradient[:, None]).sum(dim=0).sum(dim=1)
    sums = np.einsum("rkv,rv->kv", _flat(copies), _flat(gradient))
    return torch.from_numpy(sums.reshape(len(sums), copies.shape[3], -1).sum(axis=2))


def _flat(windows: Tensor) -> np.ndarray:
    return windows.mT.flatten(-2).numpy()
