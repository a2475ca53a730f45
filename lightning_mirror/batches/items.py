"""Which items of a data set a loader draws, and the series of each."""

from __future__ import annotations

from typing import Any

import numpy as np
from torch import Tensor
from torch.utils.data import (
    DataLoader,
    RandomSampler,
    SequentialSampler,
    Subset,
    WeightedRandomSampler,
)

from ..tables.arrays import to_numpy


def sampled_items(dataset: Any, drawn: Any) -> np.ndarray:
    """The ``drawn`` items, or else all, in the order of the underlying data.

    A random split has only hidden that order.
    """
    items = origins = np.arange(len(dataset)) if drawn is None else np.unique(drawn).astype(int)
    while isinstance(dataset, Subset):
        dataset, origins = dataset.dataset, np.asarray(dataset.indices, dtype=int)[origins]
    return np.asarray(items[np.argsort(origins, kind="stable")])


def drawn_items(loader: DataLoader[Any]) -> Any:
    """The items that a sampler keeps to, where it shows them with no draw. None for all."""
    batches: Any = loader.batch_sampler
    if isinstance(batches, (list, tuple)):
        return np.concatenate([np.asarray(batch) for batch in batches])
    sampler = getattr(batches, "sampler", None)
    if isinstance(sampler, (list, tuple, range, np.ndarray, Tensor)):
        return np.asarray(sampler)
    if isinstance(sampler, WeightedRandomSampler):
        return np.flatnonzero(sampler.weights.numpy())
    if isinstance(sampler, (RandomSampler, SequentialSampler)):
        return np.arange(len(sampler.data_source))
    return getattr(sampler, "indices", None)


def labels_of(series: Any, dataset: Any, items: np.ndarray) -> np.ndarray:
    """A user's ``series`` labels, for these items."""
    labels = to_numpy(series)
    if len(labels) == len(items) != len(dataset):
        return np.asarray(labels[np.searchsorted(np.sort(items), items)])
    # They may also be those of the data set that a Subset was taken from.
    while len(labels) != len(dataset) and isinstance(dataset, Subset):
        dataset, items = dataset.dataset, np.asarray(dataset.indices)[items]
    return np.asarray(labels[items] if len(labels) == len(dataset) else labels)
