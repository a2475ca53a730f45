"""Where a datamodule's rows come from: what the two kinds of source have in common."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ..data.design import Design
from ..data.target import Target
from .batches import InputForm


@dataclass(frozen=True)
class Split:
    """One set of rows. ``read(rows)`` is the batch that a loader would make of them."""

    design: Design
    form: InputForm
    read: Callable[[Tensor], Any]


class Source(ABC):
    """Serves loaders of ``RowBatch``. Each names a ``Split`` in ``splits``; one is "train"."""

    splits: dict[str, Split]
    inner: Any = None
    target: Target | None = None
    batch_size: int

    @abstractmethod
    def training(self) -> Split: ...

    @abstractmethod
    def held_out(self) -> str | None:
        """The name of the first validation split, if there is one."""

    @abstractmethod
    def loaders(self, stage: str, seed: int) -> Any:
        """The loaders of "train", "val", "test" or "predict"; an empty list if there are none."""

    @abstractmethod
    def setup(self, stage: str, trainer: Any) -> None: ...

    def verify(self, batch: Any, rows: Tensor, split: str) -> None:
        """Raise if a batch no longer holds the rows that were mirrored."""
        return

    def batch_hook(self, name: str, module: Any) -> Any:
        """The hook that Lightning would have called without the mirrors, if the user has one."""
        for owner in (self.inner, module):
            if overrides(owner, name):
                return getattr(owner, name)
        return None


def overrides(owner: Any, hook: str) -> bool:
    """Whether a hook is the user's own. Both namespaces keep their stubs in ``core.hooks``."""
    method = getattr(owner, hook, None)
    return method is not None and not getattr(method, "__module__", "").endswith("core.hooks")
