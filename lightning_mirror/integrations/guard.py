"""Warnings for a model from mirrored training that is used or saved without its gate.

The libraries predict and save without their callbacks, so two hooks stay on the module. Pickled
models name them, so ``_on_call`` and ``_on_save`` must keep their names and this module.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from torch import nn

from ..core.alerts import warn
from ..plugin.alone import UNGATED

MARK = "lightning_mirror_guarded"
NOT_GATED = UNGATED.format("these rows do not pass that gate")
NOT_SAVED = UNGATED.format("a saved copy of it will predict without that gate")

_IS_UNGUARDED = ContextVar("is_unguarded", default=False)


def guard(module: nn.Module, layer: nn.Module) -> None:
    """From now on, a call of ``layer`` warns, and so does taking the module's weights."""
    if not vars(module).get(MARK):
        vars(module)[MARK] = True
        layer.register_forward_pre_hook(_on_call)
        module.register_state_dict_pre_hook(_on_save)


@contextmanager
def unguarded() -> Iterator[None]:
    """No warnings, for the selector's own calls of the model."""
    before = _IS_UNGUARDED.get()
    _IS_UNGUARDED.set(True)
    try:
        yield
    finally:
        _IS_UNGUARDED.set(before)


def _on_call(*_: Any) -> None:
    if not _IS_UNGUARDED.get():
        warn(NOT_GATED)


def _on_save(*_: Any) -> None:
    if not _IS_UNGUARDED.get():
        warn(NOT_SAVED)
