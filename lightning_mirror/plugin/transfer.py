"""Carrying a result home: from a spawned or forked worker, or from a library's copy of an object.

Of such a worker Lightning returns little but the weights and ``trainer.state``. So a letter rides
on that state, and delivers itself when the parent unpickles it. Its content waits in a temporary
file, since Lightning's queue blocks on anything large.
"""

from __future__ import annotations

import os
import tempfile
import uuid
import weakref
from pathlib import Path
from typing import Any, Protocol

import torch

from .trainers import Trainer


class Addressee(Protocol):
    def receive(self, content: dict[str, Any]) -> None: ...


_ADDRESSEES: weakref.WeakValueDictionary[str, Addressee] = weakref.WeakValueDictionary()


class Address:
    """That of the object which made it. Copies of that object, in any process, keep it."""

    def __init__(self, owner: Addressee) -> None:
        self.name, self.process = uuid.uuid4().hex, os.getpid()
        _ADDRESSEES[self.name] = owner

    def send(self, content: dict[str, Any], sender: Addressee, trainer: Trainer) -> None:
        """``content`` holds tensors and plain values. The original needs no letter from itself."""
        if os.getpid() == self.process:
            owner = _ADDRESSEES.get(self.name)
            if owner is not None and owner is not sender:
                owner.receive(content)
        elif trainer.local_rank == 0:
            vars(trainer.state)[f"letter_{self.name}"] = _Letter(self.name, content)


class _Letter:
    def __init__(self, address: str, content: dict[str, Any]) -> None:
        self.address, self.content = address, content

    def __deepcopy__(self, memo: object) -> _Letter:
        # Lightning copies the state before it sends it, which must not count as a delivery.
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        with tempfile.NamedTemporaryFile(prefix="lightning_mirror-", delete=False) as file:
            torch.save(self.content, file)
        return _deliver, (self.address, file.name)


def _deliver(address: str, path: str) -> None:
    try:
        if (owner := _ADDRESSEES.get(address)) is not None:
            owner.receive(torch.load(path, weights_only=True))
    finally:
        Path(path).unlink(missing_ok=True)
