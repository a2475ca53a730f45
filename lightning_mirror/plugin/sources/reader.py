"""Reading any rows of a user's data set, as their loader would."""

from __future__ import annotations

import os
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import (
    DataLoader,
    IterableDataset,
    Subset,
    TensorDataset,
)

from ...batches.gathering import RAGGED
from ...batches.parts import fields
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


def is_plain(loader: Any) -> bool:
    """Whether it is an ordinary DataLoader that batches single items."""
    is_ordinary = isinstance(loader, DataLoader) and type(loader).__iter__ is DataLoader.__iter__
    return is_ordinary and loader.batch_sampler is not None


def has_numbered_rows(loader: Any) -> bool:
    return is_plain(loader) and not isinstance(loader.dataset, IterableDataset)


class Reader:
    """Makes the user's batch for any rows. ``items`` is the data set index of each row.

    A loader with workers is read through one. A data set that opens its file on first use would
    otherwise open it here, and every worker would then share that handle.
    """

    def __init__(self, loader: DataLoader[Any], items: np.ndarray) -> None:
        self.loader, self.items = loader, items
        self._request: list[list[int]] = []
        self._workers: dict[int, DataLoader[Any]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_workers": {}}

    def __call__(self, rows: Tensor) -> Any:
        items, loader = self.items[rows.numpy()].tolist(), self.loader
        if not loader.num_workers or _is_in_memory(loader.dataset):
            return _collated(loader.collate_fn, fetch(loader.dataset, items))
        self._request[:] = [items]
        # By process, since a forked rank cannot use its parent's worker.
        if os.getpid() not in self._workers:
            self._workers[os.getpid()] = DataLoader(
                loader.dataset,
                batch_sampler=self._request,
                collate_fn=partial(_collated, loader.collate_fn),
                num_workers=1,
                persistent_workers=True,
                worker_init_fn=loader.worker_init_fn,
                multiprocessing_context=loader.multiprocessing_context,
                generator=torch.Generator(),
            )
        (batch,) = self._workers[os.getpid()]
        return batch

    def close(self) -> None:
        self._workers.pop(os.getpid(), None)


def _is_in_memory(dataset: Any) -> bool:
    if isinstance(dataset, Subset):
        return _is_in_memory(dataset.dataset)
    return type(dataset) in (TensorDataset, list, tuple)


def _collated(collate: Callable[[Any], Any], samples: Any) -> Any:
    try:
        return collate(samples)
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
