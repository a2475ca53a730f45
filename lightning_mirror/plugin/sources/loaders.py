"""Rows from a user's LightningDataModule, DataLoader or Dataset."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader

from ...batches.discovery import check_orientation
from ...batches.gathering import READ_ROWS, Contents, gather
from ...batches.items import sampled_items
from ...batches.parts import has_tensor, input_path
from ...batches.source import Serve
from ...batches.split import Split
from ...core.arguments import quoted
from ...core.limits import mirror_bytes
from ...core.randomness import private_randomness
from ...core.ranks import Ranks
from ..trainers import Trainer, overrides
from .contents import InputOptions, plain_contents
from .hooked import HookedSource
from .reader import RaggedError, Reader, batch_size_of, check_loader, has_numbered_rows, is_plain
from .sampling import with_fixed_batches, with_fixed_items
from .serving import served_loader
from .trainer_data import TrainerData
from .user_data import UserData, user_data

N_REREAD = 32
# The first batches are all compared with what was read, and of the later ones a few.
ALL_CHECKED, CHECK_ONE_IN = 64, 7
CHANGED = (
    "The data set's items change between reads (random augmentation or windows, or a collate "
    "function whose result depends on the batch), so a decoy cannot be tied to its row. Return "
    "the same item every time, and augment in on_after_batch_transfer or training_step."
)


class ChangedError(ValueError):
    """The data set gave another item for the same number."""


class LoaderSource(HookedSource):
    """A library with batches of its own kind overrides ``contents`` and ``predictor``."""

    keeps_callbacks = False
    """Whether a saved model is loaded with its callbacks as they were before the fit."""

    def __init__(self, data: UserData, options: InputOptions, n_decoys: int = 1) -> None:
        self.data, self.options, self.n_decoys = data, options, n_decoys
        self.inner, self.splits = data.inner, {}
        self._readers: dict[str, Reader] = {}
        self._items: dict[str, np.ndarray] = {}
        self._by_item: dict[str, np.ndarray] = {}
        self._contents: Contents | None = None
        self._samples: dict[str, DataLoader[Any]] = {}
        self.ranks = Ranks()
        self._is_ragged, self._n_served = False, 0

    @classmethod
    def trained(cls, model: Any, data: Any, val: Any, **more: Any) -> tuple[Any, UserData]:
        """From the arguments of ``MirrorSelector.select`` to the module and its loaders."""
        if more:
            raise TypeError(f"select() takes no {quoted(more)} for this model.")
        if not isinstance(model, nn.Module):
            raise TypeError(f"select() needs a torch module, and got a {type(model).__name__}.")
        if data is None and not overrides(model, "train_dataloader"):
            raise TypeError("select() needs the model's training data: a loader or a datamodule.")
        # torch.compile wraps a module, and hides its steps.
        return getattr(model, "_orig_mod", model), user_data(data, val=val)

    @classmethod
    def skips(cls, trainer: Trainer) -> bool:
        """Whether this is one of a library's many refits, and too small to select from."""
        return False

    def contents(self, batch: Any, loader: DataLoader[Any]) -> Contents:
        """What the training loader's batches hold. ``batch`` is one of them."""
        return plain_contents(batch, self.options, self.reading)

    def items(self, loader: DataLoader[Any]) -> np.ndarray:
        """The data set index of each row, in time order as far as the loader shows it."""
        return sampled_items(loader.dataset, self.reading.recipe.drawn_items(loader))

    def labels(self, loader: DataLoader[Any], items: np.ndarray) -> Any:
        """The series of each of ``items``, if that is known. A user's labels follow their rows."""
        if self.options.series is None:
            return None
        return self.reading.recipe.labels_of(self.options.series, loader.dataset, items)

    @property
    def finds_parts(self) -> bool:
        return type(self).contents is LoaderSource.contents

    def training(self) -> Split:
        if "train" not in self.splits:
            self._read("train", self.data.loaders("train", module=self.module))
        return self.splits["train"]

    def held_out(self) -> str | None:
        if "val/0" not in self.splits and not self.is_mirrored:
            self.training()
            for loader in self._loaders_of("val")[:1]:
                self._read("val/0", loader)
        elif "val/0" not in self.splits:
            self.loaders("val", 0, lambda batch, rows, name: batch)
        return "val/0" if "val/0" in self.splits else None

    def _loaders_of(self, stage: str) -> list[Any]:
        found = self.data.loaders(stage, module=self.module)
        found = list(found.values()) if isinstance(found, dict) else found
        return list(found) if isinstance(found, (list, tuple)) else [found]

    @property
    def is_stream(self) -> bool:
        loaders = [*self._loaders_of("train"), *self._loaders_of("val")[:1]]
        return self.finds_parts and not all(map(has_numbered_rows, loaders))

    def users_objects(self) -> list[object]:
        readers = [reader.loader for reader in self._readers.values()]
        return [self.inner, *self.data.given.values(), *readers]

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

        self._readers[name].loader = loader
        items = self._items[name]
        return served_loader(loader, items, partial(self._checked, serve, name, items, loader))

    def _checked(
        self, serve: Serve, name: str, items: np.ndarray, loader: Any, batch: Any, rows: Tensor
    ) -> Any:
        self.training()
        if name not in self.splits:
            self._read(name, loader)
        if rows.min() < 0:
            raise ChangedError(CHANGED)
        if self._items[name] is not items:
            # What was learnt of the model since this loader was made may have reordered the rows.
            by_item = self._by_item[name]
            found = np.searchsorted(self._items[name], items[rows.numpy()], sorter=by_item)
            rows = torch.as_tensor(by_item[found])
        # A row now and then is enough to catch a data set that changes from epoch to epoch.
        self._n_served += 1
        is_checked = self._n_served <= ALL_CHECKED or self._n_served % CHECK_ONE_IN == 0
        if is_checked and not self.splits[name].holds(batch, rows[:1]):
            raise ChangedError(CHANGED)
        return serve(batch, rows, name)

    def _read(self, name: str, loader: Any) -> None:
        if self.is_mirrored or not self.finds_parts:
            self._read_rows(name, loader)
            return
        # No decoy is served to an untouched model, so a sample of the rows will do.
        if name not in self._samples and has_numbered_rows(loader):
            with suppress(ChangedError):
                self._read_rows(name, loader)
                return
        if name not in self._samples and is_plain(loader):
            self._sample(name, partial(with_fixed_items, loader))
        if name in self._samples:
            with suppress(ChangedError):
                self._read_rows(name, self._samples[name])
                return
        self._sample(name, partial(with_fixed_batches, loader))
        self._read_rows(name, self._samples[name])

    def _sample(self, name: str, take: Callable[[], DataLoader[Any]]) -> None:
        # Each rank may have a stream of its own, and all must test the same rows.
        with private_randomness(0):
            self._samples[name] = self.ranks.from_first(take)

    def _read_rows(self, name: str, loader: Any) -> None:
        check_loader(loader)
        reader = Reader(loader, self.items(loader))
        n_rows = len(reader.items)
        if not n_rows:
            raise ValueError("The data set is empty.")
        try:
            split, order = self._gather(name, reader, READ_ROWS)
        except RaggedError:
            if (loader.batch_size or 1) > 1:
                raise
            # Its batches are single rows, or rows of one length.
            split, order = self._gather(name, reader, 1)
            self._is_ragged = True
        if not _agrees(split, 1 if self._is_ragged else 2):
            raise ChangedError(CHANGED)
        self.splits[name], self._readers[name] = split, reader
        self._items[name] = reader.items[order]
        self._by_item[name] = np.argsort(self._items[name])

    def _gather(self, name: str, reader: Reader, block_rows: int) -> tuple[Split, np.ndarray]:
        n_rows, loader = len(reader.items), reader.loader
        batch = reader(torch.arange(min(2, block_rows, n_rows)))
        if name != "train":
            contents, training = self.further_contents(batch), self.training()
            return gather(reader, n_rows, contents, self.reading, training, block_rows)
        contents = self.contents(batch, loader)
        options = {
            "series": self.labels(loader, reader.items),
            "memory": partial(mirror_bytes, n_decoys=self.n_decoys),
        }
        self._contents = replace(contents, design_options={**options, **contents.design_options})
        return gather(reader, n_rows, self._contents, self.reading, None, block_rows)

    def further_contents(self, batch: Any) -> Contents:
        """Those of the training batches. One for prediction may lack its target."""
        form, known = self.training().form, self._contents
        assert known is not None
        if not has_tensor(batch, form.slots[0].path):
            main = replace(form.slots[0], path=input_path(batch, self.options.inputs[0]))
            form = replace(form, slots=(main, *form.slots[1:]))
        has_target = known.target is not None and has_tensor(batch, known.target)
        target, weights = (known.target, known.weights) if has_target else (None, None)
        return replace(known, form=form, target=target, weights=weights, fits_rows=False)

    def _still_gives(self, name: str, loader: DataLoader[Any]) -> bool:
        known, items = self._readers[name], self._items[name]
        if not np.array_equal(np.sort(self.items(loader)), np.sort(items)):
            return False
        if loader.dataset is known.loader.dataset:
            return True
        again = replace(self.splits[name], read=Reader(loader, items))
        return _agrees(again, 1 if self._is_ragged else 2)

    def attached(
        self, trainer: Trainer, call: str, loaders: Callable[[str], Any], serve: Serve
    ) -> AbstractContextManager[None]:
        """Bring the mirrors into one call of the Trainer: "fit", "validate", "test" or "predict".

        A library that cuts its windows inside the model can call ``serve`` there instead.
        """
        assert isinstance(self.data, TrainerData)
        return self.data.replaced(trainer, call, loaders)

    def close(self) -> None:
        for reader in self._readers.values():
            reader.close()

    @property
    def rows_a_call(self) -> int | None:
        self.training()
        return 1 if self._is_ragged else batch_size_of(self._readers["train"].loader)

    def check_model(self, module: nn.Module) -> None:
        slot = self.training().form.slots[0]
        if self.options.channels_first is None and slot.has_time:
            check_orientation(module, slot.n_steps, len(slot.columns))


def _agrees(split: Split, size: int) -> bool:
    """Read some rows again, a few at a time, so that a batch's effect on its rows shows."""
    spread = torch.linspace(0, len(split.design) - 1, N_REREAD).long()
    return all(split.holds(split.read(rows), rows) for rows in spread.split(size))
