"""Talking to the other processes of a distributed run, and to the parent of a spawned one."""

from __future__ import annotations

import os
import shutil
import tempfile
import uuid
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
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

    @classmethod
    def of(cls, trainer: Any) -> Ranks:
        if trainer is None:
            return cls()
        has_bar = trainer.progress_bar_callback is not None or any(
            getattr(callback, "shows_stages", False) for callback in trainer.callbacks
        )
        if dist.is_available() and dist.is_initialized():
            place = (trainer.global_rank, trainer.world_size)
        else:
            place = (0, 1)
        return cls(*place, trainer.strategy.root_device, has_bar and trainer.is_global_zero)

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
        return total.cpu() / self.world_size

    def share_buffers(self, module: nn.Module) -> None:
        """BatchNorm statistics differ between ranks, whose shards must explain one model."""
        if self.world_size > 1:
            first = self.from_first(lambda: {n: b.cpu() for n, b in module.named_buffers()})
            with torch.no_grad():
                for name, buffer in module.named_buffers():
                    if name in first and not buffer.is_inference():
                        buffer.copy_(first[name])


class Mailbox:
    """Carries a value from a spawned or forked worker back to the process that made the box.

    Lightning returns only the weights from such workers. The box is a file in a private
    temporary folder, which exists only once a worker has posted.
    """

    def __init__(self) -> None:
        self._owner, self._seen = os.getpid(), ""
        self._folder = Path(tempfile.gettempdir()) / f"lightning_mirror-{uuid.uuid4().hex}"
        weakref.finalize(self, _remove, self._folder, self._owner)

    def post(self, value: Any, trainer: Any) -> None:
        if os.getpid() == self._owner or trainer.local_rank != 0:
            return
        self._seen = uuid.uuid4().hex
        self._folder.mkdir(mode=0o700, exist_ok=True)
        torch.save((self._seen, value), self._folder / "draft")
        (self._folder / "draft").replace(self._folder / "letter")

    def deliver(self, receive: Callable[[Any], None]) -> None:
        """Call ``receive`` if something has been posted since the last delivery."""
        if (self._folder / "letter").exists():
            stamp, value = torch.load(self._folder / "letter", weights_only=True)
            if stamp != self._seen:
                self._seen = stamp
                receive(value)


def _remove(folder: Path, owner: int) -> None:
    if os.getpid() == owner:
        shutil.rmtree(folder, ignore_errors=True)
