"""A user's datamodule, loaders and module, as the owners of the loaders."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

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

    def fix_loaders(self, module: Module) -> None:
        """Ask once for the training and validation loaders, and from now on give those."""
        self.given |= {stage: self.loaders(stage, module=module) for stage in ("train", "val")}

    def loaders(self, stage: str, seed: int = 0, module: Module | None = None) -> Any:
        if stage in self.given:
            data = self.given[stage]
            if (
                isinstance(data, tuple)
                and data
                and all(isinstance(p, (Tensor, np.ndarray)) for p in data)
            ):
                data = TensorDataset(*map(torch.as_tensor, data))
            is_map_style = hasattr(data, "__getitem__") and not isinstance(data, IterableDataset)
            if isinstance(data, IterableDataset):
                return DataLoader(data, self.batch_size)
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


def user_data(
    data: Any, batch_size: int = 64, val: Any = None, test: Any = None, predict: Any = None
) -> UserData:
    """``data`` is a datamodule, or the training loader or data set."""
    is_datamodule = hasattr(data, "train_dataloader")
    given = {"train": None if is_datamodule else data, "val": val, "test": test, "predict": predict}
    given = {stage: loaders for stage, loaders in given.items() if loaders is not None}
    return UserData(data if is_datamodule else None, given, batch_size)


def _holds_loaders(data: Any) -> bool:
    values = list(data.values()) if isinstance(data, dict) else data
    return isinstance(values, (list, tuple)) and all(isinstance(v, DataLoader) for v in values)
