"""The way on from a selection: the same rows, unmirrored, with the selected columns only."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..batches.parts import pick, put
from ..batches.source import Source
from ..models.units import Units
from ..selection.result import Selection
from .forwarding import ForwardingMixin
from .sources.arrays import ArraySource


class UnmirroredMixin(ForwardingMixin):
    """Only the main input is cut down. Any further tensors of a batch stay whole."""

    units: Units | None

    def __init__(self, source: Source, selection: Selection, standardised: bool = False) -> None:
        super().__init__()
        self._source = source
        self._adopt_inner()
        split = source.training()
        if selection.feature_names != list(split.design.feature_names):
            raise ValueError("This selection was made on other features than this datamodule's.")
        if not selection.column_mask.any():
            raise ValueError("The selection is empty, so there is nothing to refit on.")
        self._kept = selection.column_mask[list(split.form.slots[0].columns)].nonzero()[0]
        self.columns = [split.design.columns[column] for column in self._kept]
        self.n_features = len(self.columns)
        self.standardised, self.units = standardised, None
        if split.form.is_standardised:
            mean, scale = split.design.mean[self._kept], split.design.scale[self._kept]
            self.units = Units(mean, scale, *source.target_scale() or (np.zeros(1), np.ones(1)))

    def _loaders(self, stage: str) -> Any:
        return self._source.loaders(stage, 0, self._serve)

    def _serve(self, batch: Any, rows: Tensor, name: str) -> Any:
        split = self._source.splits[name]
        if isinstance(self._source, ArraySource) and not self.standardised:
            batch = self._source.raw(name, rows)
        elif split.form.is_standardised:
            windows = torch.as_tensor(split.design.standardised(rows.numpy()))
            batch = split.insert(batch, windows, rows)
        slot = split.form.slots[0]
        axis = 1 if slot.axes == "features, time" else -1
        kept = pick(batch, slot.path).index_select(axis, torch.as_tensor(self._kept))
        return put(batch, slot.path, kept)
