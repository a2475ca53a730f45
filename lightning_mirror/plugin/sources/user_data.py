"""A user's datamodule, loaders and module, as the owners of the loaders."""

from __future__ import annotations

from typing import Any

import torch
from torch.utils.data import DataLoader, IterableDataset

from ...core.seeds import derived_seed
from ..trainers import DataModule, Module, overrides


class UserData:
    """``given`` maps a stage to its loaders or data sets, which win over those of ``inner``.

    ``batch_size`` is for a bare data set.
    """

    def __init__(
        self, inner: DataModule | None, given: dict[str, Any], batch_size: int = 64
    ) -> None:
        self.inner, self.given, self.batch_size = inner, given, batch_size
        self._is_set_up = False

    def set_up(self, stage: str) -> None:
        """Any stage needs the training rows, to which the mirror is fitted."""
        stages = ["fit"] if stage != "fit" and not self._is_set_up else []
        self._is_set_up = True
        if self.inner is not None:
            for one in (*stages, stage):
                self.inner.setup(stage=one)

    def loaders(self, stage: str, seed: int = 0, module: Module | None = None) -> Any:
        if stage in self.given:
            data = self.given[stage]
            is_map_style = hasattr(data, "__getitem__") and not isinstance(data, IterableDataset)
            if is_map_style and not _holds_loaders(data):
                generator = torch.Generator().manual_seed(derived_seed(seed, "shuffle"))
                return DataLoader(data, self.batch_size, stage == "train", generator=generator)
            return data
        if not self._is_set_up:
            self.set_up("fit")
        for owner in (self.inner, module):
            if overrides(owner, f"{stage}_dataloader"):
                loaders = getattr(owner, f"{stage}_dataloader")()
                return [] if loaders is None else loaders
        if stage == "train":
            raise ValueError(f"{type(self.inner).__name__} has no train_dataloader to mirror.")
        return []


def _holds_loaders(data: Any) -> bool:
    values = list(data.values()) if isinstance(data, dict) else data
    return isinstance(values, (list, tuple)) and all(isinstance(v, DataLoader) for v in values)
