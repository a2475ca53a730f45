"""Sources whose batches pass through Lightning's batch hooks."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import nn

from ...batches.source import Source
from ..trainers import DataModule, Module, overrides

BATCH_HOOKS = ("on_before_batch_transfer", "transfer_batch_to_device", "on_after_batch_transfer")


class HookedSource(Source):
    """``inner`` is the user's datamodule, and ``module`` the model of the current fit."""

    inner: DataModule | None = None
    module: Module | None = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"module": None}

    @property
    def has_hooks(self) -> bool:
        return any(batch_hook(name, self.inner, self.module) for name in BATCH_HOOKS)

    def to_device(self, module: nn.Module, batch: Any, device: torch.device) -> Any:
        before, transfer, after = (batch_hook(name, self.inner, module) for name in BATCH_HOOKS)
        batch = batch if before is None else before(batch, 0)
        transfer = transfer or getattr(module, BATCH_HOOKS[1], None)
        batch = transfer(batch, device, 0) if transfer else super().to_device(module, batch, device)
        return batch if after is None else after(batch, 0)


def batch_hook(name: str, datamodule: object, module: object) -> Callable[..., Any] | None:
    """The hook that Lightning would call without the mirrors, if the user has one."""
    owners = (owner for owner in (datamodule, module) if overrides(owner, name))
    return next((getattr(owner, name) for owner in owners), None)
