"""Loaders that know the row of each item, and pass every batch through the run."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, get_worker_info

LOADER_OPTIONS = (
    *("num_workers", "pin_memory", "timeout", "worker_init_fn", "multiprocessing_context"),
    *("generator", "prefetch_factor", "persistent_workers", "in_order"),
)


@dataclass
class NumberedCollate:
    """Runs in the workers. ``serve`` rides on it, to survive Lightning's rebuilding of a loader."""

    collate: Callable[[Any], Any]
    row_of: Tensor
    serve: Callable[[Any, Tensor], Any]

    def __call__(self, fetched: Any) -> list[Any]:
        items, samples = fetched
        return [self.collate(samples), self.row_of[items]]

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"serve": None}


class ServedLoader(DataLoader[Any]):
    """A real DataLoader, so that DDP shares it out. Batches are served in the main process."""

    def __iter__(self) -> Iterator[Any]:  # type: ignore[override]
        assert isinstance(self.collate_fn, NumberedCollate)
        serve = self.collate_fn.serve
        return (serve(batch, rows) for batch, rows in super().__iter__())


def served_loader(
    loader: DataLoader[Any], items: np.ndarray, serve: Callable[[Any, Tensor], Any]
) -> ServedLoader:
    """The same loader, with row i being the data set's item ``items[i]``."""
    dataset = _Numbered(loader.dataset)
    row_of = np.full(len(dataset), -1)
    row_of[items] = np.arange(len(items))
    batching: dict[str, Any] = (
        {"batch_sampler": loader.batch_sampler}
        if loader.batch_size is None
        else {name: getattr(loader, name) for name in ("batch_size", "sampler", "drop_last")}
    )
    options = {name: getattr(loader, name) for name in LOADER_OPTIONS if hasattr(loader, name)}
    if loader.worker_init_fn is not None:
        options["worker_init_fn"] = partial(_start_worker, loader.worker_init_fn)
    collate = NumberedCollate(loader.collate_fn, torch.as_tensor(row_of), serve)
    return ServedLoader(dataset, collate_fn=collate, **batching, **options)


def fetch(dataset: Any, items: Sequence[int]) -> Any:
    many = getattr(dataset, "__getitems__", None)
    return many(items) if many else [dataset[item] for item in items]


class _Numbered(Dataset[Any]):
    def __init__(self, numbered: Any) -> None:
        self.numbered = numbered

    def __len__(self) -> int:
        return len(self.numbered)

    def __getitem__(self, item: int) -> Any:
        return self.numbered[item]

    def __getitems__(self, items: list[int]) -> Any:
        items = [int(item) for item in items]
        return items, fetch(self.numbered, items)

    def __getattr__(self, name: str) -> Any:
        # A hook may look for the attributes of the user's own data set.
        if name.startswith("_") or name == "numbered":
            raise AttributeError(name)
        return getattr(self.numbered, name)


def _start_worker(start: Callable[[int], None], worker: int) -> None:
    """A worker_init_fn finds the user's own data set, on which it often sets attributes."""
    info = get_worker_info()
    if info is not None and isinstance(info.dataset, _Numbered):
        object.__setattr__(info, "dataset", info.dataset.numbered)
    start(worker)
