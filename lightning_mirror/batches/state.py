"""Running a user's code, and then putting back whatever it changed."""

from __future__ import annotations

import random
import sys
from argparse import Namespace
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import islice
from types import MethodType, SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset, Sampler

from ..core.randomness import private_randomness

# Larger containers and arrays hold data, not state. Weights and buffers are kept at any size.
MAX_ITEMS = 10_000
MAX_VALUES = 2**20
# Of a container, only this many members are looked into.
MAX_MEMBERS = 256
MAX_DEPTH = 6
# Objects of these packages are a Trainer, a logger, a table or a worker, which others may change.
SKIPPED_PACKAGES = sys.stdlib_module_names | {
    *("lightning", "pytorch_lightning", "lightning_fabric", "lightning_mirror"),
    *("torch", "numpy", "pandas", "xarray", "darts", "matplotlib", "tqdm", "wandb"),
}
STATEFUL = (nn.Module, Dataset, DataLoader, Sampler, SimpleNamespace, Namespace)


@contextmanager
def preserved(*owners: object) -> Iterator[None]:
    """Afterwards these objects, their parts and the global generators are as they were.

    It covers attributes, weights, buffers, containers, small arrays and private generators.
    """
    snapshot = _Snapshot()
    for owner in owners:
        snapshot.add(owner, 0)
    try:
        with private_randomness(0):
            yield
    finally:
        with torch.no_grad():
            for restore in snapshot.restorers:
                restore()


class _Snapshot:
    def __init__(self) -> None:
        self.restorers: list[Callable[[], Any]] = []
        self._seen: set[int] = set()

    def add(self, thing: Any, depth: int, at_any_size: bool = False) -> None:
        if id(thing) in self._seen or depth > MAX_DEPTH or isinstance(thing, type):
            return
        self._seen.add(id(thing))
        if isinstance(thing, Tensor):
            self._add_tensor(thing, at_any_size)
        elif isinstance(thing, np.ndarray):
            if thing.size <= MAX_VALUES and thing.dtype.kind in "biuf" and thing.flags.writeable:
                self.restorers.append(partial(_restore_array, thing, thing.copy()))
        elif isinstance(thing, (dict, list, set, deque, tuple)):
            self._add_container(thing, depth)
        elif isinstance(thing, (torch.Generator, np.random.RandomState)):
            self.restorers.append(partial(thing.set_state, thing.get_state()))  # type: ignore[arg-type]
        elif isinstance(thing, np.random.Generator):
            bits = thing.bit_generator
            self.restorers.append(partial(setattr, bits, "state", bits.state))
        elif type(thing) is random.Random:
            self.restorers.append(partial(thing.setstate, thing.getstate()))
        elif isinstance(thing, MethodType):
            self.add(thing.__self__, depth)
        elif isinstance(thing, partial):
            self.add([thing.func, *thing.args, *thing.keywords.values()], depth)
        elif isinstance(thing, STATEFUL) or _is_users(thing):
            self._add_object(thing, depth)

    def _add_object(self, thing: Any, depth: int) -> None:
        if isinstance(thing, nn.Module):
            for tensor in (*thing.parameters(False), *thing.buffers(False)):
                self.add(tensor, depth, at_any_size=True)
            for child in thing.children():
                self.add(child, depth)
        self.add(getattr(thing, "__dict__", None), depth)

    def _add_tensor(self, tensor: Tensor, at_any_size: bool) -> None:
        if nn.parameter.is_lazy(tensor) or tensor.is_inference() or tensor.layout != torch.strided:
            return
        if at_any_size or tensor.numel() <= MAX_VALUES:
            values = tensor.detach().to("cpu", copy=True)
            self.restorers.append(partial(_restore_tensor, tensor, values))

    def _add_container(self, container: Any, depth: int) -> None:
        if len(container) > MAX_ITEMS:
            return
        is_dict = isinstance(container, dict)
        members = list(dict.values(container) if is_dict else container)
        if not isinstance(container, tuple):
            keys = list(dict.keys(container)) if is_dict else None
            self.restorers.append(partial(_restore_container, container, keys, members))
        for member in islice(members, MAX_MEMBERS):
            if not isinstance(member, (int, float, str, type(None))):
                self.add(member, depth + 1)


def _is_users(thing: object) -> bool:
    return type(thing).__module__.partition(".")[0] not in SKIPPED_PACKAGES


def _restore_array(array: np.ndarray, values: np.ndarray) -> None:
    if not np.array_equal(array, values, equal_nan=array.dtype.kind == "f"):
        np.copyto(array, values)


def _restore_tensor(tensor: Tensor, values: Tensor) -> None:
    now = tensor.detach().cpu()
    if now.shape != values.shape or now.dtype != values.dtype:
        tensor.data = values.to(tensor.device)
    elif not now.equal(values) and not ((now == values) | (now.isnan() & values.isnan())).all():
        tensor.copy_(values)


def _restore_container(container: Any, keys: list[Any] | None, members: list[Any]) -> None:
    now = list(container if keys is None else dict.values(container))
    if list(map(id, now)) == list(map(id, members)):
        return
    container.clear()
    if keys is not None:
        for key, member in zip(keys, members, strict=True):
            container[key] = member
    else:
        (container.update if isinstance(container, set) else container.extend)(members)
