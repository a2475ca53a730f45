"""Reading any rows of a user's data set, as their loader would."""

from __future__ import annotations

from typing import Any

import numpy as np
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset, Subset

from ...engine.batches import fields
from ...engine.gathering import RAGGED
from .serving import fetch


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


def sampled_items(loader: DataLoader[Any]) -> np.ndarray:
    """The items that a loader draws from, in the order of the underlying data.

    A random split has only hidden that order.
    """
    dataset: Any = loader.dataset
    items = origins = np.unique(getattr(loader.sampler, "indices", np.arange(len(dataset))))
    while isinstance(dataset, Subset):
        dataset, origins = dataset.dataset, np.asarray(dataset.indices)[origins]
    return np.asarray(items[np.argsort(origins, kind="stable")])


class Reader:
    """Makes the user's batch for any rows. ``items`` is the data set index of each row."""

    def __init__(self, loader: DataLoader[Any], items: np.ndarray) -> None:
        self.loader, self.items = loader, items

    def __call__(self, rows: Tensor) -> Any:
        items = self.items[rows.numpy()].tolist()
        samples = fetch(self.loader.dataset, items)
        try:
            return self.loader.collate_fn(samples)
        except RuntimeError as error:
            if isinstance(samples, list) and len({_shapes(sample) for sample in samples}) > 1:
                raise RaggedError(RAGGED.format(error)) from None
            raise


class RaggedError(ValueError):
    """The loader's collate function cannot join items of different lengths."""


def _shapes(sample: Any) -> tuple[Any, ...]:
    return tuple(getattr(sample, "shape", None) or map(_shapes, fields(sample).values()))


def batch_size_of(loader: DataLoader[Any]) -> int | None:
    size = loader.batch_size or getattr(loader.batch_sampler, "batch_size", None)
    if size is None and isinstance(loader.batch_sampler, list):
        size = max(map(len, loader.batch_sampler))
    return size if isinstance(size, int) else None
