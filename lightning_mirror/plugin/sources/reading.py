"""Reading a user's data set in its own order, and rebuilding their loader around it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, IterableDataset, Subset

from ...core.limits import require_memory
from ...core.progress import track
from ...engine.batches import InputForm, RowBatch, pick
from ...tables.arrays import to_numpy

READ_ROWS = 256
N_REREAD = 32
LOADER_OPTIONS = (
    *("num_workers", "pin_memory", "timeout", "worker_init_fn", "multiprocessing_context"),
    *("generator", "prefetch_factor", "persistent_workers", "in_order"),
)
CHANGED = (
    "The data set's items change between reads (random augmentation or windows, or a collate "
    "function whose result depends on the batch), so a decoy cannot be tied to its row. Return "
    "the same item every time, and augment in on_after_batch_transfer or training_step."
)
RAGGED = (
    "The inputs are ragged: {}. Pad or cut every sequence to one length in the data set, and "
    "pass any mask as another part of the batch."
)


def check_loader(loader: Any) -> None:
    dataset = getattr(loader, "dataset", loader)
    if isinstance(dataset, IterableDataset):
        raise TypeError(
            "An IterableDataset has no row numbers to tie decoys to. Collect it into a map-style "
            "Dataset, or pass arrays: MirrorDataModule(X, y)."
        )
    if not isinstance(loader, DataLoader) or type(loader).__iter__ is not DataLoader.__iter__:
        raise TypeError(
            f"Cannot mirror a {type(loader).__name__}. Give one plain DataLoader over a map-style "
            "Dataset; join several data sets with ConcatDataset."
        )
    if loader.batch_sampler is None:
        raise TypeError(
            "With batch_size=None the data set's items are batches. Return one row an item, and "
            "let the DataLoader batch them."
        )


@dataclass(frozen=True)
class Reader:
    """Makes the user's batch for any rows. ``items`` is the data set index of each row."""

    dataset: Any
    collate: Callable[[Any], Any]
    items: np.ndarray

    @classmethod
    def of(cls, loader: DataLoader[Any]) -> Reader:
        """Rows come in the order of the underlying data, which a random split has only hidden."""
        dataset: Any = loader.dataset
        items = np.unique(getattr(loader.sampler, "indices", np.arange(len(dataset))))
        origins = items
        while isinstance(dataset, Subset):
            dataset, origins = dataset.dataset, np.asarray(dataset.indices)[origins]
        return cls(loader.dataset, loader.collate_fn, items[np.argsort(origins, kind="stable")])

    def __call__(self, rows: Tensor) -> Any:
        return self.collate(fetch(self.dataset, self.items[rows.numpy()].tolist()))

    def batch(self, rows: Tensor) -> Any:
        try:
            return self(rows)
        except RuntimeError as error:
            if "equal size" in str(error) or "not resizable" in str(error):
                raise ValueError(RAGGED.format(error)) from None
            raise

    def windows(self, form: InputForm) -> np.ndarray:
        """All inputs, as (rows, time, columns)."""
        windows: np.ndarray | None = None
        for rows in track(torch.arange(len(self.items)).split(READ_ROWS), "Reading"):
            block = to_numpy(form.to_windows(pick(self.batch(rows), form.path)))
            if len(block) != len(rows):
                raise ValueError(
                    f"A batch of {len(rows)} items gave an input shaped {block.shape}. The rows "
                    "must be its first axis; transpose it inside the model."
                )
            if windows is None:
                require_memory(len(self.items) * block[0].nbytes, "Holding the data set's inputs")
                windows = np.empty((len(self.items), *block.shape[1:]), block.dtype)
            if block.shape[1:] != windows.shape[1:]:
                raise ValueError(RAGGED.format(f"{windows.shape[1:]} and {block.shape[1:]}"))
            windows[rows.numpy()] = block
        if windows is None:
            raise ValueError("The data set is empty.")
        return windows

    def still_gives(self, windows: np.ndarray, form: InputForm) -> bool:
        """Read some rows again, a few at a time, so that padding to a batch's longest shows."""
        if len(self.items) != len(windows):
            return False
        for rows in torch.linspace(0, len(windows) - 1, N_REREAD).long().split(2):
            again = to_numpy(form.to_windows(pick(self.batch(rows), form.path)))
            if again.shape[1:] != windows.shape[1:]:
                raise ValueError(RAGGED.format(f"{windows.shape[1:]} and {again.shape[1:]}"))
            if not np.allclose(again, windows[rows.numpy()], rtol=1e-5, equal_nan=True):
                return False
        return True


def fetch(dataset: Any, items: Sequence[int]) -> Any:
    many = getattr(dataset, "__getitems__", None)
    return many(items) if many else [dataset[item] for item in items]


def numbered_loader(loader: DataLoader[Any], items: np.ndarray, split: str) -> DataLoader[Any]:
    """The same loader, its batches tagged with their rows. A real DataLoader, for DDP's sake."""
    row_of = np.full(len(loader.dataset), -1)  # type: ignore[arg-type]
    row_of[items] = np.arange(len(items))
    batching: dict[str, Any] = (
        {"batch_sampler": loader.batch_sampler}
        if loader.batch_size is None
        else {name: getattr(loader, name) for name in ("batch_size", "sampler", "drop_last")}
    )
    options = {name: getattr(loader, name) for name in LOADER_OPTIONS if hasattr(loader, name)}
    collate = _NumberedCollate(loader.collate_fn, torch.as_tensor(row_of), split)
    return DataLoader(_Numbered(loader.dataset), collate_fn=collate, **batching, **options)


class _Numbered(Dataset[Any]):
    def __init__(self, dataset: Any) -> None:
        self._dataset = dataset

    def __len__(self) -> int:
        return len(self._dataset)

    def __getitem__(self, item: int) -> Any:
        return self._dataset[item]

    def __getitems__(self, items: list[int]) -> Any:
        return [int(item) for item in items], fetch(self._dataset, items)

    def __getattr__(self, name: str) -> Any:
        # A worker_init_fn or a hook may look for the attributes of the user's own data set.
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._dataset, name)


@dataclass(frozen=True)
class _NumberedCollate:
    collate: Callable[[Any], Any]
    row_of: Tensor
    split: str

    def __call__(self, fetched: Any) -> RowBatch:
        items, samples = fetched
        return RowBatch(self.collate(samples), self.row_of[items], self.split)
