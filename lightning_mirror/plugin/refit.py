"""The way on from a selection: the same rows, unmirrored, with the selected columns only."""

from __future__ import annotations

from typing import Any

import torch

from ..engine.batches import RowBatch, pick, put
from ..engine.source import Source
from ..selection.result import Selection
from .forwarding import ForwardingMixin


class UnmirroredMixin(ForwardingMixin):
    """Real values of the controls and selected features, on the scale that the mirrors had."""

    def __init__(self, source: Source, selection: Selection) -> None:
        super().__init__()
        self._source = source
        self._adopt_inner()
        design = source.training().design
        if selection.feature_names != list(design.feature_names):
            raise ValueError("This selection was made on other features than this datamodule's.")
        if not selection.column_mask.any():
            raise ValueError("The selection is empty, so there is nothing to refit on.")
        self._kept = torch.tensor(selection.column_mask)
        self.columns = [design.columns[column] for column in self._kept.nonzero()]
        self.n_features = len(self.columns)

    def _loaders(self, stage: str) -> Any:
        return self._source.loaders(stage, 0)

    def _unwrap(self, tagged: RowBatch) -> Any:
        batch, rows, name = tagged
        split = self._source.splits[name]
        form = split.form
        if form.is_standardised:
            windows = torch.as_tensor(split.design.standardised(rows.numpy()))
            batch = form.insert(batch, windows, split.design)
        inputs = pick(batch, form.path)
        kept = inputs[:, self._kept] if form.channels_first else inputs[..., self._kept]
        return put(batch, form.path, kept)
