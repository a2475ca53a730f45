"""Talking to the other processes of a distributed run."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor, nn

Result = TypeVar("Result")
CPU = torch.device("cpu")


@dataclass(frozen=True)
class Ranks:
    """This process's place in the run. The default is a run of one process on the CPU."""

    rank: int = 0
    world_size: int = 1
    device: torch.device = CPU
    shows_progress: bool = True

    def gather(self, work: Callable[[], Result]) -> list[Result]:
        """Run ``work`` on every rank, and give each the results of all.

        A rank that fails still takes part, so that the others stop with its error and are not
        left waiting.
        """
        if self.world_size == 1:
            return [work()]
        result, failure = None, None
        try:
            result = work()
        except Exception as error:
            failure = error
        message = None if failure is None else f"{type(failure).__name__}: {failure}"
        outcomes: list[Any] = [None] * self.world_size
        dist.all_gather_object(outcomes, (result, message))
        if failure is not None:
            raise failure
        for rank, (_, message) in enumerate(outcomes):
            if message is not None:
                raise RuntimeError(f"Rank {rank} failed with {message}")
        return [result for result, _ in outcomes]

    def from_first(self, work: Callable[[], Result]) -> Result:
        """Run ``work`` on rank 0 alone, and give every rank its result."""
        results: list[Any] = self.gather(lambda: work() if self.rank == 0 else None)
        return results[0]

    def mean(self, values: Tensor) -> Tensor:
        if self.world_size == 1:
            return values
        total = values.to(self.device, copy=True)
        dist.all_reduce(total)
        return total.to(values.device) / self.world_size

    def share_buffers(self, module: nn.Module) -> None:
        """BatchNorm statistics differ between ranks, whose shards must explain one model."""
        if self.world_size > 1:
            first = self.from_first(lambda: {n: b.cpu() for n, b in module.named_buffers()})
            with torch.no_grad():
                for name, buffer in module.named_buffers():
                    if name in first and not buffer.is_inference():
                        buffer.copy_(first[name])
