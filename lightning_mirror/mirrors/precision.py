"""Keeping a script's numeric settings away from the decoys."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch


@contextmanager
def plain_arithmetic() -> Iterator[None]:
    """Full single precision on the CPU, whatever the script has asked of torch.

    A seed must give the same decoys under any default dtype or device, inside autocast, and
    where matmuls may round their inputs. It also serves as a decorator.
    """
    with ExitStack() as stack:
        if torch.is_autocast_enabled("cpu"):
            stack.enter_context(torch.autocast("cpu", enabled=False))
        if torch.get_default_device().type != "cpu":
            stack.enter_context(torch.device("cpu"))
        if (dtype := torch.get_default_dtype()) != torch.float32:
            stack.callback(torch.set_default_dtype, dtype)
            torch.set_default_dtype(torch.float32)
        if torch.backends.mkldnn.enabled and _may_round_matmuls():
            stack.callback(setattr, torch.backends.mkldnn, "enabled", True)
            torch.backends.mkldnn.enabled = False  # type: ignore[assignment]
        yield


def _may_round_matmuls() -> bool:
    """On the CPU only oneDNN does. Newer torch has a setting of its own for it."""
    if matmul := getattr(torch.backends.mkldnn, "matmul", None):
        return matmul.fp32_precision in ("bf16", "tf32")
    return torch.get_float32_matmul_precision() != "highest"
