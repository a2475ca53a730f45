"""A bounded sample of rows that stay the same, from a loader whose own rows have no numbers.

That is a stream, a data set that augments at random, or a loader of the user's own kind.
"""

from __future__ import annotations

import copy
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any

import numpy as np
import torch
from lightning_utilities.core.apply_func import apply_to_collection
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, IterableDataset

from ...batches.items import drawn_items, sampled_items
from ...batches.parts import cloned, leaves, pick, put
from .reader import Reader, batch_size_of, is_plain

MAX_ROWS = 12_000
MAX_VALUES = 2**26
# Of a longer data set, this many stretches are kept, as the decoys need rows in time order.
N_STRETCHES = 12
EXHAUSTED = "The stream gave no rows when it was read again. Have its __iter__ start afresh."


def with_fixed_items(loader: Any) -> DataLoader[Any]:
    """Each item as it was read once. The loader's own collate function still joins them."""
    if not is_plain(loader):
        raise TypeError("This loader does not batch single items.")
    if isinstance(loader.dataset, IterableDataset):
        items = dict(enumerate(_bounded(map(_own_copy, loader.dataset))))
        return _loader(items, len(items), batch_size_of(loader), loader.collate_fn)
    uncollated = copy.copy(loader)
    uncollated.collate_fn = _own_copy
    reader = Reader(uncollated, sampled_items(loader.dataset, drawn_items(loader)))
    try:
        rows = _stretches(len(reader.items), _room(reader(torch.arange(1))))
        read = chain.from_iterable(reader(some) for some in rows.split(256))
        items = dict(zip(reader.items[rows.numpy()].tolist(), read, strict=True))
    finally:
        reader.close()
    return _loader(items, len(loader.dataset), batch_size_of(loader), loader.collate_fn)


def with_fixed_batches(loader: Any) -> DataLoader[Any]:
    """The rows of the loader's first batches."""
    if isinstance(loader, (dict, list, tuple)) or not isinstance(loader, Iterable):
        raise TypeError("Give one loader; join several data sets with ConcatDataset.")
    if isinstance(loader, DataLoader):
        # The Trainer's own iterator, and any workers that it keeps, are left alone.
        loader = copy.copy(loader)
        vars(loader).update(_iterator=None, persistent_workers=False)
    sizes = []

    def rows() -> Iterator[Any]:
        for batch in map(cloned, loader):
            parts = [part for _, part in leaves(batch) if part.ndim]
            if not parts:
                raise TypeError(f"A batch of this {type(loader).__name__} holds no tensor.")
            sizes.append(len(parts[0]))
            for row in range(sizes[-1]):
                yield _Row(batch, sizes[-1], row)

    items = dict(enumerate(_bounded(rows())))
    return _loader(items, len(items), max(sizes), _stacked)


class _Row:
    def __init__(self, batch: Any, size: int, number: int) -> None:
        self.batch = batch
        self.parts = {p: t[number] for p, t in leaves(batch) if t.shape[:1] == (size,)}


def _stacked(rows: list[_Row]) -> Any:
    """Rows of batches that were padded to different lengths are padded again, with zeros."""
    batch = rows[0].batch
    for path in rows[0].parts:
        parts = [row.parts[path] for row in rows]
        shape = [max(sizes) for sizes in zip(*(part.shape for part in parts), strict=True)]
        joined = pick(batch, path).new_zeros(len(rows), *shape)
        for number, part in enumerate(parts):
            joined[(number, *map(slice, part.shape))] = part
        batch = put(batch, path, joined)
    return batch


class _Items(Dataset[Any]):
    def __init__(self, items: dict[int, Any], length: int) -> None:
        self.items, self.length = items, length

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, number: int) -> Any:
        return self.items[number]


def _loader(items: dict[int, Any], length: int, size: int | None, collate: Any) -> DataLoader[Any]:
    return DataLoader(_Items(items, length), size or 64, sampler=list(items), collate_fn=collate)


def _own_copy(item: Any) -> Any:
    """A data set may fill one buffer again and again."""
    return apply_to_collection(
        item, (Tensor, np.ndarray), lambda x: x.clone() if isinstance(x, Tensor) else x.copy()
    )


def _room(item: Any) -> int:
    """How many items like this one are kept."""
    sizes: list[int] = []
    parts = item.parts if isinstance(item, _Row) else item
    apply_to_collection(parts, (Tensor, np.ndarray), lambda x: sizes.append(int(np.prod(x.shape))))
    return int(np.clip(MAX_VALUES // max(1, sum(sizes)), 2_000, MAX_ROWS))


def _bounded(items: Iterator[Any]) -> list[Any]:
    kept, room = list[Any](), MAX_ROWS
    for item in items:
        room = room if kept else _room(item)
        kept.append(item)
        if len(kept) == room:
            break
    if not kept:
        raise ValueError(EXHAUSTED)
    return kept


def _stretches(n_rows: int, room: int) -> Tensor:
    if n_rows <= room:
        return torch.arange(n_rows)
    length = room // N_STRETCHES
    starts = torch.linspace(0, n_rows - length, N_STRETCHES, dtype=torch.float64).long()
    return (starts[:, None] + torch.arange(length)).flatten()
