"""Rows from a user's LightningDataModule, DataLoader or Dataset."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset

from ...core.seeds import derived_seed
from ...data.design import make_design
from ...engine.batches import InputForm, input_path, pick
from ...engine.source import Source, Split, overrides
from .reading import CHANGED, Reader, check_loader, numbered_loader


class LoaderSource(Source):
    """``given`` maps a stage to its loaders or data sets, which win over those of ``inner``."""

    def __init__(
        self,
        inner: Any,
        given: dict[str, Any],
        *,
        input_name: Any,
        channels_first: bool | None,
        batch_size: int,
        design_options: dict[str, Any],
    ) -> None:
        self.inner, self.given = inner, given
        self.input_name, self.channels_first = input_name, channels_first
        self.batch_size, self.design_options = batch_size, design_options
        self.splits = {}
        self.module: Any = None
        if "train" in given:
            check_loader(self._user_loaders("train", 0))

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"module": None}

    def setup(self, stage: str, trainer: Any) -> None:
        """Any stage needs the training rows, to which the mirror is fitted."""
        self.module = None if trainer is None else trainer.lightning_module
        if stage == "fit" or "train" not in self.splits:
            self._set_up_inner("fit")
            self.read_training_rows()
        if stage != "fit":
            self._set_up_inner(stage)

    def _set_up_inner(self, stage: str) -> None:
        if self.inner is not None:
            self.inner.setup(stage=stage)

    def read_training_rows(self) -> None:
        reader, form, windows = self._read(self._user_loaders("train", 0))
        self.splits = {"train": Split(make_design(windows, **self.design_options), form, reader)}

    def training(self) -> Split:
        if "train" not in self.splits:
            self.setup("fit", None)
        return self.splits["train"]

    def held_out(self) -> str | None:
        if "val/0" not in self.splits:
            self.loaders("val", 0)
        return "val/0" if "val/0" in self.splits else None

    def loaders(self, stage: str, seed: int) -> Any:
        loaders = self._user_loaders(stage, seed)
        if stage == "train":
            return self._numbered(loaders, "train")
        if isinstance(loaders, dict):
            return {
                key: self._numbered(loader, f"{stage}/{number}")
                for number, (key, loader) in enumerate(loaders.items())
            }
        if isinstance(loaders, (list, tuple)):
            return [self._numbered(one, f"{stage}/{number}") for number, one in enumerate(loaders)]
        return self._numbered(loaders, f"{stage}/0")

    def _user_loaders(self, stage: str, seed: int) -> Any:
        if stage in self.given:
            data = self.given[stage]
            is_map_style = hasattr(data, "__getitem__") and not isinstance(data, IterableDataset)
            if is_map_style and not _holds_loaders(data):
                generator = torch.Generator().manual_seed(derived_seed(seed, "shuffle"))
                return DataLoader(data, self.batch_size, stage == "train", generator=generator)
            return data
        for owner in (self.inner, self.module):
            if overrides(owner, f"{stage}_dataloader"):
                loaders = getattr(owner, f"{stage}_dataloader")()
                return [] if loaders is None else loaders
        if stage == "train":
            raise ValueError(f"{type(self.inner).__name__} has no train_dataloader to mirror.")
        return []

    def _numbered(self, loader: Any, name: str) -> DataLoader[Any]:
        training, known = self.training(), self.splits.get(name)
        check_loader(loader)
        reader = Reader.of(loader)
        if known is None or not reader.still_gives(known.design.windows, known.form):
            if name == "train":
                raise ValueError(
                    "train_dataloader() gives other rows each time it is called. Split and build "
                    "the data set once, in setup()."
                )
            reader, form, windows = self._read(loader)
            if windows.shape[1:] != training.design.windows.shape[1:]:
                raise ValueError(
                    f"The {name} inputs are {windows.shape[1:]} (time, features), but the "
                    f"training inputs are {training.design.windows.shape[1:]}."
                )
            self.splits[name] = Split(training.design.with_windows(windows), form, reader)
        return numbered_loader(loader, reader.items, name)

    def _read(self, loader: Any) -> tuple[Reader, InputForm, np.ndarray]:
        check_loader(loader)
        reader = Reader.of(loader)
        if not len(reader.items):
            raise ValueError("The data set is empty.")
        batch = reader.batch(torch.arange(min(2, len(reader.items))))
        path = input_path(batch, self.input_name)
        shape = tuple(pick(batch, path).shape)
        if len(shape) not in (2, 3):
            raise ValueError(
                "The input must be (rows, time, features), (rows, features, time) or (rows, "
                f"features); a batch of two gave {shape}. If it is not the input, name that with "
                "wrap(..., input=NAME)."
            )
        form = InputForm(path, len(shape) == 2, bool(self.channels_first))
        windows = reader.windows(form)
        if not reader.still_gives(windows, form):
            raise ValueError(CHANGED)
        return reader, form, windows

    def verify(self, batch: Any, rows: Tensor, split: str) -> None:
        """One row a batch is enough to catch a data set that changes from epoch to epoch."""
        known = self.splits[split]
        seen = known.form.to_windows(pick(batch, known.form.path))[0].cpu()
        expected = torch.as_tensor(known.design.windows[int(rows[0])]).to(seen.dtype)
        if (
            rows.min() < 0
            or seen.shape != expected.shape
            or not torch.allclose(seen, expected, 1e-2)
        ):
            raise ValueError(CHANGED)


def _holds_loaders(data: Any) -> bool:
    values = list(data.values()) if isinstance(data, dict) else data
    return isinstance(values, (list, tuple)) and all(isinstance(v, DataLoader) for v in values)
