"""Rows from a user's LightningDataModule, DataLoader or Dataset."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader

from ...core.limits import mirror_bytes
from ...engine.batches import input_path, pick, target_path
from ...engine.form import Axes, Form, Slot
from ...engine.gathering import Contents, gather
from ...engine.probe import check_orientation
from ...engine.source import Serve
from ...engine.split import Split
from .hooked import HookedSource
from .reader import Reader, batch_size_of, check_loader, sampled_items
from .serving import served_loader
from .user_data import UserData

N_REREAD = 32
CHANGED = (
    "The data set's items change between reads (random augmentation or windows, or a collate "
    "function whose result depends on the batch), so a decoy cannot be tied to its row. Return "
    "the same item every time, and augment in on_after_batch_transfer or training_step."
)


@dataclass(frozen=True)
class InputOptions:
    """What a user says of their batches, as ``MirrorDataModule.wrap`` describes it."""

    input: Any = None
    channels_first: bool | None = None
    feature_names: Any = None
    groups: Any = None
    controls: Any = None
    series: Any = None


class LoaderSource(HookedSource):
    """A library with batches of its own kind overrides ``contents`` and ``predictor``."""

    def __init__(self, data: UserData, options: InputOptions, n_decoys: int = 1) -> None:
        self.data, self.options, self.n_decoys = data, options, n_decoys
        self.inner, self.splits = data.inner, {}
        self._readers: dict[str, Reader] = {}
        self._contents: Contents | None = None

    def contents(self, batch: Any, loader: DataLoader[Any]) -> Contents:
        """What the training loader's batches hold. ``batch`` is one of them."""
        options = self.options
        path = input_path(batch, options.input)
        part = pick(batch, path)
        if part.ndim not in (2, 3):
            raise ValueError(
                "The input must be (rows, time, features), (rows, features, time) or (rows, "
                f"features); a batch of two gave {tuple(part.shape)}. If it is not the input, "
                "name that with input=NAME."
            )
        axes: Axes = "features, time" if options.channels_first else "time, features"
        slot = Slot(path, "features" if part.ndim == 2 else axes, ())
        _, n_steps, n_features = slot.to_windows(part).shape
        slot = replace(slot, columns=tuple(range(n_features)), n_steps=n_steps)
        design_options = {
            name: getattr(options, name)
            for name in ("feature_names", "groups", "controls", "series")
        }
        return Contents(Form((slot,)), target_path(batch, path), design_options)

    def items(self, loader: DataLoader[Any]) -> np.ndarray:
        """The data set index of each row, in time order as far as the loader shows it."""
        return sampled_items(loader)

    def training(self) -> Split:
        if "train" not in self.splits:
            self._read("train", self.data.loaders("train", module=self.module))
        return self.splits["train"]

    def held_out(self) -> str | None:
        if "val/0" not in self.splits:
            self.loaders("val", 0, lambda batch, rows, name: batch)
        return "val/0" if "val/0" in self.splits else None

    def loaders(self, stage: str, seed: int, serve: Serve) -> Any:
        self.training()
        loaders = self.data.loaders(stage, seed, self.module)
        if stage == "train":
            return self._served(loaders, "train", serve)
        if isinstance(loaders, dict):
            numbered = enumerate(loaders.items())
            return {key: self._served(one, f"{stage}/{n}", serve) for n, (key, one) in numbered}
        if isinstance(loaders, (list, tuple)):
            return [self._served(one, f"{stage}/{n}", serve) for n, one in enumerate(loaders)]
        return self._served(loaders, f"{stage}/0", serve)

    def _served(self, loader: Any, name: str, serve: Serve) -> DataLoader[Any]:
        check_loader(loader)
        if name not in self.splits or not self._still_gives(name, loader):
            if name == "train":
                raise ValueError(
                    "train_dataloader() gives other rows each time it is called. Split and build "
                    "the data set once, in setup()."
                )
            self._read(name, loader)

        def checked(batch: Any, rows: Tensor) -> Any:
            # One row a batch is enough to catch a data set that changes from epoch to epoch.
            if rows.min() < 0 or not self.splits[name].holds(batch, rows[:1]):
                raise ValueError(CHANGED)
            return serve(batch, rows, name)

        return served_loader(loader, self._readers[name].items, checked)

    def _read(self, name: str, loader: Any) -> None:
        check_loader(loader)
        reader = Reader(loader, self.items(loader))
        if not len(reader.items):
            raise ValueError("The data set is empty.")
        if name == "train":
            contents = self.contents(reader(torch.arange(min(2, len(reader.items)))), loader)
            memory = {"memory": partial(mirror_bytes, n_decoys=self.n_decoys)}
            self._contents = replace(contents, design_options={**contents.design_options, **memory})
        assert self._contents is not None
        training = None if name == "train" else self.training()
        split = gather(reader, len(reader.items), self._contents, training)
        if not _agrees(reader, split):
            raise ValueError(CHANGED)
        self.splits[name], self._readers[name] = split, reader

    def _still_gives(self, name: str, loader: DataLoader[Any]) -> bool:
        known = self._readers[name]
        if not np.array_equal(np.sort(self.items(loader)), np.sort(known.items)):
            return False
        return _agrees(Reader(loader, known.items), self.splits[name])

    @property
    def rows_a_call(self) -> int | None:
        self.training()
        return batch_size_of(self._readers["train"].loader)

    def check_model(self, module: nn.Module) -> None:
        slot = self.training().form.slots[0]
        if self.options.channels_first is None and slot.has_time:
            check_orientation(module, slot.n_steps, len(slot.columns))


def _agrees(reader: Reader, split: Split) -> bool:
    """Read some rows again, a few at a time, so that a batch's effect on its rows shows."""
    spread = torch.linspace(0, len(split.design) - 1, N_REREAD).long()
    return all(split.holds(reader(rows), rows) for rows in spread.split(2))
